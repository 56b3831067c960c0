"""The study: every setting that all parties agree on. docs/study-keys.md explains each key."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, ValidationError, model_validator

from study_protocol.base import limits
from study_protocol.base.errors import InputError, StudyError, explain, suggest
from study_protocol.base.files import check_format, newest_format, read_toml
from study_protocol.base.labels import NO, YES, label_key
from study_protocol.base.records import Name
from study_protocol.plan.arm_labels import ArmCodes, ArmLabels, match_labels
from study_protocol.plan.catalogue import CATALOGUE, COMPETING_DEFAULTS, DEFAULT_ESTIMANDS, Estimand
from study_protocol.plan.codes import Names, at_most
from study_protocol.plan.describing import Describing
from study_protocol.plan.dropouts import Factors, code_problems, estimand_problems
from study_protocol.plan.keys import (
    LEAST_CHANCE,
    Chances,
    Count,
    DataCut,
    Number,
    PropensityKey,
    Retention,
    Statements,
    Times,
    Tolerance,
    Words,
    among,
)
from study_protocol.plan.variables import RiskRange

COMPARATORS = ("ccod", "pool", "ivw", "clcox")
BESIDE_OVERALL = ("others", "shrunk")  # each brings `overall` with it
METHODS = ("fed", "target", *COMPARATORS, "overall", *BESIDE_OVERALL)
FROM_OWN_ESTIMATES = ("ivw", "overall")  # the other comparators need pooled rows
LEARNERS = ("km", "cox", "forest")
DEFAULT_TIMES = 20
MAX_CELLS = 4_200  # arms times curves times readouts: a band needs all their covariances
Interval = Literal["adjusted", "oracle", "guaranteed"]
INTERVALS = get_args(Interval)
_SOUNDS_WANTED = re.compile(
    r"(^|time to )((first|sustained|clinical|complete|hospital|symptom|wound|viral) )*(recovery"
    r"|discharge|healing|resolution|remission|improvement|cure|clearance|extubation|engraftment)$",
    re.IGNORECASE,
)


class Study(Describing):
    """A validated, frozen study. Raises `StudyError` listing every problem.

    >>> Study(target="A", time="t", event="d", treatment="arm", horizon=90, times=[90, 30]).times
    (30.0, 90.0)
    """

    format_version: Literal[1, 2] = 2

    horizon: Number = Field(gt=1e-50, lt=1e50)
    times: Annotated[Times, at_most(limits.MAX_TIMES, "times")] = ()
    expected_risk: RiskRange | None = None
    grid_step: Number | None = Field(None, gt=0)
    estimands: Annotated[Names, among(tuple(CATALOGUE))] = DEFAULT_ESTIMANDS
    methods: Annotated[Names, among(METHODS)] = METHODS[:2]
    level: Number = Field(0.95, ge=0.5, lt=1)
    multiplicity: Literal["bonferroni"] | None = None
    seed: Count = Field(0, ge=0, lt=2**32)

    primary_estimand: Name | None = None
    primary_time: Number | None = None
    margin: Number | None = None
    retention: Retention | None = None
    event_is: Literal["bad", "good"] | None = None
    dropout_hazards: Factors | None = None
    title: Words | None = None
    purpose: Words | None = None
    contact: Words | None = None
    ethics_reference: Words | None = None
    endpoint: Words | None = None
    population: Words | None = None
    intercurrent_events: Statements | None = None
    data_cut: DataCut | None = None
    arm_labels: tuple[Words, ...] | Mapping[Name, Words] | None = None

    learners: Annotated[Names, among(LEARNERS, custom=True)] = ("km", "cox")
    propensity: PropensityKey = "ensemble"
    repeats: Count | None = Field(None, ge=1, le=200)
    basis: Literal["linear", "quadratic"] = "linear"
    borrowing: Literal["curve", "pointwise"] = "curve"
    tolerance: Tolerance = 5.0
    penalty: Number | None = Field(None, ge=0)
    max_borrow: Number = Field(0.7, ge=0, le=1)
    interval: Interval = "guaranteed"
    bias_bound: Number | None = Field(None, ge=0)
    single_arm_sources: bool | None = Field(None, strict=True)

    min_cell: Count = Field(5, ge=1, le=limits.MAX_ROWS)
    publish_weights: bool = Field(False, strict=True)
    epsilon: Number | None = Field(None, ge=0.01, le=100)
    delta: Number | None = Field(None, ge=1e-15, le=0.01)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise StudyError(*explain(error, type(self).model_fields)) from None

    def __hash__(self) -> int:
        """Hash a few keys, so that what a study compiles to can be cached."""
        fusing = self.target, self.interval, self.max_borrow, self.tolerance, self.bias_bound
        where = frozenset(
            (name, tuple(wanted.items()) if isinstance(wanted, dict) else wanted)
            for name, wanted in (self.where or {}).items()
        )
        return hash((self.horizon, self.times, self.estimands, self.covariates, fusing, where))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        """Fill in the defaults that depend on other keys, then check the keys together."""
        given, estimands = self.model_fields_set, {*self.estimands, self.primary_estimand}
        if self.competing_values and "estimands" not in given:
            estimands |= set(COMPETING_DEFAULTS)
        methods = {"fed", "target", *self.methods}  # the fused result never stands alone
        if methods.intersection(BESIDE_OVERALL) and not self.private:
            methods.add("overall")
        self.__dict__.update(
            times=tuple(sorted(set(self.times))) or _even_times(self.horizon),
            methods=tuple(m for m in METHODS if m in methods),
            estimands=tuple(name for name in CATALOGUE if name in estimands),
        )
        if "borrowing" not in given:
            self.__dict__.update(borrowing=self._implied_borrowing)
        if "missing" not in given and self.survey:  # how much is missing is what it finds out
            self.__dict__.update(missing="impute")
        if self.survey:  # which estimates nothing, so no site is asked to allow these
            self.__dict__.update(methods=METHODS[:2], publish_weights=False)
        if "interval" not in given and self.format_version == 1:
            self.__dict__.update(interval="adjusted")
        problems = [
            *self._column_problems(),
            *code_problems(self),
            *self._size_problems(),
            *self._method_problems(),
            *self._question_problems(),
            *self._arm_problems(),
            *self._description_problems(),
        ]
        # The further analyses would only repeat the main one's problems.
        problems = problems or [*self._further_problems()] or [*self._privacy_problems()]
        if problems:
            raise ValueError("\n".join(dict.fromkeys(problems)))
        return self

    def _privacy_problems(self) -> Iterator[str]:
        for what in self._uncovered_by_privacy() if self.private else ():
            yield f"The privacy argument for `epsilon` does not cover {what}; remove one."

    @property
    def _implied_borrowing(self) -> str:
        paper = self.cross_validated or self.penalty is not None
        return "pointwise" if paper or self.format_version == 1 else "curve"

    def _size_problems(self) -> Iterator[str]:
        if len(self.sources or ()) > limits.MAX_SOURCES:
            yield f"The limit is {limits.MAX_SOURCES} sources; group the smallest ones."
        if outside := [time for time in self.times if not 0 < time <= self.horizon]:
            yield (
                f"The reporting time {outside[0]:g} is not above 0 and within the horizon "
                f"({self.horizon:g}). Remove it or change `horizon`."
            )
        if self.grid_step and self.horizon / self.grid_step > limits.MAX_GRID:
            yield (
                f"`grid_step` gives more than the limit of {limits.MAX_GRID:,} grid points. "
                f"Use {self.horizon / limits.MAX_GRID:g} or more."
            )
        curves = len(self.arm_names) * (2 if self.competing_values else 1)
        if curves * len(self.times) > MAX_CELLS:
            competing = " and competing events" if self.competing_values else ""
            yield (
                f"With {len(self.arm_names)} arms{competing} the limit is {MAX_CELLS // curves} "
                f"`times`, and the study has {len(self.times)}. Give fewer."
            )

    def _method_problems(self) -> Iterator[str]:
        if (self.epsilon is None) != (self.delta is None):
            yield "Differential privacy needs both `epsilon` and `delta` (such as 3 and 1e-5)."
        if self.private:
            uncovered = [f"the method {method!r}" for method in self.methods[2:]]
            uncovered += ['tolerance = "cv"'] if self.cross_validated else []
            uncovered += ["`competing_values`"] if self.competing_values else []
            uncovered += ["`retention`"] if self.retention is not None else []
            uncovered += [f"`{key}`" for key in ("describe", "survey") if getattr(self, key)]
            for what in uncovered:
                yield f"The privacy argument for `epsilon` does not cover {what}; remove one."
        elif self.retention is not None and "overall" not in self.methods:
            yield '`retention` is a share of the overall effect, so add "overall" to `methods`.'
        contrasts = [entry for entry in self.entries if entry.is_contrast]
        if self.retention is not None and not contrasts:
            yield "`retention` is a share of an effect, so add a contrast to `estimands`."
        if "shrunk" in self.methods and all(entry.reads("median") for entry in contrasts):
            yield "The method 'shrunk' needs a contrast among `estimands`, other than of medians."
        if self.penalty is not None and self.cross_validated:
            yield 'Give either `penalty` or tolerance = "cv", not both.'
        if self.borrowing == "curve" and (self.cross_validated or self.penalty is not None):
            yield '`penalty` and tolerance = "cv" need borrowing = "pointwise".'
        if self.single_arm_sources and self.borrowing != "curve":
            yield '`single_arm_sources` needs borrowing = "curve".'
        for entry in self.entries:
            if entry.reads("median") and self.borrowing != "curve":
                yield f'{entry.name} is read from whole curves, so it needs borrowing = "curve".'
            if entry.curve == "incidence" and not self.competing_values:
                yield f"{entry.name} needs `competing_values`; without any, it is 1 - survival."
        if "clcox" in self.methods and (self.competing_values or len(self.arm_names) > 2):
            yield "The method 'clcox' takes two arms and no `competing_values`; remove it."

    def _question_problems(self) -> Iterator[str]:
        name, contrasts = self.primary_estimand, [n for n, e in CATALOGUE.items() if e.is_contrast]
        if name is not None and name not in contrasts:
            yield (
                f"`primary_estimand` must be a contrast: {', '.join(contrasts)}."
                f"{suggest(name, contrasts)}"
            )
            return
        entry = self.primary
        allowed = self.times if entry.over_time else (self.horizon,)
        if self.primary_time is not None and self.primary_time not in allowed:
            where = "one of `times`" if entry.over_time else f"the horizon for {entry.name}"
            yield f"`primary_time` must be {where}."
        if self.dropout_hazards:
            yield from estimand_problems(entry, self.benefit(entry))
        if self.margin is None:
            return
        if not entry.is_contrast:
            yield "`margin` needs a contrast; name one as `primary_estimand`."
        elif not (benefit := self.benefit(entry)):
            yield (
                f"{entry.name} counts the wanted event and the competing ones alike, so neither "
                'direction is a benefit. With event_is = "good", set the `margin` on a contrast '
                "of incidences or on the hazard ratio."
            )
        elif entry.scale.logarithmic:
            if self.margin <= 0 or (self.margin - 1) * benefit > 0:
                side = "between 0 and 1" if benefit > 0 else "above 1"
                yield f"A non-inferiority `margin` for {entry.name} lies {side}{self._taken_as}"
        elif abs(self.margin) >= (self.horizon if entry.scale.in_time else 1):
            unit = "the study's unit of time" if entry.scale.in_time else "0.05 for 5 points"
            yield f"`margin` is beyond what {entry.name} can be. Give it as {unit}."

    @property
    def _taken_as(self) -> str:
        """The end of a margin's refusal, which says how `event_is` decided the margin's side."""
        if self.event_is_good:
            return ', because event_is = "good" says that the event is wanted, not harmful.'
        return (
            ", because events are taken as harmful. If the event is wanted, as recovery is, set "
            'event_is = "good".'
        )

    def _arm_problems(self) -> Iterator[str]:
        names, labels, known = self.arm_names, self.arm_labels, self.propensity
        if isinstance(labels, Mapping):
            for key in labels:
                if self._arm_of(key) is None:
                    yield f"`arm_labels` names {key!r}; the arms are {', '.join(names)}."
        elif labels is not None and len(labels) != len(names):
            yield f"`arm_labels` needs {len(names)} labels, for {', '.join(names)} in that order."
        if isinstance(known, str):
            return
        for chances in known.values() if isinstance(known, Mapping) else [known]:
            every = self._every_chance(chances)
            if len(every) != len(names) or every[0] < LEAST_CHANCE - 1e-12:
                yield (
                    "A known `propensity` is the probability of each treated arm, as one number or "
                    f"a list of {len(names) - 1}, and must leave the control at least 0.025."
                )

    def _arm_of(self, word: str) -> int | None:
        """Return the arm that a key of `arm_labels` means: by its name, or by one of its codes."""
        codes = ((arm, code) for arm, own in enumerate(self.arm_codes) for code in own)
        known = [*enumerate(self.arm_names), *codes]
        return next((arm for arm, name in known if label_key(name) == label_key(word)), None)

    def _every_chance(self, chances: Chances) -> tuple[float, ...]:
        treated = chances if isinstance(chances, tuple) else (chances,) * (len(self.arm_names) - 1)
        return 1 - sum(treated), *treated

    def known_chances(self, site: str) -> tuple[float, ...] | None:
        """Return each arm's randomisation probability at `site`, or None if a model is to find
        them.
        """
        known = self.propensity
        if isinstance(known, str):
            return None
        if not isinstance(known, Mapping):
            return self._every_chance(known)
        for name, chances in known.items():
            if label_key(name) == label_key(site):
                return self._every_chance(chances)
        raise StudyError(f"`propensity` lists no site {site!r}; add it.{suggest(site, known)}")

    @classmethod
    def load(cls, path: str | os.PathLike[str], **changes: Any) -> Self:
        """Read a study file. `changes` override its keys."""
        try:
            keys = read_toml(Path(path))
            check_format(keys, path, newest_format(cls))
            return cls(**keys | changes)
        except InputError as error:
            raise StudyError(*error.problems) from None

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some keys changed.

        Defaults follow the keys they depend on.
        """
        return type(self)(**self._without_implied(include=self.model_fields_set) | changes)

    def _without_implied(self, **options: Any) -> dict[str, Any]:
        keys = self.model_dump(**options)
        if self.times == _even_times(self.horizon):
            keys.pop("times", None)
        if self.borrowing == self._implied_borrowing and self.borrowing == "curve":
            keys.pop("borrowing", None)  # so that tolerance = "cv" can imply the other
        return keys

    def _inherited(self) -> dict[str, Any]:
        keys = self._without_implied(mode="json", exclude_none=True)
        competing = COMPETING_DEFAULTS if self.competing_values else ()
        if {*self.estimands, None} == {*DEFAULT_ESTIMANDS, *competing, self.primary_estimand, None}:
            del keys["estimands"]
        return keys

    def settings(self) -> dict[str, Any]:
        """Return the keys as a study file would hold them, its version among them."""
        keys = {"format_version": self.format_version}
        keys |= self.model_dump(mode="json", exclude_none=True)
        if self.format_version == 1 and self.borrowing == "pointwise":
            del keys["borrowing"]  # which that version's stored digests do not hold
        return keys

    def digest(self) -> str:
        """Return the SHA-256 of the settings.

        Sites store it, so a key added later must default to None.
        """
        return hashlib.sha256(json.dumps(self.settings(), sort_keys=True).encode()).hexdigest()

    @property
    def entries(self) -> tuple[Estimand, ...]:
        """The catalogue's entry for each of `estimands`."""
        return tuple(CATALOGUE[name] for name in self.estimands)

    @property
    def primary(self) -> Estimand:
        """The prespecified estimand; by default the difference between the curves of interest."""
        if self.primary_estimand is not None:
            return CATALOGUE[self.primary_estimand]
        preferred = ("incidence_difference", "survival_difference", "risk_ratio")
        ranked = [CATALOGUE[name] for name in preferred if name in self.estimands]
        return (*ranked, *(entry for entry in self.entries if entry.is_contrast), *self.entries)[0]

    def time_of(self, entry: Estimand) -> float:
        """Return the time at which `entry` is the primary result, or stands in for it."""
        if not entry.over_time:
            return self.horizon
        return self.primary_time if self.primary_time in self.times else self.times[-1]

    @property
    def event_is_good(self) -> bool:
        """Whether the event is wanted, as recovery is. By default it is harmful."""
        return self.event_is == "good"

    def benefit(self, entry: Estimand) -> int:
        """Say which direction of `entry` favours treatment: 1 for higher, -1 for lower.

        It is 0 where neither does: for one arm's own value, and for a contrast that counts a wanted
        event and its competing events alike, as survival free of recovery and of death does.
        """
        if not self.event_is_good:
            return entry.benefit
        counts_any_event = entry.curve == "survival" and not entry.reads("hazard")
        return 0 if self.competing_values and counts_any_event else -entry.benefit

    @property
    def threshold(self) -> float:
        """What the primary interval must exclude: no effect, or the margin on the side of harm."""
        scale = self.primary.scale
        if self.margin is None:
            return scale.null
        return self.margin if scale.logarithmic else -self.benefit(self.primary) * abs(self.margin)

    @property
    def tipped(self) -> Estimand:
        """What the tipping table is about: the primary estimand if it can show a benefit and a bias
        bound can be carried to it, and otherwise the difference between the curves of interest."""
        if self.benefit(self.primary) and self.primary.is_smooth:
            return self.primary
        return CATALOGUE["incidence_difference" if self.competing_values else "survival_difference"]

    @property
    def arm_codes(self) -> ArmCodes:
        """Each arm's codes in the data, the control first. An implied control has none."""
        if self.arms is not None:
            return self.control or (), *((code,) for code in self.arms)
        return (self.control or (), self.treated) if self.treated else (NO, YES)

    @property
    def labels(self) -> tuple[str, ...]:
        """What the report calls each arm, the control first."""
        plain = ("Control", *(self.arms or ["Treated"]))
        return tuple(own or name for own, name in zip(self._matched.labels, plain, strict=True))

    @property
    def _matched(self) -> ArmLabels:
        if isinstance(self.arm_labels, tuple):
            return match_labels(self.arm_labels, self.arm_codes, by_code=False)
        table = self.arm_labels or {}
        given = tuple(  # an arm that pools codes has all their labels
            " or ".join(dict.fromkeys(table[k] for k in table if self._arm_of(k) == arm)) or None
            for arm in range(len(self.arm_names))
        )
        by_code = not {"control", "treated"} & set(map(label_key, table))
        return match_labels(given, self.arm_codes, by_code=by_code)

    @property
    def wording_notes(self) -> tuple[str, ...]:
        """Signs that the study's words would turn a report's meaning round, as sentences."""
        if self.event_is is not None or not _SOUNDS_WANTED.search(self.endpoint or ""):
            return self._matched.notes
        return (
            *self._matched.notes,
            f"The endpoint {self.endpoint!r} sounds like a wanted event, but events are taken as "
            'harmful. Set event_is = "good" if it is wanted, and "bad" if it is not.',
        )

    @property
    def comparators(self) -> tuple[str, ...]:
        """The requested methods that need pooled rows."""
        return tuple(m for m in self.methods if m in COMPARATORS and m not in FROM_OWN_ESTIMATES)

    @property
    def shares_own_estimates(self) -> bool:
        """Whether each source adds its own, unborrowed estimates to the sum."""
        return any(method in FROM_OWN_ESTIMATES for method in self.methods)

    @property
    def cross_validated(self) -> bool:
        """Whether the tolerance is chosen by cross-validation."""
        return self.tolerance == "cv"

    @property
    def private(self) -> bool:
        """Whether the sources release under differential privacy."""
        return self.epsilon is not None


def _even_times(horizon: float) -> tuple[float, ...]:
    return (*(horizon * step / DEFAULT_TIMES for step in range(1, DEFAULT_TIMES)), horizon)
