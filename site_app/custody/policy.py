"""A site's own rules for what it answers."""

import textwrap
from collections.abc import Iterator
from typing import Literal

import numpy as np
import tomli_w
from pydantic import Field

from site_app.cohort import Cohort
from site_app.estimation.site_models import SiteModels
from site_app.estimation.source import MIN_EFFECTIVE_SIZE
from site_app.models.encoding import learn_encoding
from site_app.reading import SiteMapping
from study_protocol.base.labels import label_key
from study_protocol.base.records import Array, Name, Record
from study_protocol.exchange.refusals import Refused
from study_protocol.plan.layout import Layout
from study_protocol.plan.study import Study


class Policy(Record):
    """The rules in policy.toml. Each description becomes the key's comment in a new file."""

    format_version: Literal[1, 2, 3] = 3
    data: str = Field("", description="This site's data file, absolute or relative to this folder.")
    min_sources: int = Field(
        3,
        ge=1,
        description="Fewest sources in a study. With 1 the sum is that source's own values. With 2 "
        "the other source reads them exactly, and with 3 another source can usually solve for how "
        "far this site is from the target.",
    )
    min_rows: int = Field(50, ge=0, description="Fewest rows with which this site takes part.")
    min_events: int = Field(
        5,
        ge=0,
        description="Fewest events by the horizon. The target needs them in each arm, because an "
        'area gives the day of a lone event, and with tolerance = "cv" in each fifth of an arm '
        "that has any. A source under differential privacy skips this rule, because a refusal "
        "would itself disclose.",
    )
    min_cell: int = Field(
        5,
        ge=1,
        description="As the target: fewest people behind each category, column and piece of the "
        "shared model. In any role: in each cell of a description. The study's min_cell must be at "
        "least this.",
    )
    min_effective_size: float = Field(
        MIN_EFFECTIVE_SIZE,
        ge=0,
        description="As a source: fewest effective rows in an arm. Where the target's briefing "
        "leaves fewer, the weights are first flattened (docs/leaks.md). If that cannot help, the "
        "site contributes zero weight, without a visible refusal.",
    )
    min_difference: int = Field(
        5,
        ge=1,
        description="Fewest people of an arm whom a study's analyses may leave when they are "
        "subtracted from each other, as the whole less its subgroups. The site keeps out of an "
        "analysis that would leave fewer.",
    )
    block_when_withheld: bool = Field(
        False,
        strict=True,
        description="As a source that keeps out of one analysis: whether to make its whole sum "
        "unreadable. It then borrows from nobody, and no subtraction shows this site's values.",
    )
    max_parameters_per_row: float = Field(
        0.1, gt=0, description="Most encoded covariate columns for each row."
    )
    max_times: int = Field(
        24, ge=1, description="Most reporting times. Many times reveal when events happened."
    )
    min_time_gap: float = Field(
        0.04,
        ge=0,
        description="Closest that two reporting times may be, as a share of the horizon. Two close "
        "times reveal whether an event fell between them.",
    )
    allowed_columns: tuple[Name, ...] | None = Field(
        None,
        description="The only columns that a study may name, to analyse, select or identify rows. "
        "Unset: any that you approve.",
    )
    allow_publish_weights: bool = Field(
        False, strict=True, description="Whether the coordinator may learn this source's weights."
    )
    allow_cv: bool = Field(
        False,
        strict=True,
        description='Whether a study may use tolerance = "cv", which discloses far more sums.',
    )
    allow_overall: bool = Field(
        False,
        strict=True,
        description="Whether a study may add each site's own estimates to the sum, as the methods "
        "overall, others, shrunk and ivw do. With shrunk, every party can solve for them.",
    )
    allow_description: bool = Field(
        False,
        strict=True,
        description="Whether a study may describe this site's participants by arm, as `describe` "
        "does: baseline counts and means, events and numbers at risk, with no cell under min_cell.",
    )
    allow_survey: bool = Field(
        False,
        strict=True,
        description="Whether a survey may have such a description with the arms pooled, and the "
        "sums from which a prognostic score is fitted.",
    )
    allow_named_description: bool = Field(
        False,
        strict=True,
        description='Whether either may show this site by name, as describe = "by_site" does, and '
        "not only in the sum over the sites.",
    )
    require_privacy: bool = Field(
        False,
        strict=True,
        description="Answer only as a source under differential privacy. On its own it accepts any "
        "epsilon, so set max_epsilon too.",
    )
    max_epsilon: float | None = Field(
        None, gt=0, description="Largest epsilon of one study. It implies require_privacy."
    )
    max_delta: float | None = Field(None, gt=0, description="Largest delta, likewise.")
    epsilon_budget: float | None = Field(
        None,
        gt=0,
        description="Total epsilon over the ledger's private releases. It implies require_privacy.",
    )
    delta_budget: float | None = Field(None, gt=0, description="Total delta, likewise.")
    max_key_days: float = Field(
        14,
        gt=0,
        le=3650,
        description="Most days from now to an invitation's deadline. Without a deadline, in an "
        "exchange by files: days for which a run's key share is kept.",
    )
    mapping: SiteMapping = SiteMapping()

    def study_breaches(self, study: Study, sources: int, *, is_target: bool) -> Iterator[Refused]:
        """Yield the rules that a study breaks, whatever the data."""
        if sources < self.min_sources:
            yield Refused(
                "min_sources", f"min_sources is {self.min_sources}; the study has {sources}"
            )
        if (is_target or study.described_as) and study.min_cell < self.min_cell:
            yield Refused(
                "min_cell", f"min_cell is {self.min_cell}; the study's is {study.min_cell}"
            )
        if is_target or not study.private:
            yield from self._time_breaches(study)
        if self.allowed_columns is not None:
            allowed = set(map(label_key, self.allowed_columns))
            if others := [name for name in study.named_columns if label_key(name) not in allowed]:
                yield Refused("allowed_columns", f"allowed_columns does not list {others}")
        if study.publish_weights and not self.allow_publish_weights:
            yield Refused("allow_publish_weights", "allow_publish_weights is false")
        if study.cross_validated and not self.allow_cv:
            yield Refused("allow_cv", "allow_cv is false")
        if study.shares_own_estimates and not self.allow_overall:
            yield Refused("allow_overall", "allow_overall is false")
        if study.survey and not self.allow_survey:
            yield Refused("allow_survey", "allow_survey is false")
        if study.describe and not study.survey and not self.allow_description:
            yield Refused("allow_description", "allow_description is false")
        if study.describe == "by_site" and not self.allow_named_description:
            yield Refused("allow_named_description", "allow_named_description is false")
        yield from self._privacy_breaches(study, is_target)

    def _privacy_breaches(self, study: Study, is_target: bool) -> Iterator[Refused]:
        limits = (self.max_epsilon, self.max_delta, self.epsilon_budget, self.delta_budget)
        required = self.require_privacy or any(limits)
        if required and (is_target or not study.private):
            why = "it does not cover a target" if is_target else "the study has no epsilon"
            yield Refused("require_privacy", f"the policy requires privacy, and {why}")
        if self.max_epsilon and study.epsilon and study.epsilon > self.max_epsilon:
            yield Refused(
                "max_epsilon",
                f"max_epsilon is {self.max_epsilon:g}; the study's is {study.epsilon:g}",
            )
        if self.max_delta and study.delta and study.delta > self.max_delta:
            yield Refused(
                "max_delta", f"max_delta is {self.max_delta:g}; the study's is {study.delta:g}"
            )

    def _time_breaches(self, study: Study) -> Iterator[Refused]:
        times = Layout.of(study).times
        if (count := len(times)) > self.max_times:
            yield Refused("max_times", f"max_times is {self.max_times}; the study has {count}")
        if (gap := np.diff([0, *times]).min() / study.horizon) < self.min_time_gap - 1e-9:
            yield Refused(
                "min_time_gap", f"min_time_gap is {self.min_time_gap:g}; the study's is {gap:.2g}"
            )

    def data_breaches(self, study: Study, cohort: Cohort, *, is_target: bool) -> Iterator[Refused]:
        """Yield the rules that this site's rows break.

        Under differential privacy a source may look only at its number of rows, which is public.
        """
        blind = study.private and not is_target
        rows = cohort.file_rows if blind else len(cohort)
        if rows < self.min_rows:
            yield Refused("min_rows", f"min_rows is {self.min_rows}; there are {rows}")
        if blind:
            return
        if (events := (cohort.event & (cohort.time <= study.horizon)).sum()) < self.min_events:
            yield Refused("min_events", f"min_events is {self.min_events}; there are {events}")
        elif (is_target or study.shares_own_estimates) and not study.survey:  # that would unblind
            yield from self._arm_breaches(study, cohort, is_target)
        columns = len(learn_encoding(cohort, quadratic=study.basis == "quadratic").columns)
        if columns > self.max_parameters_per_row * rows:
            yield Refused(
                "max_parameters_per_row",
                f"max_parameters_per_row is {self.max_parameters_per_row:g}; there are {columns} "
                f"for {rows} rows",
            )

    def _arm_breaches(self, study: Study, cohort: Cohort, is_target: bool) -> Iterator[Refused]:
        """Yield a breach if an arm's own curve rests on so few events that its area dates them.

        No event shows no day. But the target's readable count would then give everybody's outcome.
        """
        few: list[str] = []
        for kind, happened in _by_horizon(study, cohort).items():
            arms = cohort.arm[happened]
            for arm, name in enumerate(study.arm_names):
                count, needs_some = (arms == arm).sum(), is_target and kind == "events"
                if count < self.min_events and (count or needs_some):
                    few.append(f"{kind} in the {name} arm: {count}")
        if is_target and study.cross_validated and not few:
            few += self._few_in_folds(study, cohort)
        if few:
            yield Refused("min_events", f"min_events is {self.min_events}; {'; '.join(few)}")

    def _few_in_folds(self, study: Study, cohort: Cohort) -> Iterator[str]:
        """Name each arm with a fold that has too few events, since the summary shows each fold.

        Folds are dealt without regard to events. So two large arms with 40 events each fail the
        default for 6 seeds in 10, and with 60 each for 1 in 25.
        """
        site = SiteModels(cohort, study)
        folds = site.validation_folds
        assert folds is not None
        for kind, happened in _by_horizon(study, site.cohort).items():
            for arm, name in enumerate(study.arm_names):
                _, counts = np.unique(
                    folds[happened & (site.cohort.arm == arm)], return_counts=True
                )
                if (fewest := counts.min(initial=self.min_events)) < self.min_events:
                    yield f'with tolerance = "cv", {kind} in a fifth of the {name} arm: {fewest}'

    def budget_breaches(self, study: Study, spent: tuple[float, float]) -> Iterator[Refused]:
        """Yield each budget that one more release would exceed. Releases simply add up."""
        asked = {"epsilon": study.epsilon or 0, "delta": study.delta or 0}
        for (name, cost), used in zip(asked.items(), spent, strict=True):
            budget = getattr(self, f"{name}_budget")
            if budget is not None and used + cost > budget * (1 + 1e-12):
                yield Refused(
                    "privacy_budget",
                    f"{name}_budget is {budget:g}; {used:g} is spent and the study needs {cost:g}",
                )


