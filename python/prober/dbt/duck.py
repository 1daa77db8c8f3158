"""A dbt-duckdb project: its file is opened read-only, and its queries run where those of any SQL operator do."""

import contextlib
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb

from ..sql.database import Connection, Mistake, connect, explained, one, quoted, skip_frames
from ..sql.inputs import Reading, file_of
from ..sql.query import OUTPUT, Query, Views, columns_of, quote_odd_floats
from ..sql.syntax import single_query
from . import ties
from .engine import Columns, Input, first_line
from .profile import Keys, target_of

# Settings that change what a query gives.
TELLING = re.compile(
    "timezone|calendar|default_.*|.*null_order|integer_division|ieee_floating_point_ops", re.IGNORECASE
)


class Duck:
    def __init__(self, keys: Keys, folder: Path, scratch: Path) -> None:
        self._keys, self._folder, self._scratch = keys, folder, scratch
        self._project = folder / keys["project"]

    @cached_property
    def _target(self) -> dict[str, Any]:
        return target_of(self._keys, self._folder)

    @cached_property
    def _sandbox(self) -> Connection:
        return connect(str(self._scratch))

    @cached_property
    def _database(self) -> Connection:
        skip_frames()
        config: dict[str, Any] = {"autoinstall_known_extensions": False, "temp_directory": str(self._scratch / "spill")}
        connection = duckdb.connect(config=config | {"python_enable_replacements": False})
        connection.execute("SET enable_progress_bar = false")
        if (path := str(self._target.get("path") or ":memory:")) != ":memory:":
            name = self._target.get("database") or Path(path).stem
            self._attach(connection, path, name)
            connection.execute(f"USE {quoted(name)}")
        for other in self._target.get("attach") or []:
            # Only a model that needs one of these is the worse for its absence.
            if str(other.get("type", "duckdb")).lower() == "duckdb" and (self._project / other["path"]).is_file():
                self._attach(connection, other["path"], other.get("alias") or Path(other["path"]).stem)
        connection.execute("BEGIN TRANSACTION READ ONLY")
        return connection

    def _attach(self, connection: Connection, path: str, name: str) -> None:
        if re.match(r"\w{2,}:", path):
            sys.exit("the dbt profile's database is no local file, and Prober reads only those: build into one")
        file = self._project / os.path.expanduser(path)
        if not file.is_file():
            sys.exit(f"there is no database {file}: run `dbt build` in the project's folder")
        try:
            # ATTACH takes no parameter.
            connection.execute(f"ATTACH '{str(file).replace(chr(39), chr(39) * 2)}' AS {quoted(name)} (READ_ONLY)")
        except duckdb.Error as error:
            if "lock" not in str(error).replace(str(file), "").lower():
                sys.exit(f"cannot read the database {file}: {first_line(error)}")
            holder = re.search(r"\(PID \d+\)", str(error))
            cause = f"{file} is locked by a program that writes to it, such as dbt{f' {holder[0]}' if holder else ''}"
            sys.exit(f"{cause}: wait for that to end, or close it, and try again")

    @contextlib.contextmanager
    def _reading(self) -> Iterator[Connection]:
        connection = self._database
        # The paths in a project's SQL start from there.
        os.chdir(self._project)
        try:
            yield connection
        except duckdb.Error as error:
            connection.execute("ROLLBACK; BEGIN TRANSACTION READ ONLY")
            raise Mistake(str(error)) from None

    def remarks(self) -> list[str]:
        named = [*(self._target.get("settings") or {}), *(self._target.get("config_options") or {})]
        telling = ", ".join(filter(TELLING.fullmatch, named))
        return [f"the profile sets {telling}, and Prober's queries do not, so their rows may differ"] if telling else []

    def stored_columns(self, query: str) -> Columns:
        with self._reading() as connection:
            return columns_of(connection, single_query(connection, query))

    def is_true(self, query: str) -> bool:
        with self._reading() as connection:
            return bool(one(connection, query))

    def depends_on_ties(self, query: str) -> bool:
        with self._reading() as connection:
            return ties.matter(connection, single_query(connection, query))

    def copy(self, query: str, file: str) -> None:
        with self._reading() as connection:
            rows = f"SELECT * FROM (\n{single_query(connection, query)}\n)"
            connection.execute(f"COPY ({rows}) TO ? (FORMAT json, USE_TMP_FILE false)", [file])
        quote_odd_floats(file, self.stored_columns(query))

    def evaluate(self, query: str, inputs: Sequence[Input], output: str | None) -> Columns:
        connection = self._sandbox
        os.chdir(self._scratch)
        views, shown = Views(connection), []
        try:
            for place, (relation, columns, file) in enumerate(inputs):
                shutil.copyfile(file, file_of(str(place)))
                layout: Any = {"name": str(place), "format": "jsonl", "delimiter": None, "header_row": None}
                reading: Reading = layout | {"columns": columns, "patterns": {}}
                views.show(reading, relation)
                shown.append(relation)
            checked = Query(connection, query)
            if output:
                checked.write("jsonl")
                shutil.move(OUTPUT, output)
            return checked.columns
        except duckdb.Error as error:
            raise Mistake(explained(error)) from None
        finally:
            for relation in shown:
                connection.execute(f"DROP VIEW IF EXISTS {quoted(*relation)}")
