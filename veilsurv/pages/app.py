"""Put the steward's page and the coordinator's together from their screens."""

import mimetypes
import re
import secrets
from pathlib import Path

from flask import Blueprint, Flask, abort, current_app, request, url_for
from jinja2 import StrictUndefined
from markupsafe import Markup
from werkzeug import Response

from site_app.custody.folder import SiteFolder
from study_protocol.base.errors import InputError, counted
from study_protocol.base.files import is_vacant
from study_protocol.exchange.deadline import readable
from veilsurv import __version__
from veilsurv.deploy.coordinator_folder import read_invitation
from veilsurv.pages import (
    approving,
    choosing,
    coordinator,
    exchange,
    home,
    ledger,
    matching,
    policy,
    results,
    screens,
    steps,
)
from veilsurv.pages.desk import Desk, desk
from veilsurv.pages.guard import is_same
from veilsurv.results.coordinator_copies import readable_time

# These would break a page or reorder what it shows. Tabs and line feeds stay.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")
# Windows' registry may name other types for these, and the browser would then refuse the files.
_FILE_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_SITE_MENU = {
    "home.overview": "Overview",
    "steps.steps": "Take part",
    "results.listing": "Results",
    "policy.rules": "Policy",
    "ledger.lines": "Ledger",
}
_COORDINATOR_MENU = {"home.overview": "The run", "results.listing": "Result"}


def site_page(folder: Path, shared: Path | None = None) -> Flask:
    """Make the page of the site in `folder`, which may be still to make."""
    if not (is_vacant(folder) or (folder / "card.toml").is_file()):
        raise InputError(f"{folder} is neither a site's folder nor empty. Choose a new folder.")
    parts = (home, approving, matching, policy, steps, ledger)
    app = _app(Desk(folder, shared), [part.pages for part in parts], "steps.steps")

    @app.before_request
    def require_site() -> Response | None:
        is_needed = request.blueprint not in (None, "choosing")
        is_making = request.endpoint in ("home.new", "home.make", "home.browse")
        if is_needed and is_making == _is_site():
            return screens.go(url_for("home.overview" if is_making else "home.new"))
        return None

    @app.context_processor
    def frame() -> dict[str, object]:
        try:
            return {"party": SiteFolder(desk().folder).card.name, "menu": _SITE_MENU}
        except InputError:
            return {"party": "", "menu": {}}

    return app


def _is_site() -> bool:
    return (desk().folder / "card.toml").is_file()


def coordinator_page(hub: Path, shared: Path | None = None, out: Path | None = None) -> Flask:
    """Make the page of the coordinator's folder `hub`, which saves the result in `out`."""
    read_invitation(hub)
    own = Desk(hub, shared, out or hub / "latest-result")
    app = _app(own, [coordinator.pages], "home.overview")
    app.context_processor(lambda: {"party": "Coordinator", "menu": _COORDINATOR_MENU})
    return app


def _app(own: Desk, parts: list[Blueprint], steps_screen: str) -> Flask:
    for ending, kind in _FILE_TYPES.items():
        mimetypes.add_type(kind, ending)
    app = Flask(__package__)
    app.extensions["desk"] = own
    app.config.update(MAX_CONTENT_LENGTH=screens.MAX_FORM, MAX_FORM_MEMORY_SIZE=screens.MAX_FORM)
    app.jinja_options = {"undefined": StrictUndefined, "finalize": _printable, "trim_blocks": True}
    app.jinja_env.globals.update(
        desk=own, once=secrets.token_hex, version=__version__, max_upload=screens.MAX_UPLOAD
    )
    app.jinja_env.filters.update(
        counted=counted,
        readable=readable,
        readable_time=readable_time,
        kind=lambda block: type(block).__name__,
    )
    app.before_request(_check_form)
    app.register_error_handler(Exception, screens.trouble)
    app.get("/working/<name>")(screens.working)
    app.post("/close")(close)
    for pages in (*parts, choosing.pages, results.pages, exchange.pages(steps_screen)):
        app.register_blueprint(pages)
    return app


def _check_form() -> None:
    if request.endpoint == "exchange.add":
        request.max_content_length = screens.MAX_UPLOAD
    token = current_app.config["FORM_TOKEN"]
    if request.method not in ("GET", "HEAD") and not is_same(request.form.get("token", ""), token):
        abort(403)


def _printable(value: object) -> object:
    return value if isinstance(value, Markup) else _UNPRINTABLE.sub("\ufffd", str(value))


def close() -> Response:
    """End the page."""
    response = screens.show("closed")
    desk().closed.set()
    return response
