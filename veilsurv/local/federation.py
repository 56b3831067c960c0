"""Every site's data on one machine, as in `fit` and in a simulation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from site_app.analyses import SiteAnalyses, check_analysis
from site_app.cohort import Cohort
from site_app.custody.policy import Policy
from site_app.custody.screening import held_back_in_turn, plan_breaches
from site_app.estimation.target import shared_encoding
from site_app.models.encoding import check_design, check_types, learn_encoding
from site_app.models.learners import Estimators
from site_app.reading import (
    EVERY_SITE,
    Data,
    SiteMapping,
    check_coding,
    check_unit,
    read_federation,
    stated_unit,
)
from study_protocol.base.errors import DataError, InputError, gathering
from study_protocol.base.files import read_settings
from study_protocol.base.labels import label_key
from study_protocol.inference.analysis_plan import AnalysisPlan
from study_protocol.plan.analyses import MAIN, Analysis
from study_protocol.plan.study import Study
from veilsurv.results.regions import Regions
from veilsurv.results.result import Local, Result

_SECOND_FILE = " A subject-level file, such as ADSL, goes after --subjects."


@dataclass(frozen=True)
class Federation:
    """A study with one table that has a site column, or with one table for each site.

    `estimators` are the user's own, which only a plain sum can use.
    """

    study: Study
    data: Data | Mapping[str, Data]
    mappings: Mapping[str, SiteMapping] = field(default_factory=dict)
    estimators: Estimators | None = None

    @classmethod
    def from_arguments(
        cls,
        study: Study,
        data: Sequence[str],
        mappings: Sequence[str] = (),
        subjects: Sequence[str] = (),
    ) -> Self:
        """Read the command line's files: one FILE, or NAME=FILE for each site.

        Mappings and subject-level files are given in the same way.
        """
        files = _for_sites(mappings, "--mapping")
        loaded = {name: read_settings(path, SiteMapping) for name, path in files.items()}
        loaded = with_subjects(loaded, _for_sites(subjects, "--subjects"))
        if len(data) == 1 and _is_path(data[0]):
            return cls(study, Path(data[0]), loaded)
        return cls(study, _named_paths(data, "Data", _SECOND_FILE), loaded)

    @cached_property
    def cohorts(self) -> list[Cohort]:
        """Each site's rows: the target's, and then the sources'."""
        return read_federation(self.data, self.study, self.mappings)

    @cached_property
    def sites(self) -> dict[str, SiteAnalyses]:
        """Each site's rows and models for every analysis, by its name and with the target first."""
        return {cohort.name: SiteAnalyses(cohort, self.estimators) for cohort in self.cohorts}

    def check(self) -> None:
        """Raise `DataError` for whatever would stop a site in the middle of a run."""
        if problems := self._problems[MAIN]:
            raise DataError(*problems)

    @cached_property
    def _whole_plan(self) -> AnalysisPlan:
        categories = self.sites[self.cohorts[0].name].categories(self.study)
        return AnalysisPlan.of(self.study, list(self.sites), (), categories)

    @cached_property
    def _problems(self) -> dict[str, list[str]]:
        return {
            name: _problems_of(analysis, [self.sites[s].cohort(analysis) for s in analysis.sites])
            for name, analysis in self._whole_plan.analyses.items()
        }

    @property
    def plan(self) -> AnalysisPlan:
        """The study's analyses, of which those that the rows cannot support are skipped."""
        return self._whole_plan.skipping(dict.fromkeys(self.unfit(), "data"))

    def reading_notes(self) -> list[str]:
        """List what reading found at each site. A survey's report has no diagnostics to say it."""
        return [f"{cohort.name}: {note}" for cohort in self.cohorts for note in cohort.notes]

    def unfit(self) -> dict[str, Local]:
        """Return the cause for each further analysis that the rows cannot support."""
        problems = self._problems.items()
        return {name: Local(cause=" ".join(own)) for name, own in problems if own and name != MAIN}

    def _led_by(self, name: str, also: Sequence[str]) -> Self:
        """Return the same sites with the target `name`, and `also` as further targets."""
        others = [c.name for c in self.cohorts if c.name != name]
        sources = others if self.study.sources else None
        study = self.study.replace(target=name, sources=sources, targets=also or None)
        led = replace(self, study=study)
        if name == self.cohorts[0].name:  # otherwise they are read anew, with the target first
            vars(led)["cohorts"] = self.cohorts
        return led

    def each_target(self, analyse: Callable[[Self], Result]) -> Regions:
        """Run `analyse` with every site as a target, skipping those that cannot be one.

        One run serves them all. Under `epsilon` each has its own, since a target gets no noise.
        """
        if self.study.survey:
            raise InputError('A survey has no targets to take in turn. Use describe = "by_site".')
        names = [cohort.name for cohort in self.cohorts]
        results, skipped = dict[str, Result](), dict[str, str]()
        while left := [name for name in names if name not in {*results, *skipped}]:
            also = [] if self.study.private else left[1:]
            turn = self._led_by(left[0], also)
            try:
                turn.check()
            except DataError as error:
                skipped[left[0]] = " ".join(error.problems)
                continue
            found = analyse(turn)
            results[left[0]] = found.without_other_targets()
            for name in (name for name in also if name in found.analyses):
                of_the_run = {"warnings": found.run.warnings, "rounds": found.run.rounds}
                results[name] = found.analyses[name].annotated(**of_the_run)
            skipped |= {name: why for name, why in found.skipped.items() if name in also}
        if not results:
            raise DataError(*skipped.values())
        return Regions(results, skipped)

    def policy_warnings(self) -> list[str]:
        """Say where a deployed site's default policy would refuse.

        Here one user holds every file.
        """
        policy, plan, sites_by_rule = Policy(), self.plan, dict[tuple[str, str], list[str]]()
        for index, (name, site) in enumerate(self.sites.items()):
            breaches = [
                *plan_breaches(policy, plan, name),
                *policy.data_breaches(self.study, site.rows, is_target=index == 0),
            ]
            found = [(breach.code, "refuse") for breach in breaches]
            skipped, withheld = held_back_in_turn(policy, plan, site)
            found += [(why.code, f"skip the analysis {n!r}") for n, why in skipped.items()]
            found += [(why.code, f"add nothing to {n!r}") for n, why in withheld.items()]
            for rule_and_effect in found:
                sites_by_rule.setdefault(rule_and_effect, []).append(name)
        return [
            f"Across machines, the default policy's rule `{rule}` would make "
            f"{'every site' if len(sites) == len(self.cohorts) else ', '.join(sites)} {effect}."
            for (rule, effect), sites in sites_by_rule.items()
        ]


