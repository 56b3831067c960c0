"""How a request becomes a screen. A GET only reads, and a POST is an action that leads to one."""

import hashlib
import io
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any, Literal

from flask import (
    Blueprint,
    copy_current_request_context,
    make_response,
    redirect,
    render_template,
    request,
    send_file,
    url_for,
)
from werkzeug import Response
from werkzeug.datastructures import FileStorage
from werkzeug.exceptions import HTTPException

from veilsurv.pages.desk import Notice, desk
from veilsurv.pages.problems import problems_of
from veilsurv.pages.work import Job

MAX_UPLOAD = 2**28  # bytes of letters at once
MAX_FORM = 2**22  # bytes of any other request
PATIENCE = 2.0  # seconds before a progress screen is shown
View = Callable[..., Response]


def show(template: str, typed: Mapping[str, str] | None = None, **values: Any) -> Response:
    """Draw a screen, with the notice that waits for it. `typed` overrides its fields' values."""
    notice = None if "X-Live" in request.headers else desk().notices.pop(_here(), None)
    typed = (notice.typed if notice else {}) if typed is None else typed
    return make_response(render_template(f"{template}.html", notice=notice, typed=typed, **values))


def go(
    address: str,
    *lines: str,
    kind: Literal["done", "caution", "problem"] = "done",
    typed: Mapping[str, str] | None = None,
) -> Response:
    """Lead to a screen, which then shows these lines and has these values in its fields."""
    if lines or typed:
        desk().notices[address] = Notice(kind, lines, typed or {})
    return redirect(address, 303)


def trouble(error: Exception) -> Response:
    """Draw the screen for an error that leaves nothing else to show."""
    status, lines = 500, problems_of(error)
    if isinstance(error, HTTPException):
        status = error.code or status
        lines = (_HTTP.get(status, "That request makes no sense here. Go back and try again."),)
    (response := show("problem", problems=lines)).status_code = status
    return response


_HTTP = {
    403: "That form is not of this page. Go to the overview and try again.",
    404: "That is not here, or not any more.",
    413: "That is too large for this page. Was it a data file? Those are chosen, never uploaded.",
}


def slow(title: str) -> Callable[[View], View]:
    """Mark a screen that reads rows or results, and so shows progress if that takes long."""

    def marked(view: View) -> View:
        @wraps(view)
        def started(**parts: str) -> Response:
            return _answer(Job(title, _here(), ""), lambda: view(**parts), trouble, PATIENCE)

        return started

    return marked


def action(
    pages: Blueprint, rule: str, title: str, back: str, *, is_transfer: bool = False
) -> Callable[[View], View]:
    """Route a POST. If it fails, the screen `back` shows why, with what was typed.

    A transfer of files cannot outlast its request, so it shows no progress screen.
    """

    def routed(view: View) -> View:
        @wraps(view)
        def started(**parts: Any) -> Response:
            address, form = url_for(back, **parts), request.form.to_dict()
            files = [file.filename for _, file in request.files.items(multi=True)]
            key = code_of(repr((request.path, form, files))) if "once" in form else ""

            def failed(error: Exception) -> Response:
                if isinstance(error, HTTPException):
                    return trouble(error)
                return go(address, *problems_of(error), kind="problem", typed=form)

            job = Job(title, address, key)
            return _answer(job, lambda: view(**parts), failed, None if is_transfer else PATIENCE)

        pages.post(rule)(started)
        return view

    return routed


def _answer(
    job: Job,
    view: Callable[[], Response],
    failed: Callable[[Exception], Response],
    patience: float | None,
) -> Response:
    @copy_current_request_context
    def answer() -> Response:
        try:
            return view()
        except Exception as error:
            return failed(error)

    job = desk().jobs.start(job, answer)
    return _outcome(job) if job.done.wait(patience) else go(url_for("working", name=job.name))


def _outcome(job: Job) -> Response:
    if job.response is None or job.response.status_code != 303:
        desk().jobs.forget(job)  # a screen is drawn anew each time
    return job.response or go(job.back)


def working(name: str) -> Response:
    """Show that a job is still running, or else what it came to."""
    if (job := desk().jobs.find(name)) is None:
        return go(url_for("home.overview"))
    if job.done.wait(PATIENCE / 4):
        return _outcome(job)
    seconds, lines = time.monotonic() - job.started, desk().journal.lines()
    recent = [line for line in lines if time.time() - line.time.timestamp() <= seconds]
    (response := show("working", job=job, seconds=seconds, lines=recent)).headers["Refresh"] = "1"
    return response


def _here() -> str:
    return request.script_root + request.path


def code_of(text: str) -> str:
    """Return a code that stands for a text, such as a file's name, in an address or a form."""
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]


def download(content: bytes | Path, name: str) -> Response:
    """Offer a file to save, which the browser will not show."""
    data = content.read_bytes() if isinstance(content, Path) else content
    return send_file(io.BytesIO(data), "application/octet-stream", True, name)


@contextmanager
def received(upload: FileStorage) -> Iterator[Path]:
    """Hold an uploaded file in a private folder for a moment. Its own name is never used."""
    with tempfile.TemporaryDirectory(prefix=".upload-", dir=desk().folder) as folder:
        upload.save(path := Path(folder) / "upload")
        yield path
