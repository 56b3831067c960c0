"""Fetch the wheels that a platform needs, and unpack what a site uses of them.

pip judges a requirement's markers by the machine that it runs on, so on Linux it would miss what
only Windows needs. Here pip fetches the libraries that it is given, and their own requirements are
judged for the kit's platform and fetched in turn.
"""

import sys
from collections.abc import Iterable
from email import message_from_bytes
from pathlib import Path, PurePosixPath
from zipfile import ZipFile

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

from veilsurv.kit.platforms import Platform
from veilsurv.kit.tools import DownloadError, download

# These serve only those who test a library, check types or compile against it.
_FOR_DEVELOPERS = {".a", ".c", ".cc", ".cpp", ".h", ".hpp", ".lib", ".pxd", ".pyi", ".pyx"}


class Wheel:
    """A wheel's file, with its library's name, version and metadata."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name, self.version, *_ = parse_wheel_filename(path.name)
        with ZipFile(path) as archive:
            self.members = [PurePosixPath(n) for n in archive.namelist() if not n.endswith("/")]
            about = next(m.parts[0] for m in self.members if m.parts[0].endswith(".dist-info"))
            self.metadata = message_from_bytes(archive.read(f"{about}/METADATA"))

    def requirements(self, platform: Platform, extra: str) -> list[Requirement]:
        """Return what this library requires on `platform`, with one of its extras or with ""."""
        every = map(Requirement, self.metadata.get_all("Requires-Dist", []))
        return [each for each in every if platform.needs(each, extra)]

    def unpack(self, folder: Path) -> None:
        """Put the library into `folder`, without its tests, scripts and files for compilers."""
        with ZipFile(self.path) as archive:
            for member in self.members:
                parts = member.parts
                if parts[0].endswith(".data"):
                    parts = parts[2:] if parts[1] in ("purelib", "platlib") else ()
                if parts and "tests" not in parts[1:-1] and member.suffix not in _FOR_DEVELOPERS:
                    entry = archive.getinfo(str(member))
                    entry.filename = "/".join(parts)
                    archive.extract(entry, folder)


def fetch(
    requirements: Iterable[Requirement], platform: Platform, constraints: Path, folder: Path
) -> list[Wheel]:
    """Download these libraries, and all that they require on `platform`, into an empty folder."""
    pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--disable-pip-version-check"]
    pip += [*platform.pip_options(), f"--constraint={constraints}", f"--dest={folder}"]
    wheels: dict[str, Wheel] = {}
    followed: set[tuple[str, str]] = set()  # each library with each extra
    wanted = [each for each in requirements if platform.needs(each)]
    while wanted:
        named = [(canonicalize_name(each.name), each) for each in wanted]
        if new := [f"{name}{each.specifier}" for name, each in named if name not in wheels]:
            download(f"the libraries for {platform}", *pip, *new)
            arrived = set(folder.glob("*.whl")) - {wheel.path for wheel in wheels.values()}
            wheels |= {wheel.name: wheel for wheel in map(Wheel, arrived)}
        wanted = []
        for name, requirement in named:
            wheel = wheels[name]
            if not requirement.specifier.contains(wheel.version, prereleases=True):
                raise DownloadError(
                    f"One library requires {name}{requirement.specifier}, but version "
                    f"{wheel.version} was fetched, so no kit was made. Name a version that suits "
                    "all of them in a file, and give it as --constraints."
                )
            for extra in {"", *requirement.extras}:
                if (name, extra) not in followed:
                    followed.add((name, extra))
                    wanted += wheel.requirements(platform, extra)
    return [wheels[name] for name in sorted(wheels)]
