"""A dbt-postgres project, whose queries run on its own server.

- Every transaction is read-only, and is rolled back. The server itself refuses a write, or a step of a sequence.
- An operator's inputs are parameters of its statement. It makes no table, and neither reads nor locks one of the user's.
"""

import contextlib
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..sql.database import Mistake, quoted
from ..sql.syntax import walk
from .engine import Columns, Input, first_line
from .profile import Keys, target_of
from .tokens import Relation, names, replaced, tokens, without_semicolon

try:
    import psycopg2
except ModuleNotFoundError:
    sys.exit(f"{sys.executable} has no module named psycopg2: install dbt-postgres or psycopg2-binary there")

CONNECTION_KEYS = ("host", "port", "user", "password", "dbname", "sslmode", "sslcert", "sslkey", "sslrootcert")
OTHER_NAMES = {"pass": "password", "database": "dbname"}
# A word after a table is its alias, unless it is one of these.
CLAUSES = frozenset(
    ["cross", "except", "fetch", "for", "full", "group", "having", "inner", "intersect", "join", "left", "limit"]
    + ["natural", "offset", "on", "order", "right", "tablesample", "union", "using", "where", "window"]
)
SETTINGS = {"extra_float_digits": "3", "standard_conforming_strings": "on", "lock_timeout": "30s"}
# The planner takes each input for 100 rows, and would join large ones in quadratic time.
FOR_INPUTS = {"enable_nestloop": "off", "jit": "off"}
ROW = "__prober_row"


class Postgres:
    def __init__(self, keys: Keys, folder: Path) -> None:
        target = {OTHER_NAMES.get(key, key): value for key, value in target_of(keys, folder).items()}
        given = {key: str(target[key]) for key in CONNECTION_KEYS if target.get(key) not in (None, "")}
        try:
            timeout = target.get("connect_timeout", 10)
            self._connection = psycopg2.connect(**given, connect_timeout=timeout, application_name="prober")
        except psycopg2.Error as error:
            sys.exit(f"cannot reach PostgreSQL, so try `dbt debug`: {first_line(error)}")
        self._connection.set_client_encoding("UTF8")
        self._connection.set_session(isolation_level="REPEATABLE READ", readonly=True)
        self._settings = SETTINGS | {key: str(target[key]) for key in ("role", "search_path") if target.get(key)}
        if self._connection.server_version >= 140000:
            # Or a replay that is killed would leave its query running.
            self._settings["client_connection_check_interval"] = "1s"
        self._statements: dict[str, tuple[str, Columns]] = {}

    @contextlib.contextmanager
    def _cursor(self, settings: dict[str, str], *, is_last: bool) -> Iterator[Any]:
        try:
            with self._connection.cursor() as cursor:
                settings = self._settings | settings
                setting = "SELECT set_config(name, value, true) FROM unnest(%s, %s) AS settings(name, value)"
                cursor.execute(setting, [list(settings), list(settings.values())])
                yield cursor
        except (psycopg2.OperationalError, psycopg2.InterfaceError) as error:
            # The query is not to blame, so this must not pass for its failure.
            sys.exit(f"PostgreSQL broke off, so try again: {first_line(error)}")
        except psycopg2.Error as error:
            is_last = True
            raise Mistake(error.diag.message_primary or first_line(error)) from None
        finally:
            if is_last and not self._connection.closed:
                self._connection.rollback()

    def remarks(self) -> list[str]:
        return []

    def stored_columns(self, query: str) -> Columns:
        with self._cursor({}, is_last=False) as cursor:
            return _columns(cursor, _escaped(_single(query)), [])

    def is_true(self, query: str) -> bool:
        with self._cursor({}, is_last=False) as cursor:
            cursor.execute(_single(query))
            return bool(cursor.fetchone()[0])

    def depends_on_ties(self, query: str) -> bool:
        # There is no parser at hand with which to rewrite it.
        return False

    def copy(self, query: str, file: str) -> None:
        columns = self.stored_columns(query)
        with self._cursor({}, is_last=False), self._connection.cursor("rows") as cursor:
            cursor.execute(_as_json(_escaped(_single(query)), columns) % ())
            _write(cursor, file)

    def evaluate(self, query: str, inputs: Sequence[Input], output: str | None) -> Columns:
        with self._cursor(FOR_INPUTS, is_last=True) as cursor:
            key = json.dumps([query, [(it.relation, it.columns) for it in inputs]])
            if key not in self._statements:
                self._statements[key] = _prepared(cursor, query, inputs)
            statement, columns = self._statements[key]
            if output:
                cursor.execute(_as_json(statement, columns), [_as_array(it.file) for it in inputs])
                _write(cursor, output)
            return columns


