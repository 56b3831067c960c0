"""Put a kit together beside its destination, and move it there once it is whole."""

import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZIP_DEFLATED, ZipFile

from packaging.requirements import Requirement

from study_protocol.base.errors import InputError
from study_protocol.base.files import is_vacant, move
from veilsurv.kit import hashes, launchers, runtime, wheels
from veilsurv.kit.licences import Component, write_licences
from veilsurv.kit.platforms import Platform
from veilsurv.kit.project import Project
from veilsurv.output.disk import failed_write


@dataclass(frozen=True)
class Order:
    """What a kit is to hold."""

    project: Project
    platform: Platform
    options: Sequence[str] = ()
    python: Path | None = None  # the folder of a Python for Windows; without it, one is fetched
    constraints: Path | None = None  # versions to use in place of the tested ones


@dataclass(frozen=True)
class Built:
    """A finished kit's number of files, their size in bytes, and the hash of its list of hashes."""

    files: int
    size: int
    fingerprint: str


def build(order: Order, out: Path, say: Callable[[str], None]) -> Built:
    """Build a kit as the new folder `out`, or as a zip file if `out` ends in .zip."""
    with _draft_for(out) as draft, TemporaryDirectory(prefix="veilsurv-kit-") as temporary:
        (kit := draft / "kit").mkdir()
        fill = _fill_for_windows if order.platform.system == "windows" else _fill_for_linux
        write_licences(kit, fill(order, kit, Path(temporary), say))
        launchers.write_readme(kit, order.platform, order.options)
        hashes.write_list(kit)
        files = hashes.files_in(kit)
        size = sum(path.stat().st_size for path in files)
        built = Built(len(files), size, hashes.sha256(kit / hashes.LIST))
        whole = _zipped(kit, draft / "kit.zip") if out.suffix.lower() == ".zip" else kit
        place = out.resolve()
        place.parent.mkdir(parents=True, exist_ok=True)
        if place.exists():
            place.rmdir()  # it is empty, and Windows renames nothing onto a folder
        move(whole, place)
    return built


@contextmanager
def _draft_for(out: Path) -> Iterator[Path]:
    """Make a folder on the same disk as `out`, and remove it afterwards, whatever happens."""
    place = out.resolve()
    if not is_vacant(place) or place == Path.cwd():
        raise InputError(f"{out} is in use. A kit replaces nothing, so give --out a new name.")
    nearest = next(folder for folder in place.parents if folder.exists())
    draft = nearest / f".veilsurv-kit-{secrets.token_hex(4)}"
    try:
        draft.mkdir()
        yield draft
    except OSError as error:
        path = Path(error.filename or draft)
        where = out if path.is_relative_to(draft) else path
        raise InputError(f"No kit was made. {where}: {failed_write(error)}") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _fetch(order: Order, folder: Path, temporary: Path, *more: str) -> list[wheels.Wheel]:
    """Put veilsurv's wheel, those of a site's libraries and `more` into the new `folder`."""
    (tested := temporary / "constraints.txt").write_bytes(order.project.constraints.encode())
    folder.mkdir()
    wanted = [*order.project.site_requirements(order.options), *map(Requirement, more)]
    found = wheels.fetch(wanted, order.platform, order.constraints or tested, folder)
    return [wheels.Wheel(order.project.write_wheel(folder, order.options)), *found]


def _fill_for_windows(
    order: Order, kit: Path, temporary: Path, say: Callable[[str], None]
) -> list[Component]:
    if (python := order.python) is None:
        say(f"Fetching Python {order.platform.python} for Windows from conda-forge.")
        python = runtime.fetch_python(order.platform.python, temporary / "python")
    say("Fetching the libraries with pip.")
    libraries = _fetch(order, temporary / "wheels", temporary)
    say("Putting the kit together.")
    parts = runtime.copy_python(python, kit / "python")
    if not (kit / "python" / "msvcp140.dll").exists():
        say(
            f"Warning: {python} has no msvcp140.dll, which the encryption needs. This kit will "
            "run only where Microsoft's Visual C++ runtime is installed."
        )
    for wheel in libraries:
        wheel.unpack(kit / "python" / "Lib" / "site-packages")
    launchers.write_windows_scripts(kit)
    return [*map(Component.of_wheel, libraries), *parts]


def _fill_for_linux(
    order: Order, kit: Path, temporary: Path, say: Callable[[str], None]
) -> list[Component]:
    say("Fetching the libraries with pip.")
    libraries = _fetch(order, kit / "wheels", temporary, "pip")  # a site's Python may lack pip
    launchers.write_linux_scripts(kit, order.platform, libraries)
    return [*map(Component.of_wheel, libraries)]


def _zipped(kit: Path, path: Path) -> Path:
    """Pack the kit's files with no folder around them, as Windows' Extract All adds one."""
    with ZipFile(path, "x", ZIP_DEFLATED) as archive:
        for file in hashes.files_in(kit):
            archive.write(file, file.relative_to(kit))
    return path
