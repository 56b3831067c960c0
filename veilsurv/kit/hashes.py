"""Write a kit's list of hashes, and check a kit against it.

The list is in the format of `sha256sum`. This module imports only the standard library, because it
runs before the kit's other libraries have been checked.
"""

import hashlib
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

LIST = "SHA256SUMS.txt"
PROGRAM_FOLDERS = ("python", "wheels")  # nothing that the list lacks may be in these
_READERS = 8  # most of the time goes in waiting for a disk, a share or a virus scanner
_LINE = re.compile(r"([0-9a-f]{64})  (.+)")
_LEFT_BY_OTHERS = {"__pycache__", "Thumbs.db", "desktop.ini", ".DS_Store"}


def sha256(path: Path) -> str:
    """Return a file's SHA-256 hash, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def files_in(folder: Path) -> list[Path]:
    """List every file below `folder`, in the order of their names."""
    found = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return sorted(found, key=Path.as_posix)


def write_list(kit: Path) -> None:
    """Write the list of all files that are in `kit` now."""
    lines = [f"{sha256(path)}  {path.relative_to(kit).as_posix()}\n" for path in files_in(kit)]
    (kit / LIST).write_bytes("".join(lines).encode())


def differences(kit: Path) -> Iterator[str]:
    """Yield a sentence for each file of `kit` that is missing, changed, unreadable or added."""
    try:
        lines = (kit / LIST).read_text("utf-8-sig", "replace").splitlines()
    except OSError as error:
        yield _unreadable(LIST, error)
        return
    listed = {match[2]: match[1] for line in lines if (match := _LINE.fullmatch(line))}
    if not listed or len(listed) < len(lines):
        yield f"{LIST} is damaged."
        return

    def difference(name: str) -> str | None:
        try:
            return None if sha256(kit / name) == listed[name] else f"{name} was changed."
        except OSError as error:
            return _unreadable(name, error)

    with ThreadPoolExecutor(_READERS) as readers:
        yield from filter(None, readers.map(difference, listed))
    for folder in PROGRAM_FOLDERS:
        for added in (path.relative_to(kit) for path in files_in(kit / folder)):
            if added.as_posix() not in listed and _LEFT_BY_OTHERS.isdisjoint(added.parts):
                yield f"{added.as_posix()} was added."


def _unreadable(name: str, error: OSError) -> str:
    if isinstance(error, FileNotFoundError):
        return f"{name} is missing."
    return f"{name} cannot be read: {error.strerror}."
