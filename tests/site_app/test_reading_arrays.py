"""A column of numbers is kept as an array, and must read as it does cell by cell."""

import numpy as np
import pytest

from site_app.reading.cells import Cells, marked
from site_app.reading.column import Column

FLOATS = [2.5, -0.0, np.nan, 0.0, np.inf, -99.9, 2.5, -np.nan, 1e15]


@pytest.mark.parametrize(
    "values",
    [
        np.array(FLOATS),
        np.array(FLOATS, dtype=np.float32),
        np.array([3, 0, 3, -9, 10**15 - 1]),
        np.array([3, 2**53, 2**53 + 1, -(2**63)]),
        np.array([3, 7, 2**64 - 1], dtype=np.uint64),
    ],
)
@pytest.mark.parametrize("rows", [slice(None), slice(1, None, 2)])
def test_an_array_reads_as_its_cells_do(values, rows):
    codes = np.arange(len(values))

    def read(cells):
        cells = cells.take(codes[rows])
        column = Column("x", "x", cells.distinct, cells.codes, codes[rows], ["-99.9"])
        empty = marked(cells.distinct, lambda cell: cell == "")
        found = column.numbers, column.absent, column.words, column.texts, empty
        return repr(list(cells.distinct)), cells.codes, *found

    one_by_one = Cells(codes, values.tolist()).converted()
    np.testing.assert_equal(read(Cells.of_array(codes, values)), read(one_by_one))
