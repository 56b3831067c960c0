"""From a table to each site's cohort, gathering every problem on the way."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from site_app.cohort import Cohort, Covariate, stratified
from site_app.reading import codes, selection, values
from site_app.reading.column import Column
from site_app.reading.dates import days_between
from site_app.reading.formats import Data, open_table
from site_app.reading.mapping import SiteMapping
from study_protocol.base.errors import DataError, counted, gathering, suggest
from study_protocol.base.labels import has_control_characters, label_key, spelling
from study_protocol.base.limits import MAX_NAME, MAX_SOURCES
from study_protocol.base.records import Array
from study_protocol.plan.study import Study


def read_site(data: Data, study: Study, name: str, mapping: SiteMapping | None = None) -> Cohort:
    """One site's rows. If the data has the study's site column, only its own rows are taken."""
    with _naming(name, data):
        return _Reader(data, study, mapping or SiteMapping(), name).cohorts()[0]


def selected_rows(
    data: Data, study: Study, name: str, mapping: SiteMapping | None = None
) -> frozenset[int]:
    """The file's row numbers that the study analyses at this site. They stay at the site."""
    with _naming(name, data):
        reader = _Reader(data, study, mapping or SiteMapping(), name)
        reader.cohorts()
        return frozenset(reader.analysed.tolist())


def read_federation(
    data: Data | Mapping[str, Data], study: Study, mappings: Mapping[str, SiteMapping] | None = None
) -> list[Cohort]:
    """The target, then the sources: from one table with a site column, or one for each site."""
    by_key = {label_key(name): mapping for name, mapping in (mappings or {}).items()}
    if not isinstance(data, Mapping):
        if by_key:
            raise DataError("A mapping describes one site's own file; give one file for each site.")
        if study.site is None:
            raise DataError(
                "The study has no `site` key. Name the column that holds each row's site, or "
                "give one file for each site as NAME=FILE."
            )
        with _naming(None, data):
            return _Reader(data, study, SiteMapping(), None).cohorts()
    tables = {label_key(name): table for name, table in data.items()}
    cohorts, problems = [], list[str]()
    for name in _site_names([spelling(name) for name in data], study, list(mappings or {})):
        key = label_key(name)
        with gathering(problems):
            cohorts.append(read_site(tables[key], study, name, by_key.get(key)))
    if problems:
        raise DataError(*problems)
    return cohorts


def sites_in(data: Data, study: Study) -> list[str]:
    """The sites that the data's site column names; none if there is no such column."""
    with _naming(None, data):
        reader = _Reader(data, study, SiteMapping(), None)
        if not reader.has(study.site):
            return []
        column = reader.column(study.site, missing_codes=False)
        column = selection.pool_sites(column, study)
        return [name for name in dict(zip(column.keys, column.texts, strict=True)).values() if name]


def _site_names(given: list[str], study: Study, mapped: list[str]) -> list[str]:
    keys = {label_key(name): name for name in given}
    if len(keys) < len(given):
        raise DataError(f"Two of the sites {given} would merge. Give them different names.")
    for name in given:
        if label_key(region := study.region_of(name)) != label_key(name):
            raise DataError(f"{name!r} is part of the region {region!r}. Give one file for that.")
    named = [study.target, *(study.sources or ())]
    for name in [*named, *mapped]:
        if label_key(name) not in keys:
            raise DataError(f"No data is given for the site {name!r}.{suggest(name, given)}")
    if study.sources is None:
        named += [keys[key] for key in sorted(keys) if key != label_key(study.target)]
    if len(named) > MAX_SOURCES + 1:
        raise DataError(
            f"{len(named) - 1} sources are over the limit of {MAX_SOURCES}. Group them."
        )
    if any(not 0 < len(name) <= MAX_NAME or has_control_characters(name) for name in named):
        raise DataError(f"A site's name must have 1 to {MAX_NAME} printable characters.")
    return named


@contextmanager
def _naming(site: str | None, data: Data) -> Iterator[None]:
    """Say in each problem which site or file it is about."""
    try:
        yield
    except DataError as error:
        file = "" if isinstance(data, pd.DataFrame) else str(data)[:200]
        origin = f"{site} ({file})" if site and file else site or file
        raise DataError(*(f"{origin}: {p}" if origin else p for p in error.problems)) from None


