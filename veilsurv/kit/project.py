"""Find the running veilsurv's code and requirements, and pack a site's part of them as a wheel."""

import base64
import csv
import hashlib
import io
import tomllib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path
from typing import Self
from zipfile import ZIP_DEFLATED, ZipFile

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import veilsurv
from study_protocol.base.kit_options import KIT_OPTIONS
from veilsurv.kit.hashes import files_in

PACKAGES = ("veilsurv", "site_app", "fl_strategy", "study_protocol", "secure_agg")
# A kit holds every library that veilsurv requires, except these and those of options not chosen.
# They serve a network, simulated sites and the comparators.
_NOT_FOR_SITES = ("cvxpy", "flwr", "psutil", "rich")


@dataclass(frozen=True)
class Project:
    """A copy of veilsurv: where its packages are, what it requires, and its licence."""

    root: Path
    requirements: Sequence[str]
    constraints: str  # the versions that the tests ran with, as pip reads them
    licence: str

    @classmethod
    def running(cls) -> Self:
        """Describe the veilsurv that is running, from a checkout or from an installation."""
        root = Path(veilsurv.__file__).parent.parent
        if (root / "pyproject.toml").exists() and (root / "constraints.txt").exists():
            settings, constraints, licence = (
                (root / name).read_text("utf-8")
                for name in ("pyproject.toml", "constraints.txt", "LICENSE")
            )
            return cls(
                root, tomllib.loads(settings)["project"]["dependencies"], constraints, licence
            )
        installed = distribution("veilsurv")
        constraints, licence = (
            installed.read_text(name) or ""
            for name in ("extra_metadata/constraints.txt", "licenses/LICENSE")
        )
        required = [line for line in installed.requires or () if "extra ==" not in line]
        return cls(root, required, constraints, licence)

    def site_requirements(self, options: Collection[str] = ()) -> list[Requirement]:
        """Return the requirements of a site that has these of the kit's options."""
        unchosen = [KIT_OPTIONS[option] for option in KIT_OPTIONS if option not in options]
        left_out = set(_NOT_FOR_SITES).union(*unchosen)
        every = sorted(map(Requirement, self.requirements), key=str)
        return [each for each in every if canonicalize_name(each.name) not in left_out]

    def write_wheel(self, folder: Path, options: Collection[str]) -> Path:
        """Write a wheel of this code that requires only a site's libraries, and return its path."""
        name = f"veilsurv-{veilsurv.__version__}"
        metadata = [
            "Metadata-Version: 2.4",
            "Name: veilsurv",
            f"Version: {veilsurv.__version__}",
            "License-Expression: MIT",
            "License-File: LICENSE",
            "Requires-Python: >=3.11",
            *(f"Requires-Dist: {each}" for each in self.site_requirements(options)),
        ]
        about = {
            "METADATA": "\n".join([*metadata, ""]),
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            "entry_points.txt": "[console_scripts]\nveilsurv = veilsurv.cli:main\n",
            "licenses/LICENSE": self.licence,
            "extra_metadata/constraints.txt": self.constraints,
        }
        files = self._code() | {f"{name}.dist-info/{n}": text.encode() for n, text in about.items()}
        path, record = folder / f"{name}-py3-none-any.whl", f"{name}.dist-info/RECORD"
        with ZipFile(path, "x", ZIP_DEFLATED) as wheel:
            for member, content in {**files, record: _record(files, record)}.items():
                with wheel.open(member, "w") as file:  # undated, so the same code has the same hash
                    file.write(content)
        return path

    def _code(self) -> dict[str, bytes]:
        found = (path for package in PACKAGES for path in files_in(self.root / package))
        return {
            name.as_posix(): (self.root / name).read_bytes()
            for name in (path.relative_to(self.root) for path in found)
            if not any(part == "__pycache__" or part.startswith(".") for part in name.parts)
        }


def _record(files: dict[str, bytes], own_name: str) -> bytes:
    """Return a wheel's RECORD, which lists each file's hash and size."""
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    for name, content in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
        table.writerow([name, f"sha256={digest}", len(content)])
    table.writerow([own_name, "", ""])
    return text.getvalue().encode()
