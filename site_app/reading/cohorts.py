"""Turning a table into each site's cohort, and gathering every problem on the way."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from site_app.cohort import Cohort, Covariate, stratified
from site_app.on_demand import pd
from site_app.reading import codes, selection, structure
from site_app.reading.adapting import as_exported, follow_up_notes, for_study, unused_entries
from site_app.reading.baseline import read_baseline
from site_app.reading.choices import Choices
from site_app.reading.coding import codings
from site_app.reading.files.opening import Data, open_table
from site_app.reading.follow_up import read_follow_up
from site_app.reading.mapping import FileLayout, SiteMapping
from site_app.reading.measurements import check_conversions
from site_app.reading.missingness import Values, dropped_rows
from site_app.reading.reading import Reading
from site_app.reading.selectors import narrowed, read_selectors
from site_app.reading.subjects import advice_on_subjects, with_subjects
from site_app.reading.table import Request
from site_app.reading.time_units import TITLE_COLUMN, UNIT_COLUMN
from study_protocol.base.errors import DataError, StudyError, gathering
from study_protocol.base.labels import label_key
from study_protocol.base.records import Array
from study_protocol.plan.columns import PARAMETER_COLUMN
from study_protocol.plan.populations import Condition, codes_in
from study_protocol.plan.study import Study


@dataclass(frozen=True, repr=False)
class Read:
    """The cohorts, the file's numbers of their `rows`, and the mapping with every choice made."""

    cohorts: list[Cohort]
    rows: Array
    mapping: SiteMapping


def start_reading(data: Data, study: Study, choices: Choices, own: str | None) -> Reading:
    """Open the data for the columns that the study and the mapping need."""
    if lost := study.lost_keys():
        raise StudyError(*lost)
    agreed, mapping = study, for_study(choices.mapping, study)
    study = as_exported(agreed, mapping)
    known = [*study.columns, *filter(None, [study.site]), PARAMETER_COLUMN, UNIT_COLUMN]
    known += [TITLE_COLUMN] if label_key(mapping.own_name(study.time or "")) == "aval" else []
    known += [*structure.identifier_columns(study), *agreed.named_columns]
    known += filter(None, [structure.entry_column(mapping.own_name(study.time or ""))])
    wanted = [*dict.fromkeys(map(mapping.own_name, known))]
    words = [*wanted, own or study.target, *(study.arms or study.treated or ())]
    words += [
        *(study.event_values or ()),
        *(code for table in mapping.codes.values() for code in table),
    ]
    for lists in (study.levels, study.regions or {}):
        words += [value for values in lists.values() for value in values]
    for _, condition in (*(study.where or {}).items(), *agreed.selecting):
        words += codes_in(condition)
    outcome = [*map(mapping.own_name, (study.time_column, study.event_column))]
    table = open_table(data, request := Request(wanted, words, choices, essential=outcome))
    if not table.size:
        raise DataError("There are 0 rows below the header. Export the data again.")
    if not table.columns and len(table.header) == 1:
        raise DataError(
            "No comma, semicolon, tab or bar separates the header's cells, and none names a "
            f"column of the study: it reads {table.header[0][:80]!r}. Export the table as CSV."
        )
    table = with_subjects(table, data, study, request, [name for name, _ in agreed.selecting])
    reading = Reading(table, agreed, choices, own)
    for note in (*follow_up_notes(agreed, mapping), *unused_entries(mapping, known, table.header)):
        reading.note_file(note)
    if reading.table.joined is None:
        reading.advice_on_columns = lambda: advice_on_subjects(data)
    return reading


def read_cohorts(data: Data, study: Study, choices: Choices, own: str | None) -> Read:
    """Read one cohort from the `own` file of that site, or else one for each site in the file.

    A private source checks and settles its file before `where`, which may well leave it no row.
    """
    at_source = own is not None and label_key(own) != label_key(study.target)
    if not (at_source and study.private and study.where) or choices.blind:
        return _with_others(_read(data, study, choices, own), data, study, choices.mapping, own)
    mapping = _read(data, study, choices, own, whole=True).mapping
    return replace(_read(data, study, Choices(mapping, blind=True), own), mapping=mapping)


