"""pandas frames and Parquet files."""

from typing import IO, Any

import numpy as np

from site_app.on_demand import pd
from site_app.reading.cells import Cell, Cells, as_cell
from site_app.reading.table import Request, Table, check_rows, check_size, from_columns, locate
from study_protocol.base.errors import DataError


def _holds_lists(name: str) -> DataError:
    return DataError(f"Column {name!r} holds lists; give one value for each row.")


def read_frame(frame: "pd.DataFrame", request: Request) -> Table:
    """Read the requested columns of a DataFrame."""
    check_rows(len(frame))
    header, columns = list(frame.columns), {}
    for name, at in locate(header, request.wanted).items():
        series = frame.iloc[:, at]
        if series.dtype == object:
            if any(issubclass(k, list | dict | set | np.ndarray) for k in set(map(type, series))):
                raise _holds_lists(name)
            columns[name] = Cells.of(map(as_cell, series))
        elif isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiu":
            columns[name] = Cells.of_array(np.arange(len(series)), series.to_numpy())
        else:
            codes, distinct = pd.factorize(series, use_na_sentinel=False)
            columns[name] = Cells(codes, distinct.tolist()).converted()
    return from_columns(columns, header, len(frame))


def read_parquet(file: IO[bytes], request: Request) -> Table:
    """Read the requested columns of a Parquet file."""
    import pyarrow
    from pyarrow import parquet

    described = parquet.ParquetFile(file)
    metadata, header = described.metadata, described.schema_arrow.names
    check_rows(metadata.num_rows)
    found = locate(header, request.wanted)
    names = sorted({header[at] for at in found.values()})
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(at) for group in groups for at in range(group.num_columns))
    check_size(sum(c.total_uncompressed_size for c in chunks if c.path_in_schema in names))
    # As dictionaries, a long text that every row repeats is unpacked once.
    reader, columns = parquet.ParquetFile(file, read_dictionary=names), {}
    for name, at in found.items():
        column = reader.read([header[at]], use_threads=False)[header[at]]
        if pyarrow.types.is_nested(column.type):
            raise _holds_lists(name)
        if pyarrow.types.is_floating(column.type):
            columns[name] = _floats(column)
            del column
            pyarrow.default_memory_pool().release_unused()  # numpy cannot reuse it
            continue
        if pyarrow.types.is_null(column.type):
            column = column.cast(pyarrow.string())
        coded = column.dictionary_encode().unify_dictionaries().combine_chunks()
        values = coded.dictionary
        codes = coded.indices.cast(pyarrow.int32()).fill_null(len(values)).to_numpy()
        columns[name] = Cells(codes, [*_listed(values), None]).converted()
    return from_columns(columns, header, metadata.num_rows)


def _floats(column: Any) -> Cells:
    """Convert a column of floats, with the empty cell last as in a column of any other type."""
    if not column.null_count:
        return Cells.of_array(np.arange(len(column), dtype=np.int32), column.to_numpy())
    values, filled = column.drop_null().to_numpy(), column.is_valid().to_numpy()
    codes = np.where(filled, np.cumsum(filled) - 1, len(values))
    return Cells.of_array(codes, np.append(values, np.nan))


def _listed(values: Any) -> list[Any]:
    try:
        return list(values.to_pylist())
    except (OverflowError, ValueError):
        return list(map(_scalar, values))


def _scalar(value: Any) -> Cell:
    try:
        return as_cell(value.as_py())
    except (OverflowError, ValueError):  # such as a date past the year 9999
        return "\ufffd"
