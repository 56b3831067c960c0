"""A first look at an export, for a steward who matches it to a study: its header and its codes.

Nothing is validated or selected, so this works on an export that the study cannot read yet.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from site_app.reading.choices import Choices
from site_app.reading.column import code_key
from site_app.reading.files.opening import Data, open_table
from site_app.reading.mapping import SiteMapping, entry
from site_app.reading.subjects import subject_file
from site_app.reading.table import Request, Table
from study_protocol.base.labels import spelling

MOST_CODES = 40  # a column with more different values is not taken to hold codes


@dataclass(frozen=True)
class Found:
    """A `code` as a mapping's `codes` would name it, how it is `shown`, and its number of rows."""

    code: str
    shown: str
    rows: int


def codes_found(data: Data, mapping: SiteMapping, columns: Sequence[str]) -> dict[str, list[Found]]:
    """Count the values in these columns of the study, over the whole file, commonest first.

    A column is left out if it is not there, or has over `MOST_CODES` values.
    """
    own = {name: mapping.own_name(name) for name in columns}
    wanted = [*dict.fromkeys(own.values())]
    files = [(data, mapping)]
    if mapping.subjects:
        layout = {key: value for key, value in mapping.subjects if key != "file"}
        subjects = subject_file(data, mapping)
        files.append((data if subjects is None else subjects, SiteMapping(**layout)))
    tables = [
        open_table(file, Request(wanted, wanted, Choices(layout, blind=False)))
        for file, layout in files
    ]
    found = {}
    for name, column in own.items():
        table = next((table for table in tables if column in table.columns), None)
        if table and len(table.columns[column].distinct) <= MOST_CODES:
            found[name] = _counted(table, column, name, mapping)
    return found


def _counted(table: Table, column: str, name: str, mapping: SiteMapping) -> list[Found]:
    cells, given = table.columns[column], entry(mapping.formats, name)
    labels = {code_key(c): spelling(t) for c, t in table.value_labels.get(column, {}).items()}
    keys = [code_key(cell) for cell in cells.distinct]
    by_labels = given.value_labels if given else None
    if by_labels is None:  # a recoding of the labels makes the reading use them
        is_recoded = labels.keys() & set(map(code_key, mapping.recoding(name)))
        by_labels = set(keys) <= {*labels, ""} and not is_recoded
    counts, spelt = Counter[str](), dict[str, str]()
    totals = np.bincount(cells.codes, minlength=len(keys)).tolist()
    for key, cell, total in zip(keys, cells.distinct, totals, strict=True):
        counts[key] += total
        spelt.setdefault(key, spelling(cell))
    return [
        Found(
            labels.get(key, spelt[key]) if by_labels else spelt[key],
            f"{spelt[key]} ({labels[key]})" if key in labels else spelt[key],
            rows,
        )
        for key, rows in counts.most_common()
    ]
