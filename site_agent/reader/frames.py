"""Typed columns: a DataFrame in memory, or a Parquet file."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from protocol.errors import DataError
from protocol.threads import read_ahead
from site_agent.reader.cells import Cells, from_values
from site_agent.reader.problems import Problems
from site_agent.reader.table import CHUNK_ROWS, Chunk, SourceTable

if TYPE_CHECKING:
    import pandas as pd


def _plain(cells: pa.Array) -> pa.Array:
    """In a type that all of Arrow's functions take."""
    if isinstance(cells.type, pa.BaseExtensionType) and pa.types.is_fixed_size_binary(cells.type.storage_type):
        return pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())
    if cells.type in (pa.string_view(), pa.binary_view(), pa.binary(), pa.large_binary()):
        with suppress(pa.ArrowException):  # bytes that are not text stay bytes
            return cells.cast(pa.string())
    if cells.type == pa.float16():
        return pa.array(cells.to_numpy(zero_copy_only=False).astype(str).astype(float))
    return cells


def series_cells(series: "pd.Series") -> Cells:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub" and series.dtype.isnative:
        return _plain(pa.array(series.to_numpy()))
    if series.dtype != object:
        try:
            cells = pa.array(series.array, from_pandas=True)
            if not isinstance(cells.type, pa.BaseExtensionType):
                return _plain(cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells)
        except (pa.ArrowException, TypeError):
            pass  # categories of mixed types, sparse columns and the like are read value by value
    return from_values([None if gap else value for value, gap in zip(series.tolist(), series.isna(), strict=True)])


class FrameTable(SourceTable):
    """Rows are counted from 1, whatever the index holds."""

    def __init__(self, frame: "pd.DataFrame", origin: str) -> None:
        self._frame, self._names = frame, frame.columns.tolist()
        self.origin, self.header, self.size = origin, [str(name) for name in self._names], len(frame)

    def chunks(self, positions: Sequence[int], problems: Problems) -> Iterator[Chunk]:
        size = len(self._frame)
        for start in range(0, size, CHUNK_ROWS):
            part = self._frame if size <= CHUNK_ROWS else self._frame.iloc[start : start + CHUNK_ROWS]
            columns = [part[self._names[at]] if part.columns.is_unique else part.iloc[:, at] for at in positions]
            yield Chunk([series_cells(column) for column in columns], np.arange(start + 1, start + 1 + len(part)))


class ParquetTable(SourceTable):
    def __init__(self, path: Path) -> None:
        import pyarrow.parquet as pq

        self._path, self.origin = path, str(path)
        try:
            with pq.ParquetFile(path) as file:
                self._schema, self.size = file.schema_arrow, file.metadata.num_rows
                groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
                parts = (group.column(at) for group in groups for at in range(group.num_columns))
                # Arrow cannot read these straight into a dictionary.
                self._delta_encoded = {part.path_in_schema for part in parts if "DELTA" in "".join(part.encodings)}
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise self._damaged(error) from None
        self.header = self._schema.names

    def _damaged(self, error: Exception) -> Exception:
        if isinstance(error, MemoryError):
            return error
        return DataError(f"{self.origin} is a damaged or incomplete Parquet file ({error}). Export it again.")

    def chunks(self, positions: Sequence[int], problems: Problems) -> Iterator[Chunk]:
        import pyarrow.parquet as pq

        names = [self.header[at] for at in positions]
        text = [self.header[at] for at in positions if self._schema.types[at] in (pa.string(), pa.large_string())]
        text = [name for name in text if name not in self._delta_encoded]
        start = 1
        try:
            # Small buffers keep memory flat even where the whole file is one row group.
            with (
                pq.ParquetFile(
                    self._path,
                    read_dictionary=text,
                    pre_buffer=False,
                    buffer_size=1 << 20,
                    page_checksum_verification=True,
                ) as file,
                closing(read_ahead(file.iter_batches(CHUNK_ROWS, columns=names, use_threads=False))) as batches,
            ):
                for batch in batches:
                    batch.validate(full=True)
                    rows = np.arange(start, start := start + len(batch))
                    yield Chunk([_plain(batch.column(name)) for name in names], rows)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise self._damaged(error) from None
