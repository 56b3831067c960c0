"""What a survey says that the consortium can support: horizons, covariates and subgroups."""

import math
from dataclasses import dataclass
from functools import cached_property

from study_protocol.base.errors import counted
from study_protocol.inference.description import Described, described_columns, subgroup_levels
from study_protocol.inference.survey import EVENTS_TO_LEND, ROWS_TO_LEND
from study_protocol.plan.populations import level_words
from study_protocol.plan.study import Study
from veilsurv.report import words
from veilsurv.report.estimate_tables import ReportTable, table_of
from veilsurv.report.participant_tables import Group, count_text

FOR_EACH_ARM = 10  # events, and people at risk, that an analysis should have
MOST_MISSING = 0.2
PREDICTS = 0.01  # p-value
YES = "yes"


@dataclass(frozen=True)
class Feasibility:
    """A survey's groups, judged by rules of thumb that the tables' notes state."""

    study: Study
    groups: list[Group]

    def _of_kind(self, *kinds: str) -> Group:
        return next(group for kind in kinds for group in self.groups if group.kind == kind)

    @cached_property
    def everybody(self) -> Group:
        """All sites together."""
        return self._of_kind("all")

    @cached_property
    def judged(self) -> Group:
        """Whose numbers must be large enough: the target's, or without one all sites'."""
        return self._of_kind("target", "all")

    @cached_property
    def scored(self) -> Group:
        """The sites that the score is fitted to."""
        return self._of_kind("others", "all")

    def _shown(self, narrow: bool) -> list[Group]:
        both = [group for group in self.groups if group.kind in ("target", "all")]
        return [self.judged] if narrow else both

    def _title(self, subject: str, narrow: bool) -> str:
        return f"{subject}, in {self._judged_words}" if narrow else subject

    @property
    def _needed(self) -> int:
        return FOR_EACH_ARM * len(self.study.arm_names)

    @property
    def _with_outcomes(self) -> int:
        return int(
            self.everybody.value("sites", "sites") - self.everybody.value("sites", "withheld")
        )

    def horizon_verdict(self, time: float) -> str:
        """Say whether a study could end at `time`, or why not."""
        if self.judged.value("follow_up", "at_risk", time=time) < self._needed:
            return "no: too few at risk"
        if self.judged.value("follow_up", "events", time=time) < self._needed:
            return "no: too few events"
        lost = self._with_outcomes - int(self.everybody.value("follow_up", "sites", time=time))
        return f"without {counted(lost, 'site')}" if lost else YES

    def covariate_verdict(self, column: Described) -> str:
        """Say whether a study could adjust for a column, or what stands in the way."""
        group, name = self.everybody, column.name
        counts = {
            level: group.value("baseline", "rows", name, level) for level in column.levels or ()
        }
        if lacking := int(group.value("baseline", "sites_without", name)):
            return f"no: {counted(lacking, 'site')} without values"
        if group.value("baseline", "missing", name) > MOST_MISSING * group.size().value:
            return "no: often missing"
        if sum(map(bool, counts.values())) == 1 or group.value("baseline", "sd", name) == 0:
            return "no: nearly constant"
        rare = [x for x in counts if not self.judged.value("baseline", "rows", name, x)]
        return f"after merging {', '.join(rare)}" if rare else YES

    def subgroup_verdict(self, name: str, level: str) -> str:
        """Say whether a subgroup is large enough to analyse."""
        if self.judged.value("subgroups", "rows", name, level) < ROWS_TO_LEND:
            return "no: too few participants"
        events = self.judged.value("subgroups", "events", name, level)
        return YES if events >= self._needed else "no: too few events"

    def horizons(self, *, narrow: bool = False) -> ReportTable:
        """Tabulate follow-up at each reporting time, with the verdict on it as a horizon."""
        study, rows, header = self.study, [], [words.time_label(self.study)]
        for group in self._shown(narrow):
            header += _headings(group, ("at risk", "events", "risk"), narrow)
        for time in study.times:
            cells = []
            for group in self._shown(narrow):
                risk = group.value("follow_up", "risk", time=time)
                cells += [
                    count_text(group.row("follow_up", s, time=time)) for s in ("at_risk", "events")
                ]
                cells.append("–" if math.isnan(risk) else f"{risk:.1%}")
            sites = f"{self.everybody.value('follow_up', 'sites', time=time):.0f}"
            rows.append([f"{time:g}", *cells, sites, self.horizon_verdict(time)])
        note = (
            f"Arms are pooled. A horizon needs {self._needed} at risk and {self._needed} events in "
            f"{self._judged_words}. A site follows up to a time if it has {study.min_cell} at risk "
            "there. The risk is the life table's, from the protected counts."
        )
        return table_of(
            self._title("Horizons", narrow), [*header, "Sites following", "Supported"], rows, note
        )

    def covariates(self) -> ReportTable:
        """Tabulate each column's gaps and how clearly it predicts the event, with the verdict."""
        rows, group = [], self.everybody
        for column in described_columns(self.study):
            missing = group.row("baseline", "missing", column.name)
            gaps = count_text(missing, group.size()) if missing else ""
            p_value = words.p_text(self.scored.value("score", "p_value", column.name)) or "–"
            title = self.study.column_title(column.name)
            rows.append([title, gaps, p_value, self.covariate_verdict(column)])
        note = (
            f"A covariate needs values at every site, at most {MOST_MISSING:.0%} missing, and no "
            f"category too rare to show in {self._judged_words}. The p-value tests whether it "
            "predicts the event beside all the other columns, and says nothing of treatment."
        )
        return table_of("Covariates", ["", "Missing", "Predicts, p", "Supported"], rows, note)

    def subgroups(self, *, narrow: bool = False) -> ReportTable:
        """Tabulate each subgroup's participants and events, with the verdict."""
        study, rows, header = self.study, [], ["", ""]
        for group in self._shown(narrow):
            header += _headings(group, ("participants", "events"), narrow)
        for name, level in self._levels:
            own = (
                g.row("subgroups", s, name, level)
                for g in self._shown(narrow)
                for s in ("rows", "events")
            )
            sites = f"{self.everybody.value('subgroups', 'sites', name, level):.0f}"
            verdict = self.subgroup_verdict(name, level)
            rows.append([study.column_title(name), level, *map(count_text, own), sites, verdict])
        note = (
            f"Arms are pooled. A subgroup needs {ROWS_TO_LEND} participants and {self._needed} "
            f"events by the horizon in {self._judged_words}. A site is large enough to take part "
            f"in it with {ROWS_TO_LEND} and {EVENTS_TO_LEND * len(study.arm_names)}. That says "
            "that it can be run, and not that it has power."
        )
        return table_of(
            self._title("Subgroups", narrow),
            [*header, "Sites large enough", "Supported"],
            rows,
            note,
        )

    @property
    def _levels(self) -> list[tuple[str, str]]:
        return [(name, level_words(level)) for name, level in subgroup_levels(self.study)]

    @property
    def _judged_words(self) -> str:
        return self.judged.title if self.judged.kind == "target" else "all regions together"

    def findings(self) -> dict[str, list[str]]:
        """Sum the verdicts up, by their headings."""
        found = {"Horizons": self._on_horizons(), "Covariates": self._on_covariates()}
        found["Subgroups"] = self._on_subgroups()
        return {heading: [" ".join(own)] for heading, own in found.items() if own}

    def _on_horizons(self) -> list[str]:
        study, verdicts = self.study, {t: self.horizon_verdict(t) for t in self.study.times}
        usable = [time for time, verdict in verdicts.items() if not verdict.startswith("no")]
        if not usable:
            return [
                f"No time has {self._needed} events and as many at risk in {self._judged_words}."
            ]
        first, last = (words.time_text(study, time) for time in (usable[0], usable[-1]))
        said = [
            f"A study can end at {first}."
            if first == last
            else f"A study can end from {first} to {last}."
        ]
        whole = [time for time in usable if verdicts[time] == YES]
        if whole == usable:
            return [*said, "Every site follows people that long."]
        until = f"after {words.time_text(study, whole[-1])}" if whole else "at any of those"
        return [*said, f"It has to do without some sites {until}."]

    def _on_covariates(self) -> list[str]:
        columns = described_columns(self.study)
        verdicts = {column.name: self.covariate_verdict(column) for column in columns}
        good = [name for name, verdict in verdicts.items() if not verdict.startswith("no")]
        clear = [name for name in good if self.scored.value("score", "p_value", name) < PREDICTS]
        lists = {
            "Usable, and clearly predictive of the event": clear,
            "Usable, but not clearly predictive": [name for name in good if name not in clear],
            "With rare categories to merge": [name for name in good if verdicts[name] != YES],
            "Not usable as they are": [name for name in verdicts if name not in good],
        }
        title = self.study.column_title
        return _listed({heading: [*map(title, names)] for heading, names in lists.items()})

    def _on_subgroups(self) -> list[str]:
        small = [pair for pair in self._levels if self.subgroup_verdict(*pair) != YES]
        whole = [name for name in self.study.splits if name not in dict(small)]
        title = self.study.column_title
        return _listed(
            {
                "Large enough at every level": [*map(title, whole)],
                "Too small": [f"{title(name)} “{level}”" for name, level in small],
            }
        )


def _headings(group: Group, names: tuple[str, ...], narrow: bool) -> list[str]:
    return [name.capitalize() if narrow else f"{group.title}: {name}" for name in names]


def _listed(lists: dict[str, list[str]]) -> list[str]:
    return [f"{heading}: {', '.join(names)}." for heading, names in lists.items() if names]
