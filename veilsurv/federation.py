"""Every site's data in one pair of hands, as in `fit` and in a simulation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

from site_app.cohort import Cohort
from site_app.custody.policy import Policy
from site_app.estimation.target import check_target, shared_encoding
from site_app.models.encoding import check_design, check_types, learn_encoding
from site_app.reading import EVERY_SITE, Data, SiteMapping, check_coding, read_federation
from study_protocol.base.errors import DataError, InputError, gathering
from study_protocol.base.files import read_settings
from study_protocol.base.labels import label_key
from study_protocol.plan.study import Study


@dataclass(frozen=True)
class Federation:
    """A study with one table that has a site column, or with one table for each site."""

    study: Study
    data: Data | Mapping[str, Data]
    mappings: Mapping[str, SiteMapping] = field(default_factory=dict)

    @classmethod
    def from_arguments(
        cls, study: Study, data: Sequence[str], mappings: Sequence[str] = ()
    ) -> Self:
        """From command-line words: one FILE, or NAME=FILE for each site. Mappings likewise."""
        named = [f"{EVERY_SITE}={word}" if _is_path(word) else word for word in mappings]
        files = _named_paths(named, "--mapping")
        loaded = {name: read_settings(path, SiteMapping) for name, path in files.items()}
        if len(data) == 1 and _is_path(data[0]):
            return cls(study, Path(data[0]), loaded)
        return cls(study, _named_paths(data, "Data"), loaded)

    @cached_property
    def cohorts(self) -> list[Cohort]:
        """The target, then the sources."""
        return read_federation(self.data, self.study, self.mappings)

    def check(self) -> None:
        """Raise `DataError` for whatever would stop a site in the middle of a run."""
        if self._problems:
            raise DataError(*self._problems)

    @cached_property
    def _problems(self) -> list[str]:
        target, problems = self.cohorts[0], list[str]()
        with gathering(problems):
            check_target(target, self.study)
        shared = shared_encoding(target, self.study)
        for cohort in self.cohorts:
            with gathering(problems):
                check_coding(cohort, target.coding)
            with gathering(problems):
                check_types(cohort, shared)
                check_design(len(cohort), len(shared.columns))
                check_design(len(cohort), len(learn_encoding(cohort).columns))
        return problems

    def with_target(self, name: str) -> Self:
        """The same sites with another target. They are read anew, as a target is read strictly."""
        others = [c.name for c in self.cohorts if label_key(c.name) != label_key(name)]
        study = self.study.replace(target=name, sources=others if self.study.sources else None)
        return self if study == self.study else type(self)(study, self.data, self.mappings)

    def policy_warnings(self) -> list[str]:
        """Where a deployed site's default policy would refuse. Here one user holds every file."""
        policy, study, sites_by_breach = Policy(), self.study, dict[str, list[str]]()
        for index, cohort in enumerate(self.cohorts):
            for breach in (
                *policy.study_breaches(study, len(self.cohorts) - 1, is_target=index == 0),
                *policy.data_breaches(study, cohort, is_target=index == 0),
            ):
                sites_by_breach.setdefault(breach.code, []).append(cohort.name)
        return [
            f"Across machines, the default policy's rule `{rule}` would make "
            f"{'every site' if len(sites) == len(self.cohorts) else ', '.join(sites)} refuse."
            for rule, sites in sites_by_breach.items()
        ]


def _is_path(word: str) -> bool:
    return "=" not in word or Path(word).exists()


def _named_paths(words: Sequence[str], what: str) -> dict[str, Path]:
    paths = {}
    for word in words:
        name, _, path = word.partition("=")
        if not name or not path:
            raise InputError(f"{what} {word!r} does not name its site. Write it as NAME=FILE.")
        if name in paths:
            raise InputError(f"{what} is given twice for the site {name!r}. Give it once.")
        paths[name] = Path(path).expanduser()
    return paths
