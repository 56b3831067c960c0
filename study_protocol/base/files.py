"""Read settings files strictly, and write files whole or not at all."""

import glob
import hashlib
import json
import os
import re
import secrets
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, get_args

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from study_protocol.base.errors import InputError, explain
from study_protocol.base.limits import MAX_SETTINGS_BYTES
from study_protocol.base.settings import advice_on, lookalike_lines, misplaced_keys

Model = TypeVar("Model", bound=BaseModel)
Done = TypeVar("Done")
_PAUSES = (0.01, 0.04, 0.15, 0.3, 0.5, 1.0)  # seconds


def retrying(action: Callable[[], Done]) -> Done:
    """Do something to a file, and try again for two seconds while permission is denied.

    Windows denies it while a virus scanner, an indexer or a sync client has the file open.
    """
    for pause in _PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def write_atomically(
    path: Path, content: bytes | str, *, private: bool = False, keep_access: bool = False
) -> None:
    """Replace `path` in one step. A `private` file is never readable by anyone but its owner.

    With `keep_access` it then gets the permissions and, if it may, the owner of the old file.
    An `OSError` names `path`. Drafts of it that a killed process left are removed.
    """
    data = content.encode() if isinstance(content, str) else content
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    mode = 0o600 if private else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if keep_access:
            _copy_access(path, draft)
        move(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        for left in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}"):
            with suppress(OSError):
                remove(left)


def _copy_access(source: Path, destination: Path) -> None:
    with suppress(OSError):
        old = source.stat()
        destination.chmod(old.st_mode)
        if os.name == "posix":
            os.chown(destination, old.st_uid, old.st_gid)


def move(source: Path, destination: Path) -> None:
    """Rename a file or folder in one step, in a way that outlasts a power cut."""
    retrying(lambda: source.replace(destination))
    with suppress(OSError):  # Windows, and some network drives, cannot flush a folder
        folder = os.open(destination.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove(path: Path) -> None:
    """Delete a file, if it is there."""
    retrying(lambda: path.unlink(missing_ok=True))


def file_label(name: str) -> str:
    """Turn a site's name into part of a file's name on any system, keeping different names apart.

    >>> file_label("Nord-1"), file_label("Côte d'Ivoire")
    ('Nord-1', 'Côte-d-Ivoire-95ffc5')
    """
    plain = re.sub(r"[^\w-]+", "-", name)[:40]
    return name if plain == name else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def is_vacant(path: Path) -> bool:
    """Tell whether nothing is at `path`, or only an empty folder."""
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file saved as UTF-8, with or without a byte-order mark, or as UTF-16."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path} is over 1 MiB, too large for settings. Is it a data file?")
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        text = re.sub("\r\n?", "\n", data.decode(encoding))
    except UnicodeDecodeError:
        _refuse_lookalikes(path, data.decode("cp1252", "replace"))
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        _refuse_lookalikes(path, text)
        raise InputError(f"{path} is not valid TOML: {error}. {advice_on(text)}") from None


def _refuse_lookalikes(path: Path, text: str) -> None:
    if lines := lookalike_lines(text):
        raise InputError(
            f"{path} is not valid TOML: {'; '.join(lines)}. Word processors, e-mail and web pages "
            'put those in. Retype them in a plain text editor, with straight quotes (") and '
            "ordinary spaces."
        ) from None


def read_settings(path: Path, model: type[Model]) -> Model:
    """Read a versioned TOML file into `model`, naming every problem."""
    content = read_toml(path)
    check_format(content, path, newest_format(model))
    if misplaced := misplaced_keys(content, model):
        raise InputError(*(f"{path}: {problem}" for problem in misplaced))
    try:
        return model.model_validate(content)
    except ValidationError as error:
        problems = explain(error, model.model_fields)
        raise InputError(*(f"{path}: {problem}" for problem in problems)) from None


def read_record(path: Path, model: type[Model]) -> Model:
    """Read a versioned JSON file that veilsurv wrote. The error never quotes its content."""
    try:
        content = dict(json.loads(retrying(path.read_bytes)))
        check_format(content, path, newest_format(model))
        return model.model_validate(content)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged. Restore it, or delete it.") from None


def write_record(path: Path, record: BaseModel) -> None:
    """Write what `read_record` reads, for its owner only."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_atomically(path, record.model_dump_json(), private=True)


def newest_format(model: type[BaseModel]) -> int:
    """Return the highest version in a model's `format_version: Literal[...]`."""
    return max(get_args(model.model_fields["format_version"].annotation))


def check_format(content: dict[str, Any], origin: object, newest: int = 1) -> None:
    """Refuse a file written by a later release. Each stored format counts its own versions."""
    version = content.get("format_version", 1)
    if type(version) is not int or version < 1:
        raise InputError(
            f"{origin} has format version {version!r:.20}. It must be a whole number from 1, "
            "without quotes."
        )
    if version > newest:
        known = "version 1" if newest == 1 else f"versions 1 to {newest}"
        raise InputError(
            f"{origin} has format version {version!r:.20} and this veilsurv reads {known}. "
            "Upgrade veilsurv."
        )


def require_private(path: Path) -> Path:
    """Return the path of a key, unless it is missing or others can read it."""
    if not path.is_file():
        raise InputError(f"The key {path} is missing. Restore it, or renew the keys.")
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"Others can read the key {path}. Restrict it with `chmod 600`.")
    return path


class Busy(InputError):
    """Another process holds a folder's lock."""


@contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    """Lock `folder` against other processes. The lock ends with this one, however that ends."""
    lock = FileLock(folder / "running.lock", blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise Busy(f"Another veilsurv is running in {folder}. Stop it first.") from None
    try:
        yield
    finally:
        lock.release()
