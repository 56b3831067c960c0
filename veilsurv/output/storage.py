"""Write output folders whole or not at all, and CSV files whose text stays text."""

import io
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from study_protocol.base.errors import InputError
from study_protocol.base.files import check_format, move, newest_format, remove, write_atomically
from veilsurv.output.disk import failed_write
from veilsurv.output.manifest import MANIFEST, Manifest, digest, digest_on_disk
from veilsurv.output.run_record import RunRecord

if TYPE_CHECKING:
    import pandas as pd

STUDY_FILE, DATA_FILE = "study.toml", "data.csv"  # a demo's inputs, which later runs may read
REPORT_FILES = ("report.html", "report-tables.docx")
_ALWAYS_WRITTEN = (
    "estimates.csv",
    "weights.csv",
    "bands.csv",
    "diagnostics.json",
    "run.json",
    *REPORT_FILES,
    MANIFEST,
)
_DRAFT = ".veilsurv-draft"
_NEWEST = {"run.json": newest_format(RunRecord)}
_TEXT_COLUMNS = ("target", "site", "variable", "level", "arm")
_WORD_COLUMNS = ["method", "estimand", "test", "reason", "method_1", "method_2"]  # our own words
_WORD_COLUMNS += ["group", "section", "statistic"]
_FORMULA = r"^([=+\-@'])"  # a spreadsheet would run these; the apostrophe is our escape


def to_csv(table: "pd.DataFrame", text_columns: Iterable[str] = _TEXT_COLUMNS) -> bytes:
    """Write a table as CSV, escaping names that a spreadsheet would run as formulas."""
    names = [name for name in text_columns if name in table]
    escaped = {name: table[name].str.replace(_FORMULA, r"'\1", regex=True) for name in names}
    return table.assign(**escaped).to_csv(index=False, lineterminator="\n").encode()


def from_csv(content: bytes) -> "pd.DataFrame":
    """Read a table that `to_csv` wrote."""
    import pandas as pd  # a step that only checks its destination does without it

    table = pd.read_csv(io.BytesIO(content), dtype=str, keep_default_na=False)
    for name in table.columns.difference(_WORD_COLUMNS):
        if name in _TEXT_COLUMNS:
            table[name] = table[name].str.removeprefix("'")
        else:
            table[name] = pd.Series([float(text or "nan") for text in table[name]], dtype=float)
    return table


def listed_files(folder: Path) -> set[str]:
    """Return the names of the files that veilsurv wrote, or was writing, into `folder`."""
    return Manifest.of(folder).names


def check_destination(folder: Path) -> None:
    """Fail before a run, not after it, if its results could not be written."""
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write results to {folder}: {existing} is not a writable folder.")
    earlier = sorted(listed_files(folder) - {STUDY_FILE, DATA_FILE})
    _refuse_foreign(folder, dict.fromkeys([*earlier, *_ALWAYS_WRITTEN]))


def _refuse_foreign(folder: Path, files: Mapping[str, bytes | None]) -> None:
    """Only our own files, as we wrote them, may be replaced by something else."""
    manifest = Manifest.of(folder)
    for name, content in files.items():
        if (manifest.names and name == MANIFEST) or manifest.may_replace(folder, name):
            continue
        if content is None or digest_on_disk(folder / name) != digest(content):
            raise InputError(
                f"{folder / name} is not from veilsurv, or was edited since. Move it away, or "
                "choose another output folder."
            )


