"""Reading one site's data, or every site's."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from site_app.cohort import Cohort
from site_app.on_demand import pd
from site_app.reading.choices import Choices
from site_app.reading.cohorts import Read, read_cohorts, settle_whole_file, start_reading
from site_app.reading.files.opening import Data
from site_app.reading.mapping import SiteMapping, entry
from site_app.reading.selection import pooled_sites
from study_protocol.base.errors import DataError, gathering, suggest
from study_protocol.base.labels import has_control_characters, label_key, spelling
from study_protocol.base.limits import MAX_NAME, MAX_SOURCES
from study_protocol.plan.study import Study

EVERY_SITE = "*"  # in place of a site's name, for a mapping


def read_site(data: Data, study: Study, name: str, mapping: SiteMapping | None = None) -> Cohort:
    """Read one site's rows.

    If the data has the study's site column, only its own rows are taken.

    A source of a private study needs a mapping from `settle_mapping`. Each of its rows is then
    read from that row, the study and the mapping alone, and an invalid one is dropped.
    """
    return _read(data, study, name, mapping, blind=is_private_source(study, name)).cohorts[0]


def settle_mapping(
    data: Data, study: Study, name: str, mapping: SiteMapping | None = None
) -> SiteMapping:
    """Return `mapping` with every choice about reading this file fixed.

    Every check is run on the file.
    """
    return _read(data, study, name, mapping).mapping


def settle_privately(
    data: Data, study: Study, name: str, mapping: SiteMapping | None = None
) -> SiteMapping:
    """Return `mapping` with every choice fixed, as a private source's approval needs it.

    Unlike `settle_mapping` it refuses over no cell, because a refusal would tell of that row.
    """
    with _naming(name, data):
        return settle_whole_file(data, study, mapping or SiteMapping(), name)


def read_numbered(
    data: Data, study: Study, name: str, mapping: SiteMapping | None = None
) -> tuple[Cohort, frozenset[int]]:
    """Read as `read_site` does, and also return the file's numbers of the analysed rows."""
    read = _read(data, study, name, mapping, blind=is_private_source(study, name))
    return read.cohorts[0], frozenset(read.rows.tolist())


def selected_rows(
    data: Data, study: Study, name: str, mapping: SiteMapping | None = None
) -> frozenset[int]:
    """Return the file's row numbers that the study analyses at this site. They stay at the site."""
    return frozenset(_read(data, study, name, mapping).rows.tolist())


def is_private_source(study: Study, name: str) -> bool:
    """Return whether the site `name` is a source in a study under differential privacy."""
    return study.private and label_key(name) != label_key(study.target)


def _read(
    data: Data, study: Study, own: str | None, mapping: SiteMapping | None, *, blind: bool = False
) -> Read:
    with _naming(own, data):
        return read_cohorts(data, study, Choices(mapping or SiteMapping(), blind=blind), own)


def read_federation(
    data: Data | Mapping[str, Data], study: Study, mappings: Mapping[str, SiteMapping] | None = None
) -> list[Cohort]:
    """Read the target and then the sources, from one table with a site column or one for each site.

    The mapping named `EVERY_SITE` serves the sites without one of their own. One user holds all
    the rows here, so each mapping is settled as the file is read, in a private study too.
    """
    own = {name: mapping for name, mapping in (mappings or {}).items() if name != EVERY_SITE}
    common = (mappings or {}).get(EVERY_SITE)
    if not isinstance(data, Mapping):
        if study.site is None:
            raise DataError(
                "The study has no `site` key. Name the column that holds each row's site, or "
                "give one file for each site as NAME=FILE."
            )
        if not own:
            return _read(data, study, None, common).cohorts
        if not (names := sites_in(data, study, common)):
            raise DataError(
                f"No column is called {study.site!r}. Give a mapping for the whole file."
            )
        data = dict.fromkeys(names, data)
    tables = {label_key(name): table for name, table in data.items()}
    reads, problems = [], list[str]()
    for name in _site_names([spelling(name) for name in data], study, list(own)):
        with gathering(problems):
            reads.append(_read(tables[label_key(name)], study, name, entry(own, name) or common))
    if problems:
        raise DataError(*problems)
    return [_compared(read, reads[0], study) for read in reads]


def _compared(read: Read, target: Read, study: Study) -> Cohort:
    """Return the cohort, with a note if its control arm has another name than the target's."""
    formats = [each.mapping.formats.get(study.treatment) for each in (read, target)]
    ours, theirs = (written and written.implied for written in formats)
    cohort = read.cohorts[0]
    if not ours or not theirs or ours == theirs:
        return cohort
    note = f"The control arm is {ours!r} here but {theirs!r} at the target. Check that they agree."
    return replace(cohort, notes=(*cohort.notes, note))


def sites_in(data: Data, study: Study, mapping: SiteMapping | None = None) -> list[str]:
    """Return the sites that the data's site column names; none if there is no such column."""
    with _naming(None, data):
        reading = start_reading(data, study, Choices(mapping or SiteMapping(), blind=False), None)
        if not reading.has(study.site):
            return []
        column = pooled_sites(reading)
        return [name for name in dict(zip(column.keys, column.texts, strict=True)).values() if name]


def _site_names(given: list[str], study: Study, mapped: Sequence[str]) -> list[str]:
    keys = {label_key(name): name for name in given}
    if len(keys) < len(given):
        raise DataError(f"Two of the sites {given} would merge. Give them different names.")
    for name in given:
        if label_key(region := study.region_of(name)) != label_key(name):
            raise DataError(f"{name!r} is part of the region {region!r}. Give one file for that.")
    named = study.named_sites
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
        return
    except MemoryError:
        problems: Sequence[str] = [
            "There is too little memory for it. Export only the study's columns."
        ]
    except DataError as error:
        problems = error.problems
    file = "" if isinstance(data, pd.DataFrame) else str(data)[:200]
    origin = f"{site} ({file})" if site and file else site or file
    raise DataError(*(f"{origin}: {p}" if origin else p for p in problems)) from None