def _with_others(
    main: Read, data: Data, study: Study, mapping: SiteMapping, own: str | None
) -> Read:
    """Add the rows of each listed analysis that cannot be picked from the main analysis's."""
    layout = {key: getattr(main.mapping, key) for key in FileLayout.model_fields}
    mapping = mapping.model_copy(update=layout)  # finding it is most of the time that a read takes
    for name, listed in study.listed.items():
        if study.narrowing(listed) is None:
            as_main = listed.overriding({"target": study.target, "sources": study.sources or False})
            try:
                read = _read_listed(data, as_main, study.added_conditions(listed), mapping, own)
            except DataError as error:
                raise DataError(
                    *(f"For the analysis {name!r}: {p}" for p in error.problems)
                ) from None
            by_site = {label_key(cohort.name): cohort for cohort in read}
            cohorts = []
            for cohort in main.cohorts:
                nobody = replace(read[0].take(np.arange(0)), name=cohort.name, notes=())
                theirs = by_site.get(label_key(cohort.name), nobody)
                cohorts.append(replace(cohort, others={**cohort.others, name: theirs}))
            numbers = [cohort.numbers for cohort in read if cohort.numbers is not None]
            main = replace(main, cohorts=cohorts, rows=np.unique(np.hstack([main.rows, *numbers])))
    return main


def _read_listed(
    data: Data, study: Study, added: dict[str, Condition], mapping: SiteMapping, own: str | None
) -> list[Cohort]:
    """Read a listed analysis's rows, of which its `added` conditions may well leave none."""
    try:
        return _read(data, study, Choices(mapping, blind=False), own).cohorts
    except DataError as error:
        if not added:
            raise
        wider = study.overriding({"where": {name: [] for name in added}})
        wider = wider.replace(analyses=[{"name": "narrowed", "where": added}])
        try:
            read = _read(data, wider, Choices(mapping, blind=False), own)
        except DataError as wider_error:  # either reading may have met the true cause
            raise DataError(*dict.fromkeys([*wider_error.problems, *error.problems])) from None
        return [narrowed(cohort, added) for cohort in read.cohorts]


def settle_whole_file(data: Data, study: Study, mapping: SiteMapping, own: str) -> SiteMapping:
    """Fix every choice from all the rows of a site's file, and refuse over no cell.

    No row is selected first, so a study cannot aim a choice at the people whom it selects.
    """
    with suppress(DataError):  # only a strict reading looks for a subject-level sheet
        opened = start_reading(data, study, Choices(mapping, blind=False), own).choices.settled()
        mapping = opened.model_copy(update={"formats": mapping.formats})  # it read no column
    reading = start_reading(data, study, Choices(mapping, blind=True, settling=True), own)
    selection.settle_selecting_columns(reading)
    codes.read_arms(reading)
    read_follow_up(reading)
    codes.read_events(reading)
    for name in study.baseline_columns:
        read_baseline(reading, name)
    codings(reading)
    return reading.choices.settled()


def _read(
    data: Data, study: Study, choices: Choices, own: str | None, *, whole: bool = False
) -> Read:
    # The file's table is let go before the rows are sorted, which takes much memory of its own.
    read = _read_in_file_order(data, study, choices, own, whole)
    return replace(read, cohorts=[cohort.canonical() for cohort in read.cohorts])


