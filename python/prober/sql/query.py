"""One SQL operator on a connection: its inputs become views, and its rows become a file."""

import codecs
import os
import re
from typing import TypedDict

import duckdb

from . import inputs, older
from .database import Connection, Mistake, quoted
from .inputs import Reading
from .steady import steady
from .syntax import Node, Unsupported, parse, single_query, unparse

OUTPUT = "output"
WRITERS = {
    "lines": "FORMAT json",
    "jsonl": "FORMAT json",
    "json": "FORMAT json, ARRAY true",
    "csv": "FORMAT csv, HEADER true",
    "tsv": "FORMAT csv, HEADER true, DELIMITER '\t'",
    "parquet": "FORMAT parquet",
}


class Settings(TypedDict, total=False):
    """The operator's keys, as `Sql` in the sidecar has them."""

    text: str
    file: str
    types: dict[str, dict[str, str]]
    relations: dict[str, list[str]]
    postgres: dict[str, str]


class ColumnTypes(TypedDict):
    """What a run leaves for its replays, and for the SQL operators that read its output."""

    inputs: list[Reading]
    format: str
    output: dict[str, str]


def text_of(settings: Settings, folder: str) -> str:
    if "text" in settings:
        return settings["text"]
    try:
        with open(os.path.join(folder, settings["file"]), "rb") as file:
            raw = file.read()
        return raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except OSError as error:
        raise Mistake(f"cannot read {settings['file']}: {error.strerror}. Check `sql_file`") from None
    except UnicodeDecodeError:
        raise Mistake(f"{settings['file']} is not UTF-8: save it as UTF-8") from None


def relation_of(settings: Settings, dataset: str) -> tuple[str, ...]:
    parts = tuple(settings["relations"].get(dataset, [dataset]))
    if not 1 <= len(parts) <= 3 or not all(parts):
        raise Mistake(f'the relation of {dataset} is wrong: give up to three parts, as in ["shop", "main", "orders"]')
    return parts


class Views:
    """The inputs that a connection has been shown. Operators that read a dataset alike share its view."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._shown: dict[tuple[str, ...], tuple[Reading, str]] = {}

    def show(self, reading: Reading, relation: tuple[str, ...]) -> str:
        """Gives the query of the view."""
        if older.IS_INSTALLED and reading["format"] in ("lines", "jsonl", "json"):
            older.quote_long_decimals(inputs.file_of(reading["name"]), reading["columns"], reading["format"] == "json")
        key = tuple(part.lower() for part in relation)
        # A table's header may differ from one replay to the next, and so may types that are yet to be detected.
        is_settled = reading["format"] == "parquet" or (reading["columns"] and reading["format"] not in ("csv", "tsv"))
        shown, before = self._shown.get(key, (None, ""))
        rows = before if is_settled and shown == reading else inputs.rows(self.connection, reading)
        if rows == before:
            return rows
        if len(relation) == 3:
            self.connection.execute(f"ATTACH IF NOT EXISTS ':memory:' AS {quoted(relation[0])}")
        if len(relation) > 1:
            self.connection.execute(f"CREATE SCHEMA IF NOT EXISTS {quoted(*relation[:-1])}")
        self.connection.execute(f"CREATE OR REPLACE VIEW {quoted(*relation)} AS {rows}")
        self._shown[key] = reading, rows
        return rows


class Query:
    """A statement that has been checked against the views of its inputs."""

    def __init__(self, connection: Connection, text: str) -> None:
        self.connection = connection
        self.text = single_query(connection, text)
        # On the user's own text first, so that an error points into that.
        connection.sql(self.text)
        self.columns = columns_of(connection, self.text)
        self.tree: Node | None = None
        try:
            self._steady()
        except (Unsupported, duckdb.Error, LookupError, RecursionError):
            pass

    def _steady(self) -> None:
        tree = parse(self.connection, self.text)
        steady(self.connection, tree, len(self.columns))
        text = unparse(self.connection, tree)
        # Nothing is run that DuckDB has not written back faithfully.
        if parse(self.connection, text) == tree and [*columns_of(self.connection, text).items()] == [
            *self.columns.items()
        ]:
            self.text, self.tree = text, tree

    def write(self, format: str, kept_as: str | None = None) -> None:
        """Writes its rows to `OUTPUT`. With `kept_as`, they also stay in a table of that name."""
        rows = f"SELECT * FROM (\n{self.text}\n)"
        if kept_as:
            self.connection.execute(f"CREATE TEMP TABLE {quoted(kept_as)} AS {rows}")
            rows = f"SELECT * FROM {quoted(kept_as)}"
        wide = [quoted(name) for name, kind in self.columns.items() if kind in inputs.WIDE]
        if wide and format == "parquet":
            rows = rows.replace("*", f"* REPLACE ({', '.join(f'{it}::DECIMAL(38) AS {it}' for it in wide)})", 1)
        self.connection.execute(f"COPY ({rows}) TO '{OUTPUT}' ({WRITERS[format]}, USE_TMP_FILE false)")
        if "json" in WRITERS[format]:
            quote_odd_floats(OUTPUT, self.columns)


def columns_of(connection: Connection, text: str) -> dict[str, str]:
    relation = connection.sql(f"SELECT * FROM (\n{text}\n)")
    return dict(zip(relation.columns, map(str, relation.types)))


def quote_odd_floats(file: str, columns: dict[str, str]) -> None:
    """DuckDB writes NaN and Infinity bare, which is not JSON."""
    if not re.search("DOUBLE|FLOAT", " ".join(columns.values())):
        return

    def mended(found: re.Match[bytes]) -> bytes:
        return found[0] if found[0].startswith(b'"') else b'"' + found[0] + b'"'

    token = re.compile(rb'"(?:[^"\\]|\\.)*"|NaN|-?Infinity')
    with open(file, "rb") as lines, open(file + "-mended", "wb") as out:
        out.writelines(token.sub(mended, line) if b"NaN" in line or b"Infinity" in line else line for line in lines)
    os.replace(file + "-mended", file)
