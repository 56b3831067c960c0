"""Gather the licences of a kit's parts, and list those parts for an IT department."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from zipfile import ZipFile

from veilsurv.kit.hashes import files_in, sha256
from veilsurv.kit.wheels import Wheel

_LICENCE_FILE = re.compile(r"(licen[cs]e|copying|copyright|notice)(?!.*\.pyi?$)", re.I)


@dataclass(frozen=True)
class Component:
    """A library or a part of Python, with the file that it came in and its licence's texts."""

    name: str
    version: str
    licence: str
    origin: str  # the downloaded file's name and hash
    texts: dict[str, bytes]  # by file name

    @classmethod
    def of_wheel(cls, wheel: Wheel) -> Self:
        """Describe a library. Its texts include those of whatever its makers built into it."""
        texts: dict[str, bytes] = {}
        with ZipFile(wheel.path) as archive:
            for member in wheel.members:
                declared = member.parts[0].endswith(".dist-info") and "licenses" in member.parts
                if declared or _LICENCE_FILE.match(member.name):
                    # Flat and short, as Windows limits the length of a path.
                    name = member.name
                    name = f"{len(texts)}-{name}" if name.lower() in map(str.lower, texts) else name
                    texts[name] = archive.read(str(member))
        about = wheel.metadata
        stated = str(about.get("License", "")).strip()
        classified = [c for c in about.get_all("Classifier", []) if c.startswith("License ::")]
        licence = about.get("License-Expression") or ", ".join(
            c.rpartition(" :: ")[2] for c in classified
        )
        if "\n" in stated and not texts:  # the metadata hold the whole text
            texts["LICENSE.txt"] = stated.encode()
        licence = licence or stated.partition("\n")[0] or "not named in its metadata"
        origin = f"{wheel.path.name}, SHA-256 {sha256(wheel.path)}"
        return cls(wheel.name, str(wheel.version), licence, origin, texts)

    @classmethod
    def of_conda_record(cls, path: Path) -> tuple[Self, list[str]]:
        """Describe a package from its record in `conda-meta`, and list its files."""
        record = json.loads(path.read_bytes())
        folder = Path(record.get("extracted_package_dir") or path, "info", "licenses")
        texts = {
            "-".join(file.relative_to(folder).parts): file.read_bytes() for file in files_in(folder)
        }
        origin = f"{record['fn']}, SHA-256 {record.get('sha256', 'not recorded')}"
        licence = record.get("license") or "not named in its metadata"
        return cls(record["name"], record["version"], licence, origin, texts), record["files"]


def write_licences(kit: Path, components: Iterable[Component]) -> None:
    """Write each component's licence texts under `licences`, and list them all in CONTENTS.txt."""
    entries = []
    for each in components:
        folder = f"licences/{each.name}-{each.version}"
        for name, text in each.texts.items():
            (kit / folder).mkdir(parents=True, exist_ok=True)
            (kit / folder / name).write_bytes(text)
        where = f"see {folder}" if each.texts else "its package holds no text"
        entries.append(
            f"{each.name} {each.version}\n  Licence: {each.licence}; {where}\n"
            f"  From: {each.origin}\n"
        )
    (kit / "CONTENTS.txt").write_bytes("\n".join(entries).encode(errors="replace"))
