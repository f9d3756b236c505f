"""Opening a source as a Table. A file is known by its first bytes, since exports are often misnamed."""

import os
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from protocol.errors import DataError, InputError
from site_agent.reader import limits
from site_agent.reader.database import open_query
from site_agent.reader.frames import FrameTable, ParquetTable
from site_agent.reader.settings import ReaderSettings
from site_agent.reader.statistical import StatisticalTable, statistical_format
from site_agent.reader.table import Table

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | None"

_R_DATA = "an R data file. Export it with write.csv or arrow::write_parquet"
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx without a password, or as CSV",
    b"SQLite format 3\0": "a SQLite database. Give the query under [sql] in the settings",
    b"%PDF-": "a PDF document. Export the table as CSV",
    b"ARROW1": "an Arrow (Feather) file. Save it as Parquet",
    b"**COMPRESSED**": "a SAS CPORT file. Export it as sas7bdat, or with the XPORT engine",
    b"<?xml": "an XML document. Save the table as .xlsx or CSV",
    b"<html": "a web page. Save the table as .xlsx or CSV",
    b"<!DOCTYPE": "a web page. Save the table as .xlsx or CSV",
}


@contextmanager
def open_table(source: Source, settings: ReaderSettings, wanted: Collection[str], whose: str) -> Iterator[Table]:
    """`wanted` holds the keys of the needed columns, by which a header is told from a title."""
    if settings.sql and (source is None or isinstance(source, str | os.PathLike)):
        with open_query(settings.sql, None if source is None else Path(source)) as table:
            yield table
        return
    if source is None:
        raise InputError(f"{whose} is not given. Name a file, or give a query under [sql] in the settings.")
    if isinstance(source, str | os.PathLike):
        table = _open_file(Path(source), settings, wanted)
    else:
        import pandas as pd

        if not isinstance(source, pd.DataFrame):
            raise InputError(f"{whose} must be a pandas DataFrame or a path, not a {type(source).__name__}.")
        table = FrameTable(source, whose)
    limits.check_limit(table.origin, len(table.header), limits.MAX_COLUMNS, "columns")
    limits.check_limit(table.origin, table.size or 0, limits.MAX_ROWS, "rows")
    if not table.header:
        raise DataError(f"{table.origin} is empty. It needs a header and one row per patient.")
    yield table


def _open_file(path: Path, settings: ReaderSettings, wanted: Collection[str]) -> Table:
    try:
        if path.exists() and not path.is_file():
            raise DataError(f"{path} is a folder, a pipe or a device. Name the file that holds the data.")
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    if start.startswith(b"PAR1\x15"):
        return ParquetTable(path)
    if kind := statistical_format(start, path):
        return StatisticalTable(path, kind, settings)
    if start.startswith(b"PK\x03\x04") and _is_workbook(path):
        from site_agent.reader.workbook import SheetTable

        return SheetTable(path, settings, wanted)
    for mark, advice in _UNREADABLE.items():
        if start.startswith(mark):
            raise DataError(f"{path} is {advice}.")
    if path.suffix.lower() in (".rds", ".rda", ".rdata"):
        raise DataError(f"{path} is {_R_DATA}.")
    from site_agent.reader.delimited import DelimitedTable

    limits.check_limit(str(path), path.stat().st_size, limits.MAX_TEXT_BYTES, "bytes")
    return DelimitedTable(path, settings, wanted)


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        raise DataError(f"{path} is a damaged or incomplete workbook or archive. Copy or export it again.") from None
    if "xl/workbook.bin" in names or "content.xml" in names:
        raise DataError(f"{path} is an .xlsb or OpenDocument file. Save it as .xlsx or CSV.")
    return "[Content_Types].xml" in names
