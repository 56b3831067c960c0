"""Find an earlier sum from which a new one could be subtracted, to single out another source.

That takes two sums without noise that hold the same people of this site, among different sets of
sources. docs/security.md says how the same people are recognised, and when they are not. A steward
may accept what two sums show, by naming the sites whose values those are.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from site_app.cohort import Cohort
from site_app.custody.approval import Approval, Export
from site_app.custody.folder import SiteFolder
from site_app.custody.ledger import Entry
from site_app.custody.names import study_name
from site_app.custody.traces import Trace, outcome_digest
from site_app.reading import read_numbered
from study_protocol.base.errors import InputError
from study_protocol.exchange.exposure import exposed
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.roster import Agreement
from study_protocol.plan.populations import codes_in
from study_protocol.plan.study import Study


@dataclass(frozen=True)
class EarlierSum:
    """A sum among other sources than a new one's. `sources` is empty if nothing tells them now.

    `entry` records this site's part in it. Without one the site had no part, and knows of the sum
    from the invitation. The values of the `public` sites are known anyway.
    """

    sources: frozenset[str]
    public: frozenset[str]
    entry: Entry | None = None
    title: str | None = None  # of that entry's study

    @property
    def occasion(self) -> str:
        """Say when and among whom it was made."""
        among = ", ".join(sorted(self.sources)) or "the whole roster of that time"
        if self.entry is None:
            return f"the invitation states an earlier sum without this site (among {among})"
        return (
            f"on {self.entry.time} this site contributed these people, or some of them, to the "
            f"study {study_name(self.title, self.entry.study)} among another set of sources "
            f"({among})"
        )


@dataclass(frozen=True)
class Exposure:
    """The sites, by their `names`, whose values a sum among `sources` would show.

    Nobody asks those that have `left`, nor the `untold` ones, which join under an invitation that
    does not state the earlier sum. `accepted_on` is when `site` last accepted the same names.
    """

    site: str
    sources: tuple[str, ...]
    earlier: tuple[EarlierSum, ...]
    names: tuple[str, ...]
    left: tuple[str, ...]
    untold: tuple[str, ...]
    accepted_on: str


@dataclass(frozen=True)
class NewSum:
    """The sum of `agreement`, to which the site would add the rows `cohort` from `export`."""

    folder: SiteFolder
    agreement: Agreement
    export: Export
    cohort: Cohort

    def conflict(self) -> str | None:
        """Say which earlier sum stands in the way, unless the approval accepts what they show."""
        approval = self.folder.approvals.require(self.agreement.study_digest)
        if not (earlier := self.earlier_sums(approval.invitation)):
            return None
        exposure = self.exposure(approval.invitation)
        if exposure and self._is_accepted(exposure, approval):
            return None
        ways = "Ask for a run with that set, or for a new study with epsilon"
        if exposure and self.agreement.without:
            ways += ". No consent covers a run that leaves a source of the roster out"
        elif exposure:
            names = ", ".join(exposure.names)
            ways += f". Or accept that the values of {names} show, with: {approval.command}"
        return f"{earlier[0].occasion}, and two sums would subtract. {ways}"

    def exposure(self, invitation: Invitation) -> Exposure | None:
        """Return what a steward would have to accept, if there is anything and it can be named."""
        earlier, now = self.earlier_sums(invitation), {*self.agreement.sources}
        if self.agreement.study.private or not earlier or not all(e.sources for e in earlier):
            return None
        # A sum's public sites can be added to it or taken off it at will.
        names = exposed([(old.sources - old.public) | (old.public & now) for old in earlier], now)
        site, stated = self.folder.card.name, [*map(frozenset, invitation.earlier_sums)]
        unstated = [old.sources for old in earlier if old.sources not in stated]
        accepted = [e.time for e in self.folder.ledger.entries() if e.exposes == names]
        return Exposure(
            site,
            tuple(self.agreement.sources),
            tuple({old.sources: old for old in earlier}.values()),
            names,
            left=tuple(name for name in names if name not in now),
            untold=tuple(n for n in names if n in now and any(n not in old for old in unstated)),
            accepted_on=accepted[-1] if accepted else "",
        )

    def _is_accepted(self, exposure: Exposure, approval: Approval) -> bool:
        """Tell whether the steward named these sites, with all these sums before their eyes."""
        entries = self.folder.ledger.entries()
        later = entries[entries.index(approval.entry) :]
        seen = {e.sources for e in self.earlier_sums(approval.invitation) if e.entry not in later}
        return (
            not self.agreement.without
            and {*exposure.names} <= {*approval.entry.exposes}
            and all(old.sources in seen for old in exposure.earlier)
        )

    def earlier_sums(self, invitation: Invitation) -> list[EarlierSum]:
        """List the sums that this one would subtract from: the site's own, and stated ones."""
        now, public = self.agreement, frozenset([self.agreement.target])
        is_hidden = self.folder.card.name in now.sources and not now.study.private
        stated = invitation.earlier_sums if is_hidden else ()
        joined = [frozenset(old) for old in stated if self.folder.card.name not in old]
        return [*self._contributions, *(EarlierSum(sources, public) for sources in joined)]

    @cached_property
    def _contributions(self) -> list[EarlierSum]:
        entries, digest, found = self.folder.ledger.entries(), self.cohort.digest(), []
        for at, entry in enumerate(entries):
            if not (entry.is_answer and entry.briefing):
                continue
            if entry.is_unbounded and not self.agreement.study.private:
                then = self.folder.approvals.stored(entry.study)
                if (
                    (earlier := self._among_others(entry, then))
                    and (
                        entry.data == digest
                        or then is None  # without its study, nothing shows that the people differ
                        or self._has_same_people(entry, then.study, _export_of(entry, entries[:at]))
                    )
                ):
                    found.append(earlier)
            # With noise, the choice of rows must not depend on what they hold.
            elif (entry.study, entry.data) == (self.agreement.study_digest, digest):
                found += filter(None, [self._among_others(entry, None)])
        return found

    def _among_others(self, entry: Entry, then: Agreement | None) -> EarlierSum | None:
        """Return the entry's sum, if a source is in one sum alone. A target does not count."""
        now, sources = self.agreement, frozenset(entry.sources)
        public = frozenset([now.target, (then or now).target])
        for known in (then, now):  # the first release listed no sources
            if known and not sources and known.roster_digest == entry.roster:
                sources = frozenset(known.cards) - {known.target, *entry.without}
        differs = not sources or (sources ^ {*now.sources}) - public
        return (
            EarlierSum(sources, public, entry, then.study.title if then else None)
            if differs
            else None
        )

    def _has_same_people(self, entry: Entry, study: Study, export: Export) -> bool:
        """Find the earlier study's people in the present file, by reading it as that study did."""
        trace = self._trace(entry, study, export)
        if trace and trace.outcomes == outcome_digest(self.cohort):
            return True
        file = trace.file if trace else str(self.folder.data_file(export).resolve())
        is_same_file = file == str(self.folder.data_file(self.export).resolve())
        for theirs, rows in self._readings(study, self.export, export):
            is_alike = trace is not None and trace.shares_a_group(theirs, study.horizon)
            if is_same_file or is_alike or theirs.digest() == entry.data:
                # Under another parameter, one person has another row.
                is_other_row = study.parameter != self.agreement.study.parameter
                return is_other_row or bool(rows & self._rows) or self._repeats_subjects(study)
        return is_same_file

    def _repeats_subjects(self, earlier: Study) -> bool:
        """Tell whether two selections without a shared row may hold the same people, as when
        `where` chooses the endpoint. Read together, they then repeat an identifier and fail."""
        study = self.agreement.study
        ours, theirs = study.where or {}, earlier.where or {}
        coded = [name for name in ours if codes_in(ours[name]) and codes_in(theirs.get(name, ()))]
        both = {name: [*{*ours[name], *theirs[name]}] for name in coded}
        together = study.replace(where=both or None)
        return ours != theirs and not any(self._readings(together, self.export))

    def _trace(self, entry: Entry, study: Study, export: Export) -> Trace | None:
        """Load the trace. Earlier releases kept none, so make it if the rows are still there."""
        if trace := Trace.load(self.folder.path, entry.study, entry.data):
            return trace
        for theirs, _ in self._readings(study, export):
            if theirs.digest() == entry.data:
                return Trace.of(theirs, study.horizon, self.folder.data_file(export))
        return None

    def _readings(self, study: Study, *exports: Export) -> Iterator[tuple[Cohort, frozenset[int]]]:
        """Read the first export's file with each export's mapping that fits it."""
        file, name = self.folder.data_file(exports[0]), self.folder.card.name
        for export in exports:
            with suppress(InputError):
                yield read_numbered(file, study, name, export.fixed or self.folder.policy.mapping)

    @cached_property
    def _rows(self) -> frozenset[int]:
        file, mapping = self.folder.data_file(self.export), self.export.fixed
        study, name = self.agreement.study, self.folder.card.name
        return read_numbered(file, study, name, mapping or self.folder.policy.mapping)[1]


def _export_of(answer: Entry, before: list[Entry]) -> Export:
    approvals = [e for e in before if (e.what, e.study) == ("approval", answer.study)]
    return Export.of(approvals[-1]) if approvals else Export()