def _single(query: str) -> str:
    """A second statement could end the read-only transaction."""
    query = without_semicolon(query)
    if any(token.text == ";" for token in tokens(query)):
        raise Mistake("the SQL has several statements: write one SELECT, and use WITH for its steps")
    return query


def _escaped(text: str) -> str:
    return text.replace("%", "%%")


def _prepared(cursor: Any, query: str, inputs: Sequence[Input]) -> tuple[str, Columns]:
    """The statement, which has a parameter for each input, and its columns."""
    tables = {it.relation: f"__prober_{at}" if it.relation[1:] else it.relation[0] for at, it in enumerate(inputs)}
    steps = []
    for relation, columns, _ in inputs:
        # The server spells each type, so whatever was named is safe to put in the statement.
        cursor.execute("SELECT format_type(it::regtype, -1) FROM unnest(%s) AS it", [list(columns.values())])
        listed = _escaped(", ".join(f"{quoted(name)} {kind}" for name, (kind,) in zip(columns, cursor)))
        rows = f"SELECT * FROM json_to_recordset(%s) AS given({listed})"
        steps.append(f"{_escaped(quoted(tables[relation]))} AS MATERIALIZED ({rows})")
    statement = f"WITH {', '.join(steps)} SELECT * FROM (\n{_escaped(_redirected(_single(query), tables))}\n) AS {ROW}"
    empty = ["[]"] * len(inputs)
    cursor.execute(f"EXPLAIN (FORMAT JSON) {statement}", empty)
    if table := next((step["Relation Name"] for step in walk(cursor.fetchone()[0]) if "Relation Name" in step), None):
        raise Mistake(f"the query reads the table {table}, which is none of its inputs")
    return statement, _columns(cursor, statement, empty)


def _redirected(query: str, tables: dict[Relation, str]) -> str:
    """The query with another name for each of these tables. They keep their own as aliases."""
    edits = []
    for name in names(query):
        values, start, following = name.values, name.parts[0].start, name.after[0]
        if len(values) > 2 and values[:-1] in tables:
            edits.append((start, name.parts[-2].end, quoted(values[-2])))
        elif len(values) > 1 and values in tables and following.text == ".":
            edits.append((start, name.parts[-1].end, quoted(values[-1])))
        elif len(values) > 1 and values in tables and following.text != "(":
            has_alias = (following.is_name and following.keyword not in CLAUSES) or name.before.keyword == "table"
            alias = "" if has_alias else f" AS {quoted(values[-1])}"
            edits.append((start, name.parts[-1].end, quoted(tables[values]) + alias))
    return replaced(query, edits)


def _columns(cursor: Any, statement: str, parameters: list[str]) -> Columns:
    limited = f"SELECT * FROM (\n{statement}\n) AS {ROW} LIMIT 0"
    # psycopg2 undoes the escapes only if there are parameters.
    cursor.execute(*((limited, parameters) if parameters else (limited % (),)))
    described, columns = cursor.description, Columns()
    cursor.execute("SELECT format_type(it, -1) FROM unnest(%s::oid[]) AS it", [[it.type_code for it in described]])
    for place, (column, (kind,)) in enumerate(zip(described, cursor), 1):
        columns[f"column{place}" if column.name in columns else column.name] = kind
    return columns


def _as_json(statement: str, columns: Columns) -> str:
    listed = _escaped(", ".join(map(quoted, columns)))
    return f"SELECT row_to_json({ROW})::text FROM (\n{statement}\n) AS {ROW}({listed})"


def _as_array(file: str) -> str:
    with open(file, encoding="utf-8", newline="\n") as lines:
        return "[" + ",".join(filter(str.strip, lines)) + "]"


def _write(rows: Iterator[tuple[str]], file: str) -> None:
    with open(file, "w", encoding="utf-8") as lines:
        # A value of the type `json` keeps the line breaks that it was written with.
        lines.writelines(row.replace("\n", " ").replace("\r", " ") + "\n" for (row,) in rows)