class _Reader:
    def __init__(self, data: Data, study: Study, mapping: SiteMapping, site: str | None) -> None:
        self.study, self.mapping, self.site = study, mapping, site
        self.subjects = [study.subject] if study.subject else list(selection.SUBJECT_COLUMNS)
        known = [*study.columns, *filter(None, [study.site]), selection.PARAMETER_COLUMN]
        wanted = [mapping.own_name(name) for name in (*known, *self.subjects)]
        words = [*wanted, site or study.target, *(study.treated or ()), *(study.event_values or ())]
        words += [level for levels in study.levels.values() for level in levels]
        self.table = open_table(data, wanted, words, mapping)
        self.frame, self.notes = self.table.frame, self.table.notes
        self.problems: list[str] = []
        for name in (*mapping.columns, *mapping.codes):
            if label_key(name) not in map(label_key, (*known, *self.subjects)):
                hint = suggest(name, known)
                self.problems.append(f"The mapping names {name!r}, no column of the study.{hint}")

    def has(self, name: str | None) -> bool:
        return name is not None and self.mapping.own_name(name) in self.frame

    def column(self, name: str | None, *, missing_codes: bool = True) -> Column:
        assert name is not None
        own = self.mapping.own_name(name)
        if own not in self.frame:
            header = self.table.header
            hint = suggest(own, header[:5000]) or f" The columns are {header[:12]!r:.300}."
            raise DataError(f"No column is called {own!r}.{hint}")
        return Column(
            own,
            self.frame[own],
            missing=self.study.missing_values if missing_codes else (),
            recoding=self.mapping.recoding(name),
            value_labels=self.table.value_labels.get(own),
            semicolons=self.table.semicolons,
        )

    def keep(self, rows: Array, reason: str | None) -> None:
        if not rows.all():
            self.notes += [f"Left out {counted((~rows).sum())} {reason}."] if reason else []
            self.frame = self.frame[rows]

    def select(self) -> tuple[list[str], Array]:
        """Narrow the frame to the analysed parameter and sites; return names and rows' sites."""
        study = self.study
        if study.parameter or self.has(selection.PARAMETER_COLUMN):
            with gathering(self.problems):
                column = self.column(selection.PARAMETER_COLUMN)
                self.keep(selection.select_parameter(column, study), "of other parameters")
        names = [self.site] if self.site else [study.target, *(study.sources or ())]
        site = np.zeros(len(self.frame), dtype=int)
        found = len(self.problems)
        if self.site is None or self.has(study.site):
            with gathering(self.problems):
                only = self.site is not None or study.sources is not None
                column = self.column(study.site, missing_codes=False)
                if study.regions:
                    column = selection.pool_sites(column, study)
                names, site = selection.assign_sites(column, names, only)
                ours = site != selection.OTHER_SITE
                self.keep(ours, "of other sites" if self.site else None)  # `sources` asked for it
                site = site[ours]
        self.file_rows = np.bincount(site[site >= 0], minlength=len(names))
        if self.site is not None:
            self.file_rows[0] = len(self.table.frame)
        for name, allowed in (study.where or {}).items():
            with gathering(self.problems):
                chosen = selection.select_where(self.column(name), allowed)
                self.keep(chosen, f"that `where` does not select in column {name!r}")
                site = site[chosen]
        subject = study.subject or next(filter(self.has, self.subjects), None)
        if subject and len(self.problems) == found:
            with gathering(self.problems):
                selection.check_subjects(self.column(subject), site)
        return names, site

    def follow_up(self) -> Array:
        study = self.study
        if study.time is not None:
            return values.read_times(self.column(study.time))
        order = self.mapping.date_order or study.date_order
        return days_between(self.column(study.start), self.column(study.end), order)

    def cohorts(self) -> list[Cohort]:
        study, problems = self.study, self.problems
        if len(self.frame) == 0 and len(self.frame.columns):
            raise DataError("There are 0 rows below the header. Export the data again.")
        names, site = self.select()
        partial = self.site is not None and label_key(self.site) != label_key(study.target)
        read: dict[str, Array] = {}
        in_third_arm = np.zeros(len(site), dtype=bool)
        with gathering(problems):
            arm = codes.read_arms(self.column(study.treatment), study, partial)
            in_third_arm = arm == codes.NEITHER
            read[study.treatment] = arm[~in_third_arm]
        self.keep(~in_third_arm, f"in neither arm of column {study.treatment!r}")
        site = site[~in_third_arm]
        time_name, event_name = study.time_column, study.event_column
        with gathering(problems):
            read[time_name] = self.follow_up()
        with gathering(problems):
            read[event_name] = codes.read_events(
                self.column(event_name), study, partial, self.notes
            )
        covariates: list[Covariate] = []
        for name in study.adjusted_for:
            with gathering(problems):
                covariates.append(values.read_covariate(name, self.column(name), study, self.notes))

        essential = {name: np.isnan(column) for name, column in read.items()}
        essential[str(study.site)] = site == selection.NO_SITE
        optional = {covariate.name: np.isnan(covariate.values) for covariate in covariates}
        if study.missing == "error":
            problems += self.missing_problems(essential, 'missing = "drop"')
            problems += self.missing_problems(optional, 'missing = "drop" or "impute"')
        if problems:
            raise DataError(*problems)
        dropping = essential | optional if study.missing == "drop" else essential
        dropped = np.any(list(dropping.values()), axis=0)
        if lost := (site == selection.NO_SITE).sum():
            self.notes.append(f"Dropped {counted(lost)} without a site (column {study.site!r}).")
        arms = np.nan_to_num(read[study.treatment]).astype(int)
        everyone = Cohort("", read[time_name], read[event_name] == 1, arms, tuple(covariates))
        if study.competing_values:
            everyone = replace(everyone, competing=read[event_name] == codes.COMPETING)
        if study.strata:
            everyone = stratified(everyone, study.strata)
        self.analysed = self.frame.index.to_numpy()[~dropped]
        cohorts = []
        for index, name in enumerate(names):
            ours = site == index
            notes = [*(self.notes if index == 0 else ())]
            if count := (ours & dropped).sum():
                where = _counts(dropping, ours)
                notes.append(f"Dropped {counted(count)} with missing values ({where}).")
            if imputed := _counts(optional, ours & ~dropped):
                notes.append(f"Imputed missing covariate values ({imputed}).")
            cohort = everyone.take(np.flatnonzero(ours & ~dropped)).canonical()
            rows = int(self.file_rows[index])
            cohorts.append(replace(cohort, name=name, notes=tuple(notes), file_rows=rows))
        return cohorts

    def missing_problems(self, gaps: Mapping[str, Array], setting: str) -> Sequence[str]:
        return [
            f"Column {self.mapping.own_name(name)!r} is missing in {counted(rows.sum())} (such as "
            f"row {self.frame.index[rows][0]}). Fill that in, or set {setting} in the study."
            for name, rows in gaps.items()
            if rows.any()
        ]


def _counts(gaps: Mapping[str, Array], rows: Array) -> str:
    counts = {name: (gap & rows).sum() for name, gap in gaps.items()}
    return ", ".join(f"{count:,} in {name!r}" for name, count in counts.items() if count)
