"""The coordinator's screen: each site's progress by round, what to do next, and the steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from flask import Blueprint, request, url_for
from werkzeug import Response

from fl_strategy.attempts import study_folder
from study_protocol.base.errors import InputError
from study_protocol.exchange.deadline import days_left, has_passed, read_deadline
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import Agreement
from veilsurv import amendment
from veilsurv.approval.roster import roster
from veilsurv.deploy.coordinator_folder import read_invitation
from veilsurv.mailbox.coordinator_step import Current, advance_run, latest_run
from veilsurv.mailbox.standing import Standing, genuine_letters, standing
from veilsurv.mailbox.watch import watch_coordinator
from veilsurv.pages import exchange
from veilsurv.pages.desk import desk
from veilsurv.pages.results import result_of
from veilsurv.pages.screens import action, download, go, show

pages = Blueprint("home", __name__)


@dataclass(frozen=True)
class Run:
    """The `current` run by files. `is_behind` if letters have come that no step has taken in."""

    invitation: Invitation
    agreement: Agreement
    current: Current | None
    standing: Standing
    is_behind: bool

    @classmethod
    def read(cls) -> Self:
        """Read the coordinator's folder and the shared one."""
        hub, shared = desk().folder, desk().shared
        agreement = (invitation := read_invitation(hub)).agreement()
        current = latest_run(hub, agreement)
        attempt = current.attempt if current else None
        kept = list(genuine_letters(invitation, [study_folder(hub, agreement)]))
        letters = [*kept, *genuine_letters(invitation, [shared] if shared else [])]
        arrived = {
            own.label.file_name
            for own in letters
            if own.label.attempt == attempt and own.label.kind != "request"
        }
        is_behind = bool(arrived - {own.label.file_name for own in kept})
        return cls(invitation, agreement, current, standing(agreement, attempt, letters), is_behind)

    @property
    def name(self) -> str:
        """The run's id, or "" before the first."""
        return self.current.attempt.run if self.current else ""

    def advice(self) -> str:
        """Say what to do next."""
        current, asked = self.current, ", ".join(self.standing.having("asked"))
        step = "The watch takes the next step." if desk().watch.is_running else "Take a step."
        if current and current.finished and current.next_without is None:
            if self.is_behind or not result_of(self.name):
                return f"There is a result, and more to add to it. {step}"
            unsigned = [s for s, own in self.standing.sites.items() if own["publish"] != "answered"]
            if unsigned:
                return f"The result is ready. It lacks the signature of {', '.join(unsigned)}."
            return "Finished. Every site has checked and signed the result."
        if has_passed(self.invitation.deadline) and not self.is_behind:
            return "The deadline has passed. Set a later one, and have every site approve again."
        if desk().shared is None:
            return "Choose how the files travel."
        if current is None or current.next_without is not None:
            return "Send the invitation to every site, and take the first step."
        if current.failure:
            return "The run has failed. Once the cause is mended, start again."
        if self.standing.having("refused") or not asked:
            return f"{'Replies have arrived' if self.is_behind else 'No request is out'}. {step}"
        return f"Waiting for {asked}." + " Mail each its file." * desk().is_by_mail


@pages.get("/")
def overview() -> Response:
    """Show the run."""
    run, shared = Run.read(), desk().shared
    deadline = run.invitation.deadline
    return show(
        "coordinator",
        run=run,
        days=days_left(deadline) if deadline else None,
        roster=list(roster(run.invitation)),
        result=result_of(run.name),
        is_away=shared is not None and not shared.is_dir(),
        outgoing=list(exchange.outgoing()),
    )


@pages.get("/invitation")
def invitation() -> Response:
    """Offer the invitation to save."""
    return download(desk().folder / "invitation.toml", "invitation.toml")


def _advance(without: Sequence[str] = (), *, restart: bool = False) -> Response:
    own = desk()
    assert own.out
    mailbox = exchange.mailbox()
    if advance_run(
        own.folder, mailbox, own.out, own.say, without=without, restart=restart
    ).finished:
        own.say("The result is saved.")
    return go(url_for(".overview"), "The step is taken.")


@action(pages, "/step", "Taking a step", ".overview")
def step() -> Response:
    """Do what can be done now."""
    return _advance()


@action(pages, "/watch", "Starting to watch", ".overview")
def watch() -> Response:
    """Take each step as its files arrive."""
    hub, out, shared, say = desk().folder, desk().out, exchange.mailbox().path, desk().say
    assert out
    desk().watch.start(
        lambda stop: watch_coordinator(
            hub, shared, out, say, lambda status: say("The result is saved."), stop=stop
        )
    )
    return go(url_for(".overview"))


@action(pages, "/restart", "Starting again", ".overview")
def restart() -> Response:
    """Give the run up, and start another, perhaps without some sources."""
    run, without = Run.read(), request.form.getlist("without")
    if request.form.get("run") != run.name:
        raise InputError("Another run has started since that screen was drawn. Look at it first.")
    if not request.form.get("sure"):
        raise InputError("First confirm that this run is to be given up.")
    # As `--without` alone, which first checks that the other sources would not refuse.
    is_other = bool(without) and {*without} != {
        *(run.current.attempt.without if run.current else ())
    }
    return _advance(without, restart=not is_other)


@action(pages, "/amend", "Changing the invitation", ".overview")
def amend() -> Response:
    """Give the invitation a new deadline or data cut."""
    text, cut = (request.form.get(key, "").strip() for key in ("deadline", "cut"))
    if not (text or cut):
        raise InputError("Give a new deadline or the name of a new data cut.")
    changes: dict[str, Any] = {"data_cut": cut or None}
    if text:
        changes["deadline"] = None if text.lower() == "none" else read_deadline(text)
    if not amendment.amend(desk().folder, **changes).is_changed:
        return go(url_for(".overview"), "The invitation said that already.")
    said = "The invitation has changed. Save it, and have every site approve it again."
    return go(url_for(".overview"), said, kind="caution")
