"""Make a site, and show its overview: its card, its export, its invitations and its approvals."""

from pathlib import Path

from flask import Blueprint, abort, request, url_for
from werkzeug import Response

from site_app.custody import review
from site_app.custody.approval import Export
from site_app.custody.editing import change_settings
from site_app.custody.folder import SiteFolder
from site_app.custody.keys import named_card
from site_app.custody.policy import Policy
from study_protocol.base.errors import InputError
from study_protocol.exchange.roster import fingerprint
from veilsurv.approval.ledger import withdrawn
from veilsurv.pages import inbox
from veilsurv.pages.choosing import Question, ask, typed_path
from veilsurv.pages.desk import desk
from veilsurv.pages.screens import action, download, go, received, show
from veilsurv.pages.steps import progress

pages = Blueprint("home", __name__)


@pages.get("/new")
def new() -> Response:
    """Ask for what a new site needs."""
    return show("new")


@action(pages, "/new/browse", "Opening the list of files", ".new")
def browse() -> Response:
    """Let the steward choose the new site's export from a list."""
    name, back = request.form.get("name", ""), url_for(".new")

    def chosen(path: Path) -> Response:
        return go(back, typed={"name": name, "data": str(path)})

    return ask(Question("Choose your export", back, chosen))


@action(pages, "/new", "Making the site", ".new")
def make() -> Response:
    """Make the site's folder."""
    name, data = request.form.get("name", "").strip(), request.form.get("data", "")
    if not (name and data.strip()):
        raise InputError("Give the site's name, and choose its export.")
    SiteFolder.create(desk().folder, name, typed_path(data))
    return go(url_for(".overview"), "Your site is made. Now send its card to the coordinator.")


@pages.get("/")
def overview() -> Response:
    """Show where the site stands."""
    site = desk().site
    export = site.data_file(Export())
    return show(
        "overview",
        fingerprint=fingerprint(site.card.digest),
        is_unused=not site.ledger.entries(),
        export=export,
        has_export=export.is_file(),
        waiting=list(inbox.waiting(site)),
        studies=[progress(site, approval) for approval in site.approvals.current()],
    )


@pages.get("/card")
def card() -> Response:
    """Offer the site's card to save."""
    site = desk().site
    return download(site.path / "card.toml", named_card(site.path, site.card.name).name)


@action(pages, "/name", "Changing the name", ".overview")
def rename() -> Response:
    """Correct the name of a site that has approved nothing yet."""
    if not (name := request.form.get("name", "").strip()):
        raise InputError("Give the site's name.")
    site = desk().site.rename(name)
    said = f"The site is called {site.card.name} now. Send the new card to the coordinator."
    return go(url_for(".overview"), said)


@action(pages, "/export", "Opening the list of files", ".overview")
def export() -> Response:
    """Let the steward choose another export for the policy."""
    site, back = desk().site, url_for(".overview")

    def chosen(path: Path) -> Response:
        change_settings(site.path / "policy.toml", Policy, {"data": str(path.resolve())})
        said = f"The site's export is now {path.name}."
        if using := [own.name for own in site.approvals.current() if not own.export.file]:
            effect = f"Unless it has the rows that you approved, {', '.join(using)} will not go on."
            return go(back, said, effect, kind="caution")
        return go(back, said)

    return ask(Question("Choose your export", back, chosen), site.data_file(Export()).parent)


@action(pages, "/invitations", "Reading the invitation", ".overview", is_transfer=True)
def invite() -> Response:
    """Keep an invitation, and lead to matching the export with it."""
    if not (upload := request.files.get("invitation")):
        raise InputError("Choose the invitation's file first.")
    with received(upload) as path:
        key = inbox.keep(desk().site, path, f"{upload.filename!s:.100}")
    return go(url_for("matching.match", key=key))


@pages.get("/withdraw/<study>")
def confirm(study: str) -> Response:
    """Ask whether to withdraw an approval."""
    found = [own for own in desk().site.approvals.current() if own.entry.study == study]
    return show("withdraw", approval=found[0] if found else abort(404))


@action(pages, "/withdraw/<study>", "Withdrawing", ".confirm")
def withdraw(study: str) -> Response:
    """End an approval."""
    site = desk().site
    found = [own for own in site.approvals.current() if own.entry.study == study]
    review.withdraw(site, found[0] if found else abort(404))
    return go(url_for(".overview"), withdrawn(found[0].name))
