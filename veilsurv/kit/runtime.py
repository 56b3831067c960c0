"""Fetch a Python for Windows, and copy into a kit the part of it that a site needs."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from study_protocol.base.errors import InputError
from veilsurv.kit.hashes import files_in
from veilsurv.kit.licences import Component
from veilsurv.kit.tools import download

_UNUSED_MODULES = {"ensurepip", "idlelib", "lib2to3", "test", "tkinter", "turtledemo", "venv"}
# Python's own tests, and Tcl and Tk with their copy of zlib.
_UNUSED_FILES = re.compile(r"_test.*|_ctypes_test\.pyd|_tkinter\.pyd|(t(cl|k)\d+t?|zlib1)\.dll")
_X86_64 = b"PE\0\0\x64\x86"  # how the header of a program for 64-bit Intel and AMD begins
# The launchers pass -B, so that Python writes nothing into the kit before it has read this file.
_SITECUSTOMIZE = '''\
"""Keep compiled modules in the user's profile, so that the kit never changes."""

import os
import sys

_profile = os.environ.get("LOCALAPPDATA") or os.path.expanduser("~")
sys.pycache_prefix = os.path.join(_profile, "veilsurv", "compiled")
sys.dont_write_bytecode = False
'''


def fetch_python(version: str, folder: Path) -> Path:
    """Have micromamba put conda-forge's Python for Windows into `folder`, and return that."""
    if (micromamba := shutil.which("micromamba")) is None:
        raise InputError(
            "Fetching a Python for Windows needs micromamba, which is not on the PATH. Install "
            "it, or name the folder of a Python for Windows with --python."
        )
    words = ["create", "--yes", "--no-pyc", "--platform", "win-64", "--prefix", str(folder)]
    words += ["--override-channels", "--channel", "conda-forge", f"python={version}"]
    download(f"Python {version} for Windows from conda-forge", micromamba, *words)
    return folder


def python_version(folder: Path) -> str:
    """Return the version, such as "3.11", of the 64-bit Python for Windows that is in `folder`."""
    minors = [path.stem.removeprefix("python3") for path in folder.glob("python3[0-9][0-9].dll")]
    if len(minors) != 1 or not (folder / "python.exe").is_file():
        raise InputError(
            f"{folder} is not the folder of a Python for Windows, which holds python.exe and one "
            "file such as python311.dll. Unzip an archive first; a virtual environment will not do."
        )
    program = (folder / "python.exe").read_bytes()
    if not program.startswith(_X86_64, int.from_bytes(program[60:64], "little")):
        raise InputError(f"The Python in {folder} is not built for x86-64, as a kit's must be.")
    return f"3.{minors[0]}"


def _needed(source: Path) -> Iterator[tuple[Path, Path]]:
    """Yield each file of a Python that a site needs, and its place in the kit's Python."""
    # conda keeps libraries in Library/bin. Beside python.exe, Windows finds them without a PATH.
    for path in (*source.glob("Library/bin/*.dll"), *source.iterdir()):
        if path.suffix in (".dll", ".pyd") or re.fullmatch(r"python(\.exe|\d+\.zip)", path.name):
            yield path, Path(path.name)
    for path in source.glob("DLLs/*"):
        if path.suffix in (".dll", ".pyd"):
            yield path, path.relative_to(source)
    for top in source.glob("Lib/*"):
        if top.name not in {*_UNUSED_MODULES, "site-packages"}:
            for path in files_in(top) if top.is_dir() else [top]:
                if "__pycache__" not in (place := path.relative_to(source)).parts:
                    yield path, place


def copy_python(source: Path, destination: Path) -> list[Component]:
    """Copy a Python without its own packages, and return the components that were copied.

    The copy looks for modules in its own folder only, whatever else the machine has installed.
    """
    version, copied = python_version(source), set()
    for path, place in _needed(source):
        if not _UNUSED_FILES.fullmatch(path.name):
            (destination / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, destination / place)
            copied.add(path.relative_to(source).as_posix())
    (libraries := destination / "Lib" / "site-packages").mkdir(parents=True)
    (libraries / "sitecustomize.py").write_bytes(_SITECUSTOMIZE.encode())
    stem = f"python{version.replace('.', '')}"
    search = [f"{stem}.zip", ".", "DLLs", "Lib", "Lib\\site-packages", "import site", ""]
    (destination / f"{stem}._pth").write_bytes("\r\n".join(search).encode())

    records = map(Component.of_conda_record, sorted(source.glob("conda-meta/*.json")))
    if components := [each for each, files in records if copied.intersection(files)]:
        return components
    texts = {path.name: path.read_bytes() for path in source.glob("LICENSE*") if path.is_file()}
    return [Component("python", version, "PSF-2.0", "a folder that the builder named", texts)]
