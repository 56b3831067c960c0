"""Describe the system that a kit is for, which need not be the one that builds it."""

from dataclasses import dataclass
from typing import Literal

from packaging.requirements import Requirement

TESTED_PYTHON = "3.11"  # the version for which constraints.txt was written
OLDEST_GLIBC = 28  # 2.28, as in Debian 10 and Red Hat Enterprise Linux 8


@dataclass(frozen=True)
class Platform:
    """An operating system on x86-64, and a version of Python such as "3.11"."""

    system: Literal["windows", "linux"]
    python: str

    def __str__(self) -> str:
        return f"{self.system.title()} with Python {self.python}"

    def pip_options(self) -> list[str]:
        """Return the options that make pip choose this platform's wheels."""
        linux = [f"manylinux_2_{minor}_x86_64" for minor in range(OLDEST_GLIBC, 4, -1)]
        tags = ["win_amd64"] if self.system == "windows" else [*linux, "manylinux2014_x86_64"]
        options = [f"--python-version={self.python}", "--implementation=cp", "--only-binary=:all:"]
        return options + [f"--platform={tag}" for tag in tags]

    def needs(self, requirement: Requirement, extra: str = "") -> bool:
        """Tell whether a requirement applies on this platform, to a library with this extra."""
        windows = self.system == "windows"
        environment = {
            "extra": extra,
            "implementation_name": "cpython",
            "implementation_version": f"{self.python}.0",
            "os_name": "nt" if windows else "posix",
            "platform_machine": "AMD64" if windows else "x86_64",
            "platform_python_implementation": "CPython",
            "platform_system": self.system.title(),
            "python_full_version": f"{self.python}.0",
            "python_version": self.python,
            "sys_platform": "win32" if windows else "linux",
        }
        return requirement.marker is None or requirement.marker.evaluate(environment)
