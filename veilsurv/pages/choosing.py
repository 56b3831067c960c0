"""Choose a file or a folder of this machine. No file is copied, and no path is in an address."""

import ctypes
import os
import string
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from flask import Blueprint, abort, request, url_for
from werkzeug import Response

from study_protocol.base.errors import InputError
from study_protocol.base.labels import has_control_characters
from veilsurv.pages.desk import desk
from veilsurv.pages.screens import action, go, show

pages = Blueprint("choosing", __name__)
_LISTED = 300


@dataclass(frozen=True)
class Question:
    """What is to be chosen, the screen to go `back` to, and what to do with the `answer`."""

    title: str
    back: str
    answer: Callable[[Path], Response]
    wants_folder: bool = False


def ask(question: Question, near: Path | None = None) -> Response:
    """Lead to the screen that asks this, starting in the folder `near` if there is one."""
    key = os.urandom(8).hex()
    desk().questions[key] = question
    if near and near.is_dir():
        desk().browsed = near
    return go(url_for("choosing.browse", key=key))


def typed_path(text: str) -> Path:
    """Read a path that was typed or pasted. Windows' "Copy as path" puts quotes around it."""
    if not (text := text.strip().strip('"')):
        raise InputError("Choose from the list, or give a path.")
    if has_control_characters(text) or not (path := Path(os.path.expanduser(text))).is_absolute():
        raise InputError(f"Give the whole path, starting as {Path.home()} does.")
    return path


def _question(key: str) -> Question:
    found: Question = desk().questions.get(key) or abort(404)
    return found


@pages.get("/choose/<key>")
def browse(key: str) -> Response:
    """List a folder."""
    question, folder = _question(key), desk().browsed or Path.home()
    try:
        with os.scandir(folder) as found:
            names = [own.name for own in found if not own.name.startswith((".", "~$"))]
        unreadable = ""
    except OSError as error:
        names, unreadable = [], f"This folder cannot be read: {error.strerror}."
    names = sorted((name for name in names if not has_control_characters(name)), key=str.casefold)
    folders = [name for name in names if os.path.isdir(folder / name)]
    files = [] if question.wants_folder else sorted({*names} - {*folders}, key=str.casefold)
    return show(
        "choose",
        key=key,
        question=question,
        folder=folder,
        places=[Path.home(), *_drives()],
        folders=folders[:_LISTED],
        files=files[:_LISTED],
        is_cut=max(len(folders), len(files)) > _LISTED,
        unreadable=unreadable,
    )


def _drives() -> list[Path]:
    if sys.platform == "win32":
        present, letters = ctypes.windll.kernel32.GetLogicalDrives(), string.ascii_uppercase
        return [Path(f"{letter}:/") for at, letter in enumerate(letters) if present >> at & 1]
    return [Path("/")]


@action(pages, "/choose/<key>", "Opening that", ".browse")
def choose(key: str) -> Response:
    """Open a folder, or answer the question."""
    question, opened = _question(key), request.form.get("open")
    path = typed_path(opened or request.form.get("pick") or request.form.get("path", ""))
    if not path.exists():
        raise InputError(f"There is nothing at {path}. Check the path.")
    if path.is_dir() and (opened or not question.wants_folder):
        desk().browsed = path
        return go(url_for(".browse", key=key))
    if not (path.is_dir() if question.wants_folder else path.is_file()):
        raise InputError(f"{path} is not a {'folder' if question.wants_folder else 'file'}.")
    return question.answer(path)
