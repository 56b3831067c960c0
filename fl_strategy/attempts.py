"""Decide whether a run may start, and whether a failed one starts again by itself."""

from collections.abc import Collection, Iterable
from datetime import datetime
from pathlib import Path
from typing import Literal

from fl_strategy.conduct import Progress, RunFailed
from study_protocol.base.errors import InputError, RunError
from study_protocol.base.files import file_label, read_record, write_record
from study_protocol.base.records import Name, Record
from study_protocol.base.shell import quoted
from study_protocol.exchange.deadline import has_passed, readable
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.refusals import cause_for_all
from study_protocol.exchange.roster import Agreement

MOST_RESTARTS = 3


class Contributions(Record):
    """This record gives, for each source that has contributed, the sources its run left out."""

    format_version: Literal[1] = 1
    without: dict[Name, tuple[Name, ...]]


class Attempts:
    """This class judges the attempts at one study and roster, whatever carries their messages.

    `hub` is the coordinator's folder. Without one, neither earlier commands' attempts nor the
    invitation's deadline are known.
    """

    def __init__(self, agreement: Agreement, progress: Progress, hub: Path | None = None) -> None:
        self.agreement, self.progress = agreement, progress
        self._amend = f"veilsurv coordinator amend {quoted(hub or 'HUB')}"
        self._file = hub and study_folder(hub, agreement) / "contributions.json"
        self._contributed: dict[str, tuple[str, ...]] = {}
        if self._file and self._file.exists():
            self._contributed = read_record(self._file, Contributions).without
        self.deadline: datetime | None = None
        self._stated: tuple[tuple[str, ...], ...] = ()
        if hub and (hub / "invitation.toml").exists():
            invitation = Invitation.load(hub / "invitation.toml")
            self.deadline, self._stated = invitation.deadline, invitation.earlier_sums

    @property
    def exact_sums(self) -> list[tuple[str, ...]]:
        """List each set of sources among which a ciphertext without noise is known to have left."""
        sets = () if self.agreement.study.private else dict.fromkeys(self._contributed.values())
        return [tuple(self.agreement.leaving_out(without).sources) for without in sets]

    @property
    def left_out(self) -> set[str]:
        """Return the sources that were left out of a run in which a ciphertext left."""
        return {name for without in self._contributed.values() for name in without}

    def record(self, sources: Iterable[str], without: tuple[str, ...]) -> None:
        """Remember that `sources` contributed to a run that left out `without`."""
        before = self._contributed
        self._contributed = before | dict.fromkeys(sources, without)
        if self._file and self._contributed != before:
            write_record(self._file, Contributions(without=self._contributed))

    def check_deadline(self) -> None:
        """Raise `RunError` if the invitation's deadline has passed."""
        if self.deadline and has_passed(self.deadline):
            raise RunError(
                f"The deadline {readable(self.deadline)} has passed, so the sites keep no key "
                "share and send nothing more. To go on, set a later one, and have every site "
                f"approve the new invitation:\n  {self._amend} --deadline DATE"
            )

    def check_sources(self) -> None:
        """Refuse a set of sources that the sources themselves would refuse, before asking them.

        For the whole roster, stewards can accept the sums that the invitation states.
        """
        sources, wanted = self.agreement.sources, self.agreement.without
        own = [old for old in self.exact_sums if wanted or old not in self._stated]
        others = [old for old in (*own, *(self._stated if wanted else ())) if {*old} != {*sources}]
        if others and not self.agreement.study.private:
            bound = [s for s in sources if self._contributed.get(s, wanted) != wanted]
            bound = bound or [s for s in sources if s in others[0]]
            back = [s for s in sources if s in self.left_out]
            raise InputError(
                f"{', '.join(bound) or 'Sources'} already contributed among another set of sources "
                f"({', '.join(others[0])}), and would refuse this one, because two sums subtract. "
                "Nothing was changed, and a run with the same set can still finish. If they now "
                "hold other people, add --restart; a new data cut is not that. Otherwise use a "
                f"study with epsilon, or {self._changing_roster(wanted, back)}"
            )

    def _changing_roster(self, leaving: Iterable[str], back: Iterable[str] = ()) -> str:
        options = [f"--remove {quoted(name)}" for name in leaving]
        options += [f"--add {quoted(f'card-{file_label(name)}.toml')}" for name in back]
        return (
            "change the roster, for which each source's steward must accept whose values the two "
            f"sums would show:\n  {self._amend} {' '.join(options)}"
        )

    def going_on_without(self, sites: Collection[str], *, contributed: bool = False) -> str:
        """Say how the study can go on without these sites, or without one that is not named.

        `contributed` says whether a ciphertext may have left in the run that has just failed.
        """
        if self.agreement.target in sites:
            return "No run can go on without the target."
        rest = {*self.agreement.sources} - {*sites}
        sums = (*self.exact_sums, *self._stated)
        if self.agreement.study.private or not (contributed or any({*s} != rest for s in sums)):
            return (
                "If a source cannot take part, you may run again --without it, as long as each "
                "site's min_sources holds for the rest."
            )
        leaving = [*self.agreement.without, *(sites or ["NAME"])]
        return (
            "A source that has sent its ciphertext will join no other set of sources unasked. If "
            f"one cannot take part, {self._changing_roster(leaving)}"
        )

    def allow_restart(self, failure: RunFailed, restarts: int) -> None:
        """Return if a new run would mend `failure`. Otherwise raise it, with advice.

        A site that has lost its key share refuses with "order", or with "expired" if its steward
        approved a later deadline too late. Starting again then tells nobody anything new, because
        the same sources give the same sum, noise included. A run in which a site approved other
        rows never starts again by itself, since it could mix two data cuts.
        """
        codes = set(failure.codes.values())
        mended = {"order", "expired"} if self.deadline else {"order"}
        if not codes or codes - mended or restarts >= MOST_RESTARTS:
            raise RunError(f"{failure}\n{self._advice(failure)}".rstrip()) from None
        self.check_deadline()
        sites = ", ".join(failure.codes)
        self.progress(f"Starting again with new keys: {sites} lost a key")

    def new_cut_advice(self) -> str:
        """Say how to go on after a site's rows have changed."""
        return (
            "Name the new data cut, and have every site approve the new invitation:\n"
            f"  {self._amend} --data-cut NAME"
        )

    def _advice(self, failure: RunFailed) -> str:
        codes = set(failure.codes.values())
        if "changed_briefing" in codes:
            whose = self.agreement.target if len(self.agreement.targets) == 1 else "any target"
            return (
                f"That happens when the rows of {whose} change. "
                f"Nothing is wrong at the sites that refused. {self.new_cut_advice()}"
            )
        if cause_for_all(codes) == "other_rows":
            return self.new_cut_advice()
        if "other_sources" in codes and self.agreement.without:
            return f"To go on among these sources, {self._changing_roster(self.agreement.without)}"
        if "other_sources" in codes:
            return (
                "Its steward can approve the invitation again, and accept whose values the two "
                "sums would show. Its own message gives the command."
            )
        if codes & {"min_sources", "expired", "deadline"}:  # leaving a source out would not help
            return ""
        return self.going_on_without(failure.codes, contributed=failure.contributed)


def study_folder(hub: Path, agreement: Agreement) -> Path:
    """Return the folder in which a coordinator keeps what it knows of one study and roster."""
    return hub / "exchange" / agreement.fingerprint.replace(" ", "")
