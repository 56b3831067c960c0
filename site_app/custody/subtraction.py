"""Find an earlier sum from which a new one could be subtracted, to single out another source.

That takes two sums without noise that hold the same people of this site, among different sets of
sources. docs/security.md says how the same people are recognised, and when they are not.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from site_app.cohort import Cohort
from site_app.custody.approval import Export
from site_app.custody.folder import SiteFolder
from site_app.custody.ledger import Entry
from site_app.custody.traces import Trace, outcome_digest
from site_app.reading import read_numbered
from study_protocol.base.errors import InputError
from study_protocol.exchange.roster import Agreement
from study_protocol.plan.populations import codes_in
from study_protocol.plan.study import Study


@dataclass(frozen=True)
class NewSum:
    """The sum of `agreement`, to which the site would add the rows `cohort` from `export`."""

    folder: SiteFolder
    agreement: Agreement
    export: Export
    cohort: Cohort

    def conflict(self) -> str | None:
        """Say which earlier contribution stands in the way, if one does."""
        entries, digest = self.folder.ledger.entries(), self.cohort.digest()
        for at, entry in enumerate(entries):
            if not (entry.is_answer and entry.briefing):
                continue
            if entry.is_unbounded and not self.agreement.study.private:
                then = self.folder.approvals.stored(entry.study)
                subtracts = (
                    self._has_other_sources(entry, then)
                    and (
                        entry.data == digest
                        or then is None  # without its study, nothing shows that the people differ
                        or self._has_same_people(entry, then.study, _export_of(entry, entries[:at]))
                    )
                )
            else:  # with noise, the choice of rows must not depend on what they hold
                is_same = (entry.study, entry.data) == (self.agreement.study_digest, digest)
                subtracts = is_same and self._has_other_sources(entry, None)
            if subtracts:
                among = ", ".join(entry.sources) or "the whole roster of that time"
                return (
                    f"on {entry.time} it contributed these people, or some of them, to the study "
                    f"{entry.study[:8]} among another set of sources ({among}), and two sums "
                    "would subtract. Ask for a run with that set, or for a new study with epsilon"
                )
        return None

    def _has_other_sources(self, entry: Entry, then: Agreement | None) -> bool:
        """Tell whether a source is in one sum alone. A target is not: its values are public."""
        now = self.agreement
        if entry.roster == now.roster_digest:
            differing = set(entry.without) ^ set(now.without)
        elif entry.sources:
            differing = set(entry.sources) ^ set(now.sources)
        elif then and then.roster_digest == entry.roster:  # the first release listed no sources
            differing = set(then.sources) ^ set(now.sources)
        else:
            return True
        return bool(differing - {now.target, (then or now).target})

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
