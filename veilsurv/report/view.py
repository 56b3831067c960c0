"""What a report reads. `Result` and `Regions` add saving and drawing to these."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from site_app.review.diagnostics import SiteDiagnostics
from site_app.review.findings import allocation_findings
from study_protocol.base.records import Record
from study_protocol.inference.decision import finding
from study_protocol.inference.dropout import Dropouts
from study_protocol.inference.results import Counts
from study_protocol.plan.dropouts import LARGEST_FACTOR
from study_protocol.plan.study import Study
from veilsurv.output.run_record import RunRecord
from veilsurv.report.outline import Listing, folder_name
from veilsurv.report.rows import Row, Rows


class Context(Record):
    """What the tables do not say: the content of context.json."""

    format_version: Literal[1, 2] = 2
    counts: dict[str, Counts] = Field(default_factory=dict)  # for "target" and "overall"
    bound_contradicted: bool = False
    least_bound: float = 0.0  # that the data allow
    level_contradicted: bool = False
    lenders: dict[str, tuple[int, ...]] = Field(default_factory=dict)  # as in `Fusion`
    dropouts: tuple[Dropouts, ...] = ()  # by treated arm, with `dropout_hazards`
    analyses: tuple[Listing, ...] = ()  # the further ones, whether they ran or not


@dataclass(frozen=True, eq=False, repr=False)
class ResultView:
    """The tables and records of one result, and what a report derives from them."""

    run: RunRecord
    estimates: pd.DataFrame
    weights: pd.DataFrame
    bands: pd.DataFrame
    diagnostics: Mapping[str, SiteDiagnostics]
    tipping: pd.DataFrame = field(default_factory=pd.DataFrame)
    consistency: pd.DataFrame = field(default_factory=pd.DataFrame)
    context: Context = field(default_factory=Context)
    participants: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    analyses: Mapping[str, Self] = field(default_factory=dict)
    tests: pd.DataFrame = field(default_factory=pd.DataFrame)
    dropout: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def study(self) -> Study:
        """The study that was run."""
        return self.run.study

    @property
    def skipped(self) -> dict[str, str]:
        """Why each further analysis that is not among `analyses` could not be run."""
        return {found.name: found.remark for found in self.context.analyses if found.skipped}

    @property
    def folders(self) -> dict[str, str]:
        """Where each further analysis that ran is saved, within this result's folder."""
        ran = (found.name for found in self.context.analyses if not found.skipped)
        return {name: f"analyses/{folder_name(at, name)}" for at, name in enumerate(ran, 1)}

    @property
    def score(self) -> dict[str, float]:
        """The prognostic score that a survey fitted, as the study key `score` takes it."""
        table = self.participants
        terms = table[table.statistic == "coefficient"] if len(table) else table
        return {
            f"{term['variable']} = {term['level']}".removesuffix(" = "): term["value"]
            for term in terms.to_dict("records")
        }

    @cached_property
    def rows(self) -> Rows:
        """The estimates, to be looked up one by one."""
        return Rows(self.study, self.estimates)

    @property
    def counts(self) -> dict[str, Counts]:
        """Each arm's participants and events, for "target" and "overall" where they are known."""
        if self.context.counts or not (own := self.diagnostics.get(self.run.sites[0])):
            return self.context.counts
        rows, events = zip(*((arm.rows, arm.events) for arm in own.arms), strict=True)
        return {"target": Counts(rows=rows, events=events)}

    @property
    def left_out(self) -> int:
        """How many regions are not in the overall curves and counts. A hazard ratio has all."""
        counts = self.counts.get("overall")
        return len(self.run.sites) - counts.regions if counts else 0

    @property
    def findings(self) -> list[str]:
        """The run's warnings, and each problem that a site found, with what to do about it."""
        found = [f"{site}: {text}" for site, d in self.diagnostics.items() for text in d.findings]
        return [*self.general_findings, *found]

    @property
    def general_findings(self) -> list[str]:
        """The findings that do not come from a site's diagnostics."""
        return [*self.run.warnings, *self._result_findings()]

    def _result_findings(self) -> Iterator[str]:
        study, counts, target = self.study, self.context.counts, self.run.sites[0]
        yield from study.wording_notes
        if self.context.bound_contradicted:
            yield (
                f"The data contradict bias_bound = {study.bias_bound:g}: the other regions' "
                f"{'effect or lent arm' if study.single_arm_sources else 'effect'} "
                "differs from the target's by more than that, beyond chance. Do not rely on "
                "the bounded rows."
            )
        if self.left_out:
            with_hazard = any(entry.reads("hazard") for entry in study.entries)
            hazard = " The overall hazard ratio has them all." if with_hazard else ""
            yield (
                f"The overall curves leave out {self.left_out} of the {len(self.run.sites)} "
                "regions, in which an arm is missing, too small or not followed to the horizon. "
                f"Pool small ones under `regions`, or shorten the horizon.{hazard}"
            )
        if "target" in counts and target not in self.diagnostics:
            sentences = allocation_findings(study, target, counts["target"].rows)
            yield from (f"{target}: {sentence}" for sentence in sentences)

    @property
    def tipping_point(self) -> dict[str, float | None]:
        """For each treated arm, the largest bias bound up to which the interval in `tipping`
        excludes no effect (or the margin): None if it never does, infinite if it always does."""
        points: dict[str, float | None] = {}
        for arm in () if self.tipping.empty else self.study.arm_names[1:]:
            rows = self.tipping[self.tipping.arm == arm] if self.study.arms else self.tipping
            sides = np.array(
                [finding(self.study, *pair) for pair in rows[["lower", "upper"]].values]
            )
            changed = np.flatnonzero(sides != sides[0])
            point = rows.bias_bound.iloc[changed[0] - 1] if changed.size else np.inf
            points[arm] = float(point) if sides[0] else None
        return points

    @property
    def dropout_tipping_point(self) -> dict[str, float | None]:
        """For each treated arm, the factor on its dropouts' later hazard up to which the target's
        own finding holds. It is None without a finding, or with too few dropouts to tell. It is
        infinite, or 0 where a lower hazard would hurt, if the finding holds as far as is tried."""
        ends: dict[float | None, float] = {LARGEST_FACTOR: np.inf, 1 / LARGEST_FACTOR: 0.0}
        by_arm = zip(self.study.arm_names[1:], self.context.dropouts, strict=False)
        return {arm: ends.get(own.held, own.held) for arm, own in by_arm}

    @property
    def gain(self) -> pd.DataFrame:
        """For each contrast of `fed` and `bounded`, how many more `participants` the target would
        need for an interval as narrow; negative where borrowing widens it. It is never more than
        the people borrowed from."""
        keys = [name for name in ("method", "estimand", "arm", "time") if name in self.estimates]
        rows = zip(self.estimates.index, self.rows.listed, strict=True)
        more = {
            index: self.worth(row)
            for index, row in rows
            if row.method in ("fed", "bounded") and row.entry.is_contrast
        }
        table = self.estimates.loc[list(more), keys].reset_index(drop=True)
        return table.assign(participants=np.array(list(more.values()), dtype=float))

    def worth(self, row: Row) -> float:
        """Return the `gain` of one row, or NaN."""
        counts = self.counts.get("target")
        if counts is None or not row.width > 0:
            return np.nan
        more = sum(counts.rows) * ((self.rows.own(row).width / row.width) ** 2 - 1)
        if lenders := self.context.lenders.get(row.method):
            more = min(more, lenders[row.arm - 1])
        return float(np.round(more)) + 0.0


@dataclass(frozen=True, eq=False, repr=False)
class RegionsView:
    """Each target's result, and why any other site could not be a target."""

    results: Mapping[str, ResultView]
    skipped: Mapping[str, str]

    @property
    def estimates(self) -> pd.DataFrame:
        """Every result's estimates, with a first column `target`."""
        return self._stacked("estimates")

    @property
    def consistency(self) -> pd.DataFrame:
        """Every result's consistency table, with a first column `target`."""
        return self._stacked("consistency")

    def _stacked(self, table: str) -> pd.DataFrame:
        tables = {name: getattr(result, table) for name, result in self.results.items()}
        return pd.concat(tables, names=["target"]).reset_index(level=0).reset_index(drop=True)

    @property
    def first(self) -> ResultView:
        """The first result, which like any other has the study's keys and the overall effect."""
        return next(iter(self.results.values()))

    @property
    def folders(self) -> dict[str, str]:
        """Each result's subfolder."""
        return {name: folder_name(number, name) for number, name in enumerate(self.results, 1)}
