"""Take a site's steps, by files or over the network, and show whom each run waits for."""

from dataclasses import dataclass
from importlib.util import find_spec
from threading import Event

from flask import Blueprint, request, url_for
from werkzeug import Response

from site_app.custody.approval import Approval
from site_app.custody.deadlines import overdue
from site_app.custody.folder import SiteFolder
from study_protocol.base.errors import InputError
from study_protocol.exchange.messages import Refusal
from study_protocol.exchange.schedule import PUBLISH, steps_of
from veilsurv.mailbox.letters import OTHER_SITES
from veilsurv.mailbox.site_step import answer_letters
from veilsurv.mailbox.standing import Standing, State, genuine_letters, latest_attempt, standing
from veilsurv.mailbox.watch import watch_site
from veilsurv.pages import exchange
from veilsurv.pages.desk import desk
from veilsurv.pages.results import result_of
from veilsurv.pages.screens import action, go, show

pages = Blueprint("steps", __name__, url_prefix="/steps")
_SILENCE = 1800  # seconds that end a run over the network, as for `site serve`


@dataclass(frozen=True)
class Progress:
    """Where an approved study stands. `news` says it in a sentence, and `result` is an address."""

    approval: Approval
    standing: Standing
    news: str
    result: str


def progress(site: SiteFolder, approval: Approval) -> Progress:
    """Work out where a study stands, from the ledger and from the letters in its folder."""
    name, entry, shared = site.card.name, approval.entry, exchange.shared_folder()
    letters = list(genuine_letters(approval.invitation, [shared] if shared else []))
    attempt = latest_attempt(letters)
    pinned = entry.study, entry.roster
    sent = [own for own in site.ledger.entries() if own.to and (own.study, own.roster) == pinned]
    if sent and attempt and attempt.run in {own.run for own in sent} - {sent[-1].run}:
        attempt = None  # a later run went another way than through this folder
    run = attempt.run if attempt else sent[-1].run if sent else ""
    kinds = {own.what for own in sent if own.run == run}
    found = standing(approval.agreement, attempt, letters)
    own: dict[str, State] = dict(found.sites.get(name, {}))
    for step in steps_of(approval.agreement.role(name)):
        if own.get(step.name) == "not yet" and step.reply.kind in kinds:
            own[step.name] = "answered"
    # By mail or over a network, a site sees nothing of the others.
    others = found.sites if any(letter.label.site != name for letter in letters) else {}
    found = Standing({**others, name: own} if own else others, found.is_given_up)
    news = _news(approval, found, name, has_refused=Refusal.kind in kinds)
    return Progress(approval, found, news, result_of(run))


def _news(approval: Approval, found: Standing, name: str, *, has_refused: bool) -> str:
    if approval.outdated:
        return "This approval is from an earlier release. Read it again, and renew it."
    if name not in found.sites:
        return "The coordinator has left this site out of the run."
    if found.sites[name][PUBLISH.name] == "answered":
        return "Finished. This site has checked and signed the result."
    if late := overdue(approval):
        return f"{late[0].upper()}{late[1:]}."
    if found.is_given_up:
        return "The coordinator gave this run up. Waiting for another."
    if has_refused or found.having("refused"):
        who = "This site" if has_refused else ", ".join(found.having("refused"))
        return f"{who} refused. Waiting for the coordinator to start another run."
    if name in (asked := found.having("asked")):
        return "It is this site's turn."
    return f"Waiting for {', '.join(asked) or 'the coordinator'}."


@pages.get("")
def steps() -> Response:
    """Show each approved study's run, and the ways to take part."""
    site, shared = desk().site, exchange.shared_folder()
    studies = [progress(site, approval) for approval in site.approvals.current()]
    return show(
        "steps",
        studies=studies,
        is_away=shared is not None and not shared.is_dir(),
        outgoing=list(exchange.outgoing()),
        addresses=sorted({own.approval.invitation.address for own in studies} - {""}),
        can_connect=find_spec("flwr") is not None,
    )


@action(pages, "/step", "Taking a step", ".steps")
def step() -> Response:
    """Answer the letters that wait, or only say what would leave."""
    site, mailbox, said = desk().site, exchange.mailbox(), list[str]()
    if "dry" in request.form:
        answer_letters(site, mailbox, said.append, dry_run=True).check()
        return go(url_for(".steps"), *(text for text in said if OTHER_SITES not in text))
    before = len(site.ledger.entries())
    answer_letters(site, mailbox, desk().say).check()
    if not (files := [own.file for own in site.ledger.entries()[before:] if own.to]):
        return go(url_for(".steps"), "There was nothing new to answer.")
    then = " Save that below, and send it to the coordinator." * desk().is_by_mail
    return go(url_for(".steps"), f"Wrote {', '.join(files)}.{then}")


@action(pages, "/watch", "Starting to watch", ".steps")
def watch() -> Response:
    """Take each step as its files arrive."""
    site, shared, say = desk().site, exchange.mailbox().path, desk().say
    site.approvals.usable()

    def watching(stop: Event) -> None:
        if faults := [own.fault for own in watch_site(site, shared, say, stop) if own.fault]:
            raise InputError(*map(str, faults))

    desk().watch.start(watching)
    return go(url_for(".steps"))


@action(pages, "/connect", "Connecting", ".steps")
def connect() -> Response:
    """Take part over the network, as `site serve` does."""
    from veilsurv.deploy.serve import serve_site
    from veilsurv.deploy.site_session import Timeouts

    site, say, limits = desk().site, desk().say, Timeouts(None, _SILENCE)
    desk().service.start(lambda stop: serve_site(site, say, say, limits, stop=stop))
    return go(url_for(".steps"))


@action(pages, "/disconnect", "Disconnecting", ".steps")
def disconnect() -> Response:
    """Stop taking part over the network."""
    desk().service.stop()
    return go(url_for(".steps"), "Disconnected.")
