"""Which rows belong to the analysis: one parameter, the study's sites, its population."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from site_app.cohort import Covariate
from site_app.reading.advice import either, recode
from site_app.reading.codes import coded_column
from site_app.reading.column import Column, code_key
from site_app.reading.mapping import entry, toml_key
from site_app.reading.reading import NO_SITE, OTHER_SITE, Reading
from site_app.reading.selectors import in_range, read_range, read_selectors
from study_protocol.base.errors import DataError, counted, suggest
from study_protocol.base.labels import has_control_characters
from study_protocol.base.limits import MAX_NAME, MAX_SOURCES
from study_protocol.base.records import Array
from study_protocol.plan.columns import PARAMETER_COLUMN
from study_protocol.plan.populations import codes_in


def select_parameter(reading: Reading) -> None:
    """Keep the rows of the study's parameter in an ADaM file."""
    parameter = reading.study.parameter
    if parameter is None and not reading.has(PARAMETER_COLUMN):
        return
    column = reading.column(PARAMETER_COLUMN, general=False)
    if parameter is None:
        if len(set(column.keys) - {""}) > 1:
            reading.doubt(
                f"Column {column.name!r} holds several parameters: {column.listing()}. "
                + either(
                    reading,
                    site="The study names no `parameter`, so export its endpoint alone.",
                    study="Choose one with `parameter` in the study.",
                )
            )
        return
    column = reading.labelled(column, [parameter])
    chosen = column.among([parameter])[column.codes]
    if not chosen.any():
        reading.doubt(
            f"`parameter` is {parameter!r}, which matches 0 rows of column {column.name!r}; "
            f"it holds {column.listing()}.{suggest(parameter, column.texts[:1000])}"
            + either(reading, site=f" {recode(PARAMETER_COLUMN, [('', [parameter])])}", study="")
        )
    if not chosen.all():
        reading.note_file(f"Left out {counted((~chosen).sum())} of other parameters.")
    reading.keep(chosen)


def settle_selecting_columns(reading: Reading) -> None:
    """Fix how each column that selects rows is read, and select none."""
    study = reading.study
    if study.parameter is not None:
        reading.labelled(reading.column(PARAMETER_COLUMN, general=False), [study.parameter])
    if reading.has(study.site):
        site_column(reading)
    population_columns(reading)
    read_selectors(reading, reading.agreed.selecting)


def population_columns(reading: Reading) -> dict[str, Column]:
    """Return the columns that `where` names."""
    where = reading.study.where or {}
    return {
        name: read_range(reading, name)[0]
        if isinstance(condition, dict)
        else coded_column(reading, name, condition)
        for name, condition in where.items()
    }


def select_population(reading: Reading) -> None:
    """Keep the rows that `where` allows."""
    where, columns = reading.study.where or {}, population_columns(reading)
    chosen = np.ones(len(reading.rows), dtype=bool)
    for name, column in columns.items():
        condition, codes = where[name], codes_in(where[name])
        if isinstance(condition, dict):
            rows = in_range(reading.measured[name][0], condition)
        else:
            rows = column.among(condition)[column.codes]
        if not rows.any():
            reading.doubt(
                f"`where` keeps 0 rows of column {column.name!r}; it holds {column.listing()}."
                f"{suggest(codes[0], column.texts[:1000]) if codes else ''}"
                + either(reading, site=f" {_advice_on_condition(name, codes)}", study="")
            )
        else:
            _check_listed(reading, column, codes, "where", codes)
            _check_emptied(reading, column, rows)
        chosen &= rows
    if len(where) > 1 and not chosen.any():
        reading.doubt("No row meets all of `where` at once. Check its columns and values.")
    elif len(where) > 1 and not reading.problems and not chosen[reading.site == 0].any():
        reading.doubt(
            f"No row of {reading.names[0]!r} meets all of `where` at once. Check its columns and "
            "values."
        )
    reading.keep(chosen, f"that `where` does not select (in {', '.join(map(repr, where))})")


def _advice_on_condition(name: str, codes: Sequence[str]) -> str:
    """Advise a site on a column in which `where` keeps no row, by `codes` or else by a range."""
    if codes:
        return recode(name, [("the rows that count", codes)])
    return f"If it is in another unit, give scale.{toml_key(name)} in the mapping."


def _check_emptied(reading: Reading, column: Column, rows: Array) -> None:
    """Speak up if `where` keeps none of a site's rows, as that site may spell a flag
    its own way.
    """
    for index, ours in reading.sites():
        if ours.any() and not rows[ours].any():
            said = (
                f"`where` keeps 0 rows of the {'source' if index else 'target'} "
                f"{reading.names[index]!r}, where column {column.name!r} holds "
                f"{column.listing(ours)}. If one of those is meant too, list it in `where`."
            )
            (reading.note_file if index else reading.doubt)(said)


