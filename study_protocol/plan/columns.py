"""The study's keys that say which rows and columns to read, and what their codes mean."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from typing import Annotated, Any, Literal

from pydantic import (
    SerializerFunctionWrapHandler,
    StrictBool,
    WrapValidator,
    model_serializer,
    model_validator,
)

from study_protocol.base import limits
from study_protocol.base.errors import suggest
from study_protocol.base.labels import NO, YES, label_key
from study_protocol.base.records import Name, Record
from study_protocol.plan.codes import EVERY_COLUMN, Codes, MissingValues, Names, Subject, at_most
from study_protocol.plan.misplaced import lost_keys, refused_keys
from study_protocol.plan.populations import Condition
from study_protocol.plan.score import SCORE, Score, Term, terms_of
from study_protocol.plan.units import days_in
from study_protocol.plan.variables import Variable, Variables, described

PARAMETER_COLUMN = "PARAMCD"
_NONE = object()  # stands for the target of a survey that has none, whose name is then empty


class Columns(Record):
    """The part of a `Study` that reading needs."""

    target: Annotated[Name, WrapValidator(lambda name, check: "" if name is _NONE else check(name))]
    sources: Names | None = None
    site: Name | None = None
    regions: Mapping[Name, Names] | None = None
    where: Mapping[Name, Condition] | None = None

    time: Name | None = None
    start: Name | None = None
    end: Name | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    time_unit: Name | None = None
    convert_time: StrictBool | None = None
    event: Name | None = None
    event_values: Codes | None = None
    censored_values: Codes | None = None
    competing_values: Names | None = None
    dropout_values: Codes | None = None
    censor_column: Name | None = None
    treatment: Name
    treated: Names | None = None
    arms: Names | None = None
    control: Codes | None = None
    covariates: Annotated[Names, at_most(limits.MAX_COVARIATES, "covariates")] = ()
    strata: Names | None = None
    score: Score | None = None
    levels: Mapping[Name, Annotated[Names, at_most(limits.MAX_CATEGORIES, "categories")]] = {}
    variables: Variables | None = None
    subject: Subject | None = None
    parameter: Name | None = None
    missing: Literal["error", "drop", "impute"] = "error"
    missing_values: MissingValues = ()

    @model_validator(mode="before")
    @classmethod
    def _placed(cls, keys: Any) -> Any:
        """Name a key below the wrong table, rather than the errors that follow from it."""
        if isinstance(keys, Mapping) and (problems := [*refused_keys(keys, cls.model_fields)]):
            raise ValueError("\n".join(problems))
        return keys

    @model_validator(mode="before")
    @classmethod
    def _needs_no_target(cls, keys: Any) -> Any:
        """Let a survey do without a `target`, which any other study requires."""
        is_survey = isinstance(keys, Mapping) and keys.get("survey") is True
        return {**keys, "target": _NONE} if is_survey and keys.get("target") is None else keys

    @model_serializer(mode="wrap")
    def _without_an_empty_target(self, dump: SerializerFunctionWrapHandler) -> Any:
        """Leave `target` out if a survey has none, as its file does."""
        return {key: value for key, value in dump(self).items() if key != "target" or value}

    def lost_keys(self) -> list[str]:
        """Return a sentence for each study key that was taken for a site's or a region's name.

        Such a study is not run, but it is valid, so that a result stored with it still opens.
        """
        return [*lost_keys(dict(self), type(self).model_fields)]

    def _column_problems(self) -> Iterator[str]:
        problems = [
            *self._outcome_problems(),
            *self._comparison_problems(),
            *self._code_problems(),
            *self._role_problems(),
            *self._score_problems(),
            *self._site_problems(),
        ]
        yield from [*self.lost_keys(), *problems] if problems else ()

    def _outcome_problems(self) -> Iterator[str]:
        given = (self.time is not None, self.start is not None, self.end is not None)
        if given not in ((True, False, False), (False, True, True)):
            yield "Give follow-up either as `time` or as both `start` and `end`."
        if self.convert_time and days_in(self.time_unit or "") is None:
            yield '`convert_time` needs a `time_unit` such as "weeks", "months" or "years".'
        if (self.event is None) == (self.censor_column is None):
            yield "Give either `event` or `censor_column` (0 = event, as in CDISC's CNSR)."
        if self.event is not None and label_key(self.event) == "cnsr":
            yield (
                'event = "CNSR" is probably inverted: CDISC codes an event as 0. '
                'Use censor_column = "CNSR".'
            )
        if self.censor_column and (self.event_values or self.censored_values):
            yield "`event_values` and `censored_values` go with `event`, not `censor_column`."
        if self.censored_values and not self.event_values:
            yield "`censored_values` needs `event_values`; give both."
        implied = NO if self.censor_column else YES
        if not self.event_values and _keys(self.competing_values) & set(implied):
            yield (
                "`competing_values` lists the code of the event itself. Remove it, or name the "
                "event's codes as `event_values`."
            )

    def _comparison_problems(self) -> Iterator[str]:
        if self.arms is None:
            if self.control and not self.treated:
                yield "`control` needs `treated` or `arms`; give one of them."
            return
        if self.treated is not None:
            yield "Give either `treated`, which pools its codes, or `arms`, which compares each."
        if self.control is None:
            yield "`arms` needs `control`, the arm that each of them is compared with."
        if len(self.arms) >= limits.MAX_ARMS:
            yield f"The limit is {limits.MAX_ARMS} arms with the control; list fewer in `arms`."
        if repeated := _repeated([*self.arms]):
            yield f"`arms` lists {repeated!r} twice; list each arm once."
        if "control" in _keys(self.arms):
            yield "An arm in `arms` cannot be called 'control'. Recode it in the site's mapping."

    def _code_problems(self) -> Iterator[str]:
        for keys in (
            ("treated", "arms", "control"),
            ("event_values", "competing_values", "censored_values"),
        ):
            for key in keys:
                if getattr(self, key) == ():
                    yield f"`{key}` needs at least one value if it is given."
            for first, second in combinations(keys, 2):
                if _keys(getattr(self, first)) & _keys(getattr(self, second)):
                    yield f"`{first}` and `{second}` share a value; list it under one of them."
        for key, table in (("where", self.where), ("regions", self.regions)):
            if table is not None and not (table and all(table.values())):
                yield f"`{key}` needs at least one entry, and each entry at least one value."
            if repeated := _repeated([*(table or ())]):
                yield f"`{key}` has {repeated!r} twice; give it once."

    def _role_problems(self) -> Iterator[str]:
        strata = self.strata or ()
        # A key of several columns may well include the site or a covariate.
        others = filter(None, [self.site, self.subject if isinstance(self.subject, str) else None])
        if self.site_stratum and not self.regions:
            yield f"Remove {self.site!r} from `strata`: every analysis is by site already."
        elif repeated := _repeated([*self._roles, *self.baseline_columns, *others]):
            yield f"The column {repeated!r} is used twice; give each column one role."
        if self.strata == () or _repeated([*strata]):
            yield "`strata` must list at least one column, and each once."
        if max(len(self.modelled), len(self.baseline_columns)) > limits.MAX_COVARIATES:
            yield f"The limit is {limits.MAX_COVARIATES} covariates, with the strata; list fewer."
        read = [*self.columns, *filter(None, [self.site]), *self.subject_columns, EVERY_COLUMN]
        for name in self.missing_values if isinstance(self.missing_values, Mapping) else ():
            if label_key(name) not in _keys(read):
                hint = suggest(name, read)
                yield f"`missing_values` names {name!r}, no column of the study.{hint}"
        outcome = (self.time, self.end, self.event, self.censor_column)
        for name in self.where or ():
            if label_key(name) in _keys(filter(None, outcome)):
                yield f"`where` cannot select on {name!r}: choosing rows by outcome biases them."
        for name, levels in self.levels.items():
            if name not in self.baseline_columns:
                hint = suggest(name, self.baseline_columns)
                yield f"`levels` names {name!r}, not a covariate.{hint}"
            elif not levels or _repeated(list(levels)):
                yield f"`levels` for {name!r} must list each category once."

    def _score_problems(self) -> Iterator[str]:
        if self.score and label_key(SCORE) in _keys(self.baseline_columns):
            yield f"A column is called {SCORE!r}, as the `score` is. Rename it in the mappings."
        if repeated := _repeated([term.key for term in self.score_terms]):
            yield f"`score` has {repeated!r} twice; give it once."
        for term in self.score_terms:
            levels = self.levels.get(term.column)
            if not term.column or term.category == "":
                yield f'Each key of `score` is a column, or "COLUMN = category"; not {term.key!r}.'
            elif levels and term.category and label_key(term.category) not in _keys(levels):
                yield (
                    f"`score` has {term.key!r}, but that is not among the `levels` of the column."
                    f"{suggest(term.category, levels)}"
                )

    def _site_problems(self) -> Iterator[str]:
        named = self.named_sites
        if repeated := _repeated(named):
            yield f"The site {repeated!r} is named twice in `target` and `sources`; name it once."
        if not self.regions:
            return
        if self.site is None:
            yield "`regions` pools the values of the `site` column; name that column."
        if repeated := _repeated([value for values in self.regions.values() for value in values]):
            yield f"`regions` lists {repeated!r} twice; put it in one region."
            return
        for name in dict.fromkeys([*named, *self.regions]):
            if label_key(region := self.region_of(name)) != label_key(name):
                yield f"{name!r} is part of the region {region!r}, so it cannot be a site as well."

    def variable(self, column: str) -> Variable:
        """Return what `variables` says about a column, which may be nothing."""
        return described(self.variables, column)

    def column_title(self, column: str) -> str:
        """Return what reports call a column: its label or name, with its unit if it has one."""
        return self.variable(column).title(column)

    def region_of(self, site: str) -> str:
        """Return the region that pools this value of the site column, or else the value itself."""
        pooling = (self.regions or {}).items()
        return next((name for name, values in pooling if label_key(site) in _keys(values)), site)

    @property
    def named_sites(self) -> list[str]:
        """The sites that `target` and `sources` name, in that order."""
        return [*filter(None, [self.target]), *(self.sources or ())]

    @property
    def arm_names(self) -> tuple[str, ...]:
        """The arms in the order of `Cohort.arm`, the control first."""
        return ("control", *(self.arms or ("treated",)))

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        """The covariates, then the strata that are not among them, but for `site_stratum`."""
        return _joined(self.covariates, (s for s in self.strata or () if s != self.site_stratum))

    @property
    def score_terms(self) -> tuple[Term, ...]:
        """The terms of the prognostic score, if the study has one."""
        return terms_of(self.score, [*self.levels, *self.adjusted_for])

    @property
    def baseline_columns(self) -> tuple[str, ...]:
        """The columns that are `adjusted_for`, then the score's that are not among them."""
        return _joined(self.adjusted_for, dict.fromkeys(term.column for term in self.score_terms))

    @property
    def measured(self) -> tuple[str, ...]:
        """The baseline columns that may hold numbers. The others are read as categories."""
        plain = (term.column for term in self.score_terms if term.category is None)
        return (*self.covariates, *(name for name in plain if name not in self.adjusted_for))

    @property
    def modelled(self) -> tuple[str, ...]:
        """The working models' covariates: the columns that are `adjusted_for`, and any score."""
        return (*self.adjusted_for, SCORE) if self.score else self.adjusted_for

    @property
    def site_stratum(self) -> str | None:
        """The site column, if it is a stratum within the `regions` that pool it.

        It stratifies the hazard ratio and is no covariate: no two regions share a value of it, so
        adjusting for it would give every source a weight of 0.
        """
        site = label_key(self.site or "")
        return next((name for name in self.strata or () if label_key(name) == site), None)

    @property
    def subject_columns(self) -> tuple[str, ...]:
        """The columns that `subject` names."""
        if isinstance(self.subject, str):
            return (self.subject,)
        return self.subject if isinstance(self.subject, tuple) else ()

    @property
    def _roles(self) -> tuple[str, ...]:
        roles = (self.time, self.start, self.end, self.event, self.censor_column, self.treatment)
        return tuple(filter(None, roles))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the analysis reads."""
        analysed = _joined((*self._roles, *self.baseline_columns), self.strata or ())
        return _joined(analysed, self.where or ())

    @property
    def named_columns(self) -> tuple[str, ...]:
        """Every column that the study makes a site read: to analyse, select or identify rows."""
        selecting = filter(None, [self.site, self.parameter and PARAMETER_COLUMN])
        return _joined(_joined(self.columns, selecting), self.subject_columns)

    @property
    def time_column(self) -> str:
        """The column that ends follow-up: `time` or `end`."""
        return str(self.time or self.end)

    @property
    def event_column(self) -> str:
        """The column that says who had the event: `event` or `censor_column`."""
        return str(self.event or self.censor_column)


def _keys(names: Iterable[str] | None) -> set[str]:
    return set(map(label_key, names or ()))


def _joined(first: tuple[str, ...], second: Iterable[str]) -> tuple[str, ...]:
    known = _keys(first)
    return (*first, *(name for name in second if label_key(name) not in known))


def _repeated(names: list[str]) -> str | None:
    keys = [label_key(name) for name in names]
    return next((name for name, key in zip(names, keys, strict=True) if keys.count(key) > 1), None)
