"""Replays SQL operators on one connection. Each line of stdin asks for a replay, and each line of stdout answers one."""

import json
import resource
import shutil
import sys
from typing import TypedDict

import duckdb

from . import inputs
from .database import Mistake, connect, explained
from .query import OUTPUT, ColumnTypes, Query, Settings, Views, relation_of, text_of

MOST_QUERIES = 256


class Request(TypedDict):
    """As `Request` in the sidecar."""

    sql: Settings
    folder: str
    fingerprint: str
    column_types: str
    inputs: list[str]
    output: str


class Engine:
    def __init__(self, folder: str) -> None:
        self._views = Views(connect(folder))
        self._queries: dict[tuple[str, ...], Query] = {}

    def replay(self, request: Request) -> None:
        if "postgres" in request["sql"]:
            from ..dbt import queries

            queries.replay(
                request["sql"], request["folder"], request["column_types"], request["inputs"], request["output"]
            )
            return
        types: ColumnTypes = json.loads(request["column_types"])
        for reading, subset in zip(types["inputs"], request["inputs"], strict=True):
            shutil.move(subset, inputs.file_of(reading["name"]))
        views = [self._views.show(reading, relation_of(request["sql"], reading["name"])) for reading in types["inputs"]]
        key = request["fingerprint"], request["column_types"], *views
        if key not in self._queries:
            if len(self._queries) == MOST_QUERIES:
                self._queries.clear()
            self._queries[key] = Query(self._views.connection, text_of(request["sql"], request["folder"]))
        self._queries[key].write(types["format"])
        shutil.move(OUTPUT, request["output"])


def main(arguments: list[str]) -> int:
    engine = Engine(arguments[0])
    _reply(None)
    for line in sys.stdin.buffer:
        try:
            engine.replay(json.loads(line))
        except (duckdb.FatalException, duckdb.InternalException):
            # The connection is of no further use, and the sidecar starts another.
            raise
        except (Mistake, duckdb.Error) as error:
            _reply(explained(error))
        else:
            _reply(None)
    return 0


def _reply(error: str | None) -> None:
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10
    print(json.dumps({"error": error, "peak_bytes": peak_bytes}), flush=True)