def _problems_of(analysis: Analysis, cohorts: Sequence[Cohort]) -> list[str]:
    """List what would stop one analysis of these rows, which have the target's first."""
    study, target, problems = analysis.study, cohorts[0], list[str]()
    with gathering(problems):
        check_analysis(analysis, cohorts)
    if study.survey:
        return problems
    shared = shared_encoding(target, study)
    stating = next((c for c in cohorts if stated_unit(c.coding)), target)
    for cohort in cohorts:
        with gathering(problems):
            check_coding(cohort, target.coding)
            check_unit(cohort, stating.coding, stating.name)
        with gathering(problems):
            check_types(cohort, shared)
            check_design(len(cohort), len(shared.columns))
            check_design(len(cohort), len(learn_encoding(cohort).columns))
    return problems


def with_subjects(
    mappings: Mapping[str, SiteMapping], subjects: Mapping[str, Data]
) -> dict[str, SiteMapping]:
    """Return the mappings with these subject-level tables, each for one site or for
    `EVERY_SITE`.
    """
    common, mapped = mappings.get(EVERY_SITE, SiteMapping()), set(map(label_key, mappings))
    tables = {label_key(name): table for name, table in subjects.items()}
    every = {**mappings, **{name: common for name in subjects if label_key(name) not in mapped}}
    for name, mapping in every.items():
        if (table := tables.get(label_key(name), tables.get(EVERY_SITE))) is not None:
            every[name] = mapping.with_subjects(table)
    return every


def _for_sites(words: Sequence[str], option: str) -> dict[str, Path]:
    named = [f"{EVERY_SITE}={word}" if _is_path(word) else word for word in words]
    return _named_paths(named, option)


def _is_path(word: str) -> bool:
    return "=" not in word or Path(word).exists()


def _named_paths(words: Sequence[str], what: str, advice: str = "") -> dict[str, Path]:
    paths = {}
    for word in words:
        name, _, path = word.partition("=")
        if not name or not path:
            raise InputError(
                f"{what} {word!r} does not name its site. Write it as NAME=FILE.{advice}"
            )
        if name in paths:
            raise InputError(f"{what} is given twice for the site {name!r}. Give it once.{advice}")
        paths[name] = Path(path).expanduser()
    return paths