def _read_in_file_order(
    data: Data, study: Study, choices: Choices, own: str | None, whole: bool
) -> Read:
    reading = start_reading(data, study, choices, own)
    with reading.doubting():
        structure.check_other_rows(reading)
    reading.stop_at_problems()
    site_rows = _select(reading, from_file=not isinstance(data, pd.DataFrame), whole=whole)
    values, selectors = _read_values(reading), read_selectors(reading, study.selecting)
    if not reading.problems:
        check_conversions(reading)
    dropped = dropped_rows(reading, values)
    reading.stop_at_problems()
    everyone = Cohort(
        "",
        values.time,
        values.outcome == codes.EVENT,
        np.nan_to_num(values.arm).astype(int),
        tuple(values.covariates[: len(study.adjusted_for)]),
        competing=values.outcome == codes.COMPETING if study.competing_values else None,
        dropout=values.outcome == codes.DROPOUT if study.dropout_values else None,
        no_competing_events=bool(choices.mapping.no_competing_events),
        selectors=selectors,
        unadjusted=tuple(values.covariates[len(study.adjusted_for) :]),
        numbers=reading.rows.astype(np.int32),
    )
    if study.strata:
        sites = [selection.site_stratum(reading, study.site_stratum)] if study.site_stratum else []
        everyone = stratified(everyone, study.strata, sites)
    cohorts = [
        replace(
            everyone.take(np.flatnonzero(ours & ~dropped)),
            name=reading.names[index],
            notes=reading.notes(index),
            file_rows=int(reading.table.size if reading.own else site_rows[index]),
            left_out=int(site_rows[index] - ours.sum()),
            dropped=int((ours & dropped).sum()),
            coding=coding,
            measured=_measured(reading, index),
        )
        for (index, ours), coding in zip(reading.sites(), codings(reading), strict=True)
    ]
    return Read(cohorts, reading.rows[~dropped], choices.settled())


def _measured(reading: Reading, site: int) -> tuple[Covariate, ...]:
    """Return a site's numbers in the columns that have a `range`, but are not baseline ones."""
    study = reading.study
    covariates = set(map(label_key, study.baseline_columns))
    return tuple(
        Covariate(name, values[sites == site])
        for name, (values, sites) in reading.measured.items()
        if study.variable(name).range and label_key(name) not in covariates
    )


def _select(reading: Reading, *, from_file: bool, whole: bool) -> Array:
    """Narrow the rows to the analysed ones; return each site's number of rows before that."""
    with gathering(reading.problems):
        selection.select_parameter(reading)
    if not len(reading.rows):
        reading.stop_at_problems()
    with gathering(reading.problems):
        selection.select_sites(reading)
    site_rows = np.bincount(reading.site[reading.site >= 0], minlength=len(reading.names))
    with gathering(reading.problems):
        if whole:
            selection.population_columns(reading)  # settles how they are read
        else:
            selection.select_population(reading)
    if not len(reading.rows):
        reading.stop_at_problems()
    if not reading.problems:
        with reading.doubting():
            structure.check_subjects(reading, from_file=from_file)
        reading.stop_at_problems()  # advice on the cells of the wrong rows would mislead
    return site_rows


def _read_values(reading: Reading) -> Values:
    study, problems = reading.study, reading.problems
    arm = time = outcome = None
    covariates: list[Covariate] = []
    with gathering(problems):
        arm = codes.read_arms(reading)
        compared = arm != codes.NEITHER
        if problems and not compared.any():
            arm = None
        else:
            reading.keep(compared, f"in neither arm of column {study.treatment!r}")
            arm = arm[compared]
    with gathering(problems):
        time = read_follow_up(reading)
    with gathering(problems):
        outcome = codes.read_events(reading)
    for name in study.baseline_columns:
        with gathering(problems):
            covariates.append(read_baseline(reading, name))
    if problems and reading.own and sum(not reading.has(name) for name in study.columns) > 1:
        problems[-1] += " `veilsurv check --write-mapping FILE` drafts a mapping."
    if arm is None or time is None or outcome is None:
        raise DataError(*dict.fromkeys(problems))
    return Values(time, outcome, arm, covariates)