def _check_listed(
    reading: Reading, column: Column, values: Sequence[str], key: str, listed: Sequence[str]
) -> None:
    """Note each listed value that matches no row, together with any near miss."""
    unlisted = [column.texts[at] for at in np.flatnonzero(~column.among(listed))[:1000]]
    for value in values:
        if not column.among([value]).any():
            reading.note_file(
                f"`{key}` lists {value!r}, which matches 0 rows of column {column.name!r}."
                f"{suggest(value, unlisted)}"
            )


def site_column(reading: Reading) -> Column:
    """Return the site column as the file has it, before any region pools it."""
    study = reading.study
    listed = [value for values in (study.regions or {}).values() for value in values]
    named = [*study.named_sites, *filter(None, [reading.own]), *listed]
    return reading.labelled(reading.column(str(study.site), general=False), named)


def site_stratum(reading: Reading, name: str) -> Covariate:
    """Return the site column as a stratum within regions.

    A region of one site needs no such column.
    """
    pooled = entry(reading.study.regions or {}, reading.own or "") or ()
    if reading.own and len(pooled) < 2 and not reading.has(name):
        return Covariate(name, np.zeros(len(reading.rows)), (code_key([*pooled, reading.own][0]),))
    column = site_column(reading)
    labels, positions = np.unique(column.keys, return_inverse=True)
    return Covariate(name, positions[column.codes].astype(float), tuple(labels.tolist()))


def pooled_sites(reading: Reading) -> Column:
    """Return the site column with each value that a region lists replaced by that region's name."""
    column, regions = site_column(reading), reading.study.regions
    if not regions:
        return column
    listed = [value for values in regions.values() for value in values]
    for name, values in regions.items():
        if reading.own is None or code_key(name) == code_key(reading.own):
            _check_listed(reading, column, values, f"regions.{name}", listed)
    region = {code_key(value): name for name, values in regions.items() for value in values}
    cells = [region.get(key, text) for key, text in zip(column.keys, column.texts, strict=True)]
    return replace(
        column, cells=[*cells], missing_codes=(), recoding={}, labels={}, by_labels=False
    )


def select_sites(reading: Reading) -> None:
    """Name the sites, give each row its site, and leave out those of sites that take no part."""
    if reading.own is not None and not reading.has(reading.study.site):
        return
    column, named = pooled_sites(reading), reading.names
    spellings: dict[str, list[str]] = {}
    for text, _ in sorted(column.counts().items(), key=lambda pair: (-pair[1], pair[0])):
        spellings.setdefault(code_key(text), []).append(text)
    spellings.pop("", None)
    keys = [code_key(name) for name in named]
    if reading.own is None and reading.study.sources is None:
        if len(spellings) > MAX_SOURCES + 1:
            raise DataError(
                f"Column {column.name!r} names {len(spellings):,} sites and the limit is "
                f"{MAX_SOURCES} sources. Pool them with `regions`, or choose some with `sources`."
            )
        others = sorted(set(spellings) - set(keys))
        reading.names, keys = [*named, *(spellings[key][0] for key in others)], keys + others
    for name, key in zip(reading.names, keys, strict=True):
        with reading.doubting():
            _check_site(reading, column, name, spellings.get(key, []))
    position = {"": NO_SITE} | {key: at for at, key in enumerate(keys)}
    by_cell = np.array([position.get(key, OTHER_SITE) for key in column.keys], dtype=int)
    reading.site = by_cell[column.codes]
    if reading.own and (others_rows := (reading.site == OTHER_SITE).sum()):
        reading.note_file(f"Left out {counted(others_rows)} of other sites.")
    reading.keep(reading.site != OTHER_SITE)


def _check_site(reading: Reading, column: Column, name: str, spellings: Sequence[str]) -> None:
    if not spellings:
        parameter, pooled = reading.study.parameter, entry(reading.study.regions or {}, name)
        own = recode(column.role, [("this site", pooled or [name])])
        among = f" with the `parameter` {parameter!r}" if parameter else ""
        raise DataError(
            f"The site {name!r} matches 0 rows of column {column.name!r}{among}, which holds "
            f"{column.listing()}.{suggest(name, column.texts[:1000])}"
            + either(reading, site=f" {own}", study="")
        )
    cells = column.among([name])
    if (
        len({text.casefold() for text in spellings}) > 1
        and np.isfinite(column.numbers[cells]).all()
    ):
        raise DataError(
            f"Column {column.name!r} has the sites {column.listing(cells[column.codes])}, which "
            "would merge. Spell one site one way, and give different sites different numbers."
        )
    if len(name) > MAX_NAME or has_control_characters(name):
        where = column.describe(cells[column.codes])
        raise DataError(f"{where} with a garbled or overlong site name. Correct it.")