def with_manifest(files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Return `files` together with the manifest that lists them."""
    digests = {name: digest(content) for name, content in files.items()}
    return {**files, MANIFEST: Manifest(digests).to_bytes()}


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write `files` by relative name, replacing an earlier result and keeping other files.

    A new folder appears in one step. If replacing a result is interrupted, a mixture of the two
    is refused on loading, and writing again finishes the work.
    """
    check_destination(folder)
    _refuse_foreign(folder, files)
    if folder.exists():
        _replace(folder, files)
        return
    place = folder.resolve()
    with _drafted(folder, place.with_name(f".{place.name}{_DRAFT}"), with_manifest(files)) as draft:
        move(draft, place)


def update_folder(folder: Path, files: Mapping[str, bytes], *, complete: bool) -> None:
    """Bring the result in `folder` up to date, touching only the files that differ.

    A file that the user has edited stays as it is, and so does a report that is open. The manifest
    lists those as pending. Unless `files` is `complete`, the other files stay too, and a change
    makes the report pending.
    """
    _replace(folder, files, complete=complete, spare=True)


def _replace(
    folder: Path, files: Mapping[str, bytes], *, complete: bool = True, spare: bool = False
) -> None:
    """Change an existing folder. With `spare`, files that are in use are left for later."""
    old, new = Manifest.of(folder), {name: digest(content) for name, content in files.items()}
    others = {name for name in old.names - new.keys() if _is_inside(folder, name)}
    stale = sorted(others - {STUDY_FILE, DATA_FILE}) if complete else []
    differing = [name for name in new if digest_on_disk(folder / name) != new[name]]
    to_write = {name: files[name] for name in differing if old.may_replace(folder, name)}
    kept = set() if complete else others
    pending = {name: old.digests(name) for name in old.pending if name in kept}
    if to_write:
        pending |= {name: old.digests(name) for name in REPORT_FILES if name in kept}
    pending |= {name: old.digests(name) for name in differing if name not in to_write}
    with _drafted(folder, folder / _DRAFT, to_write) as draft:
        if to_write or stale:
            announced = {name: old.digests(name) for name in stale}
            announced |= {name: [*old.digests(name), new[name]] for name in to_write}
            _store(folder, Manifest(old.files, {**old.pending, **pending, **announced}))
        for name in stale:  # first, so that an old report never stands beside new numbers
            if old.may_replace(folder, name):
                remove(folder / name)
        for name in to_write:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                move(draft / name, folder / name)
            except PermissionError:
                if not (spare and name in REPORT_FILES):
                    raise
                pending[name] = old.digests(name)
        saved = {name: value for name, value in old.files.items() if name in kept | pending.keys()}
        saved |= {name: value for name, value in new.items() if name not in pending}
        _store(folder, Manifest(saved, pending))


def _is_inside(folder: Path, name: str) -> bool:
    """Tell whether a manifest's entry is a file in `folder`, and does not lead out of it."""
    return (folder / name).is_file() and (folder / name).resolve().is_relative_to(folder.resolve())


def _store(folder: Path, manifest: Manifest) -> None:
    if manifest != Manifest.of(folder):
        write_atomically(folder / MANIFEST, manifest.to_bytes())


@contextmanager
def _drafted(folder: Path, draft: Path, files: Mapping[str, bytes]) -> Iterator[Path]:
    """Write `files` aside first, so that a full disk is met before anything is replaced."""
    try:
        shutil.rmtree(draft, ignore_errors=True)  # a process that was killed may have left it
        if files:
            draft.mkdir(parents=True)
        for name, content in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            with (draft / name).open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        yield draft
    except OSError as error:
        path = Path(error.filename2 or error.filename or draft)
        where = folder if path.is_relative_to(draft) else path
        raise InputError(f"Cannot write results to {where}: {failed_write(error)}") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def read_file(folder: Path, name: str) -> bytes:
    """Return a file of a saved result, after checking that it is as it was written."""
    manifest = Manifest.of(folder)
    content = (folder / name).read_bytes() if (folder / name).is_file() else None
    if name in manifest.pending and manifest.may_replace(folder, name):
        raise InputError(f"Saving to {folder} was interrupted. Repeat the command that wrote it.")
    if content is not None and not (folder / MANIFEST).exists():
        name = MANIFEST
    if name not in manifest.names or content is None:
        raise InputError(f"{folder} does not hold a saved result of this kind: it lacks {name}.")
    if digest(content) != manifest.files.get(name):
        raise InputError(
            f"{folder / name} was changed after it was saved. Restore it, or run again."
        )
    return content


def read_json(folder: Path, name: str, newest: int | None = None) -> dict[str, Any]:
    """Read a JSON file of a saved result, in a format up to version `newest`."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):  # a person and a program could read either
            raise InputError(f"{folder / name} gives a key twice. Restore it, or run again.")
        return found

    content = json.loads(read_file(folder, name), object_pairs_hook=without_repeats)
    check_format(content, folder / name, newest or _NEWEST.get(name, 1))
    return content


def to_json(content: Mapping[str, Any]) -> bytes:
    """Write `content` as JSON, in format version 1 unless it names another."""
    return json.dumps({"format_version": 1, **content}, indent=1, ensure_ascii=False).encode()
