"""Runs a SQL operator once, as the command of its sidecar."""

import json
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import duckdb

from . import afterwork, inputs, specification
from .database import Connection, Mistake, connect, explained
from .inputs import Reading
from .query import OUTPUT, ColumnTypes, Query, Settings, Views, relation_of, text_of

RESULT = "__prober_result"


def main(arguments: list[str]) -> int:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    spec = os.environ.get("PROBER_SPEC", os.devnull)
    # The sidecar removes the folder of the specifications, even if this process is killed.
    beside = None if spec == os.devnull else os.path.dirname(spec)
    with tempfile.TemporaryDirectory(dir=beside) as folder:
        settings, layouts = json.loads(arguments[0]), json.loads(os.environ["PROBER_SQL_LAYOUTS"])

        def work() -> Callable[[], None]:
            try:
                return _run(settings, layouts, folder, beside)
            except (Mistake, duckdb.Error, OSError) as error:
                sys.exit(explained(error))

        return afterwork.run(work)


def _run(settings: Settings, layouts: dict[str, Any], folder: str, beside: str | None) -> Callable[[], None]:
    """Writes the query's rows, and gives what writes their specification."""
    if "postgres" in settings:
        from ..dbt import queries

        queries.run(settings, layouts, [_bring(layout, folder) for layout in layouts["inputs"]], folder, beside)
        return lambda: None
    text = text_of(settings, ".")
    relations = {layout["name"]: relation_of(settings, layout["name"]) for layout in layouts["inputs"]}
    if len({tuple(map(str.lower, relation)) for relation in relations.values()}) < len(relations):
        raise Mistake("two inputs have the same name in SQL, which ignores case: rename one, or set `relations`")
    connection = connect(folder, [_bring(layout, folder) for layout in layouts["inputs"]])
    views, readings = Views(connection), [_reading(connection, settings, layout) for layout in layouts["inputs"]]
    types: ColumnTypes = {"inputs": readings, "format": layouts["format"], "output": {}}
    try:
        for reading in readings:
            views.show(reading, relations[reading["name"]])
        query = _checked(connection, text, readings)
        types["output"] = query.columns
    finally:
        # A query that fails is replayed too.
        if beside:
            with open(os.path.join(beside, "column-types"), "w", encoding="utf-8") as file:
                json.dump(types, file)
    query.write(layouts["format"], kept_as=RESULT)
    with open(OUTPUT, "rb") as rows:
        shutil.copyfileobj(rows, sys.stdout.buffer)
    sys.stdout.flush()
    return lambda: specification.write(query, RESULT, relations, os.environ["PROBER_SPEC"]) if beside else None


def _bring(layout: dict[str, Any], folder: str) -> str:
    """Puts an input in the folder, and gives the file that holds it."""
    path, place = os.environ.get(layout["variable"]), os.path.join(folder, inputs.file_of(layout["name"]))
    if path and os.path.isfile(path):
        os.symlink(os.path.realpath(path), place)
    else:
        with open(path or sys.stdin.fileno(), "rb") as stream, open(place, "wb") as copy:
            shutil.copyfileobj(stream, copy)
    return os.path.realpath(place)


def _reading(connection: Connection, settings: Settings, layout: dict[str, Any]) -> Reading:
    reading: Reading = {
        "name": layout["name"],
        "format": layout["format"],
        "delimiter": layout["delimiter"],
        "header_row": layout["header_row"],
        "columns": json.loads(layout["column_types"])["output"] if layout["column_types"] else {},
        "patterns": {},
    }
    return inputs.detect(connection, reading, settings["types"].get(layout["name"], {}))


def _checked(connection: Connection, text: str, readings: list[Reading]) -> Query:
    try:
        return Query(connection, text)
    except duckdb.CatalogException as error:
        if "Table with name" not in str(error):
            raise
        names = ", ".join(reading["name"] for reading in readings)
        raise Mistake(f"{error}\nA query's tables are its `inputs`, and this one has: {names}") from None
    except duckdb.BinderException as error:
        empty = [it["name"] for it in readings if not it["columns"] and it["format"] in ("lines", "jsonl", "json")]
        if not empty:
            raise
        raise Mistake(f"{error}\n{empty[0]} has no records to show its columns: name them in `types`") from None