def _by_horizon(study: Study, cohort: Cohort) -> dict[str, Array]:
    """Mark the rows that had each kind of event by the horizon."""
    ended = cohort.ended & (cohort.time <= study.horizon)
    return {"events": ended & cohort.event, "competing events": ended & ~cohort.event}


_EXAMPLES = {
    "allowed_columns": ["TIME", "EVENT", "ARM"],
    "max_epsilon": 3,
    "max_delta": 1e-5,
    "epsilon_budget": 6,
    "delta_budget": 2e-5,
}
_MAPPING_EXAMPLE = """
# If this site's file has its own column names or codes:
# [mapping.columns]
# AGE = "Alter"     # the study's name = this site's name
# [mapping.codes.SEX]
# W = "F"           # this site's code = the study's code
"""


def policy_text(data: str) -> str:
    """Return a commented policy file with the default rules."""
    lines = [
        "# This site's rules. Besides these, it only ever answers studies that you approved with",
        "# `veilsurv site approve`. A refusal tells the coordinator the rule's name and no more.",
        "format_version = 3",
    ]
    for key, field in Policy.model_fields.items():
        if field.description:
            value = data if key == "data" else _EXAMPLES.get(key, field.default)
            setting = tomli_w.dumps({key: value}).strip()
            lines += ["", *(f"# {line}" for line in textwrap.wrap(field.description, 96))]
            lines.append("# " + " ".join(setting.split()) if key in _EXAMPLES else setting)
    return "\n".join(lines) + "\n" + _MAPPING_EXAMPLE
