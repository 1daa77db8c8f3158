"""A DuckDB connection that can reach nothing but its own folder, and the quoting of what is sent to it."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import duckdb

from . import older

Connection = duckdb.DuckDBPyConnection


class Mistake(Exception):
    """Something that the user can put right. Its text has the cause and the remedy."""


def skip_frames() -> None:
    """DuckDB imports these to see whether a parameter is one of their objects, which takes longer than a question."""
    absent: Any = None
    for library in ["pandas", "numpy", "pyarrow", "polars"]:
        sys.modules.setdefault(library, absent)


def connect(folder: str, readable: Sequence[str] = ()) -> Connection:
    """Also enters the folder, so that no query or message holds a path that differs from one start to the next."""
    skip_frames()
    os.chdir(folder)
    connection = duckdb.connect(
        config={
            # With more, `first`, `list` and LIMIT could give other rows each time.
            "threads": 1,
            **({} if older.IS_INSTALLED else {"async_threads": 0}),
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            # Each replay has other rows at the same paths.
            "enable_external_file_cache": False,
            "temp_directory": "spilled",
        }
    )
    connection.execute("SET enable_progress_bar = false")
    connection.execute("SET allowed_directories = ?", [[os.getcwd()]])
    if readable:
        connection.execute("SET allowed_paths = ?", [list(readable)])
    connection.execute("SET enable_external_access = false")
    connection.execute("SET lock_configuration = true")
    return connection


def quoted(*parts: str) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in parts)


def one(connection: Connection, sql: str, *parameters: object) -> Any:
    """The first value of a query's first row."""
    return connection.execute(sql, parameters).fetchall()[0][0]


def type_named(connection: Connection, name: str) -> str:
    """A type as DuckDB spells it, which is safe to put in a statement whoever named it."""
    try:
        return str(connection.sqltype(name))
    except duckdb.Error:
        raise Mistake(f"{name!r} is no type of DuckDB's: name one such as VARCHAR, BIGINT or DECIMAL(18,2)") from None


def explained(error: Exception) -> str:
    """What a failure says on stderr."""
    if isinstance(error, duckdb.PermissionException):
        remedy = "A query reads only its inputs, each as a table. Make that file a source, and list it in `inputs`."
        return f"{error}\n{remedy}"
    return str(error)
