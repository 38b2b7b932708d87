"""Parquet files and DataFrames, whose cells have types of their own."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from microreserve.data.files.columns import cell_text, series, strings
from microreserve.data.files.dates import FIRST, LAST
from microreserve.data.files.layout import Cells
from microreserve.data.files.unpack import refusing
from microreserve.data.limits import check


def read_parquet(data: bytes, name: str) -> Cells:
    """The cells of a Parquet file; its rows are numbered from 1."""
    with refusing(name, "a Parquet file", pa.ArrowException, LookupError, TypeError):
        meta = pyarrow.parquet.read_metadata(pa.BufferReader(data))
        check("rows", meta.num_rows, name)
        check("columns", meta.num_columns, name)
        stored = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        check("file_mb", max(stored, 8 * meta.num_rows * meta.num_columns) / 1e6, name)
        # Text that repeats is stored once, and is measured before it is spelt out.
        paths = [meta.schema.column(i).path for i in range(meta.num_columns)]
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), read_dictionary=paths)
        size = 0
        for batch in file.iter_batches(use_threads=False):
            batch.validate(full=True)
            size += sum(map(_spelt_out, batch.columns))
            check("file_mb", size / 1e6, name)
        # In nanoseconds, the default for Spark's 96-bit timestamps, 9999-12-31 overflows to 1816.
        file = pyarrow.parquet.ParquetFile(
            pa.BufferReader(data), page_checksum_verification=True, coerce_int96_timestamp_unit="us"
        )
        table = file.read(use_threads=False)
        table.validate(full=True)
        return read_frame(_to_pandas(table), name)


def _to_pandas(cells: pa.Table | pa.Array) -> Any:
    """Integers stay whole beside a null: as floats, long identifiers would lose digits."""
    whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return cells.to_pandas(date_as_object=False, use_threads=False, types_mapper=whole.get)


def _spelt_out(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices), min_count=0).as_py()


def read_frame(frame: pd.DataFrame, name: str) -> Cells:
    """The cells of a DataFrame, with any named index as columns; its rows are numbered from 1."""
    check("rows", len(frame), name)
    check("columns", frame.shape[1], name)
    header = [
        " ".join(filter(None, map(cell_text, key if isinstance(key, tuple) else [key])))
        for key in frame.columns
    ]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    for level, key in reversed(list(enumerate(frame.index.names))):
        if key is not None and cell_text(key) not in header:
            header.insert(0, cell_text(key))
            columns.insert(0, pd.Series(frame.index.get_level_values(level)))
    columns = [typed(column.reset_index(drop=True)) for column in columns]
    return Cells(header, columns, 1 + np.arange(len(frame)))


def typed(column: pd.Series) -> pd.Series:
    """A column with its blanks missing, and of one type if its cells are."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = _to_pandas(pa.array(column))
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        # The time on the clock. A zone has no rules for the far dates that stand for "none".
        utc = column.dt.tz_convert(None)
        near = utc.between(FIRST, LAST)
        return column.where(near).dt.tz_localize(None).where(near, utc)
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        blank = [isinstance(cell, str) and not cell_text(cell) for cell in column]
        return column.mask(np.array(blank, bool)).infer_objects()
    if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
        return series(strings(column))
    return column
