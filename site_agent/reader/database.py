"""A query that the site itself configured, run read-only on SQLite or PostgreSQL. No part of it comes from outside."""

import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from protocol.errors import DataError, InputError
from site_agent.reader.cells import from_values
from site_agent.reader.problems import Problems
from site_agent.reader.settings import SqlSettings
from site_agent.reader.table import Chunk, Table

_FETCH_ROWS = 20_000
_CONNECT_SECONDS = 15
_READING = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE)


class QueryTable(Table):
    def __init__(self, origin: str, execute: Callable[[], Any]) -> None:
        self.origin, self._execute = origin, execute
        self._cursor, self._fresh = execute(), True
        if not self._cursor.description:
            raise DataError(f"{origin} gives no columns. Write one SELECT under [sql].")
        self.header = [column[0] for column in self._cursor.description]

    def chunks(self, positions: Sequence[int], problems: Problems) -> Iterator[Chunk]:
        if not self._fresh:
            self._cursor = self._execute()
        self._fresh, start = False, 1
        while rows := self._cursor.fetchmany(_FETCH_ROWS):
            columns = [from_values([row[at] for row in rows]) for at in positions]
            yield Chunk(columns, np.arange(start, start + len(rows)))
            start += len(rows)


def open_query(sql: SqlSettings, file: Path | None) -> AbstractContextManager[Table]:
    """`file` is a data file named beside the settings, which can only be the SQLite database."""
    if file is not None and (sql.postgres or (sql.sqlite and sql.sqlite.resolve() != file.resolve())):
        raise InputError(f"Both {file} and a database under [sql] in the settings are given. Keep one.")
    if sql.postgres:
        return _postgres(sql, sql.postgres)
    path = sql.sqlite or file
    if path is None:
        raise InputError("The settings give a query but no database. Add `sqlite` or `postgres` under [sql].")
    return _sqlite(sql, path)


@contextmanager
def _sqlite(sql: SqlSettings, path: Path) -> Iterator[Table]:
    origin, deadline = f"The query on {path}", time.monotonic() + sql.timeout
    if not path.is_file():
        raise DataError(f"There is no SQLite file {path}. Correct `sqlite` under [sql] in the settings.")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as connection:
            # Read-only mode alone would still let ATTACH and VACUUM INTO create files.
            connection.set_authorizer(lambda act, *_: sqlite3.SQLITE_OK if act in _READING else sqlite3.SQLITE_DENY)
            connection.set_progress_handler(lambda: time.monotonic() > deadline, 100_000)
            yield QueryTable(origin, lambda: connection.execute(sql.query))
    except (sqlite3.Error, sqlite3.Warning) as error:
        if time.monotonic() > deadline:
            raise DataError(f"{origin} took over {sql.timeout:g} seconds. Raise `timeout` under [sql].") from None
        raise DataError(f"{origin} failed: {error}. It must be one SELECT; correct it under [sql].") from None


@contextmanager
def _postgres(sql: SqlSettings, address: str) -> Iterator[Table]:
    try:
        import psycopg
        from psycopg.conninfo import conninfo_to_dict
    except ImportError:
        raise InputError("Reading from PostgreSQL needs a driver: pip install 'fedcausal[postgres]'") from None
    try:
        options: dict[str, Any] = {"connect_timeout": _CONNECT_SECONDS, "client_encoding": "utf8"}
        options |= conninfo_to_dict(address)
    except psycopg.Error:
        # The driver's message would quote the string, password and all.
        raise InputError('`postgres` under [sql] is not like "host=HOST dbname=NAME user=USER".') from None
    try:
        connection = psycopg.connect(**options)
    except psycopg.Error as error:
        raise DataError(f"Cannot connect to PostgreSQL: {_first_line(error)}. Check `postgres` under [sql].") from None
    try:
        # A named cursor keeps the rows on the server until they are asked for, and takes nothing but a query.
        connection.read_only = True
        with connection, connection.cursor(name="fedcausal") as cursor:
            connection.execute(
                "SELECT set_config('statement_timeout', %s, true), set_config('extra_float_digits', '3', true)",
                [str(max(1, round(sql.timeout * 1000)))],
            )
            yield QueryTable("The query on PostgreSQL", lambda: cursor.execute(sql.query.strip().rstrip(";").encode()))
    except psycopg.errors.QueryCanceled:
        raise DataError(f"The query on PostgreSQL took over {sql.timeout:g} seconds. Raise `timeout`.") from None
    except psycopg.Error as error:
        raise DataError(
            f"The query on PostgreSQL failed: {_first_line(error)}. It must be one SELECT; correct it under [sql]."
        ) from None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
