"""A SQL operator's run and its replays, for a pipeline whose queries run on PostgreSQL."""

import json
import os
import shutil
import sys
from functools import cache
from pathlib import Path
from typing import Any

from ..sql.database import Mistake
from ..sql.query import OUTPUT, Settings, relation_of, text_of
from .engine import Columns, Input
from .postgres import Postgres


def run(settings: Settings, layouts: dict[str, Any], files: list[str], folder: str, beside: str | None) -> None:
    """`folder` is for scratch, and the types of the columns go `beside` the specifications."""
    known = {}
    for layout in layouts["inputs"]:
        if {layout["format"], layouts["format"]} != {"jsonl"} or not layout["column_types"]:
            cause = "a query on PostgreSQL reads and writes only JSON Lines whose columns are known"
            raise Mistake(f"{cause}: have it read sources that have `columns`, or other queries, and remove `format`")
        known[layout["name"]] = json.loads(layout["column_types"])["output"] | settings["types"].get(layout["name"], {})
    types, output = {"inputs": known, "output": Columns()}, os.path.join(folder, OUTPUT)
    try:
        types["output"] = _evaluate(settings, os.getcwd(), known, files, output)
    finally:
        # A query that fails is replayed too.
        if beside:
            Path(beside, "column-types").write_text(json.dumps(types))
    with open(output, "rb") as rows:
        shutil.copyfileobj(rows, sys.stdout.buffer)
    sys.stdout.flush()


def replay(settings: Settings, folder: str, column_types: str, files: list[str], output: str) -> None:
    _evaluate(settings, folder, json.loads(column_types)["inputs"], files, output)


def _evaluate(settings: Settings, folder: str, known: dict[str, Columns], files: list[str], output: str) -> Columns:
    inputs = [Input(relation_of(settings, name), known[name], file) for name, file in zip(known, files, strict=True)]
    return _server(json.dumps(settings["postgres"]), folder).evaluate(text_of(settings, folder), inputs, output)


@cache
def _server(keys: str, folder: str) -> Postgres:
    try:
        return Postgres(json.loads(keys), Path(folder))
    except Mistake as mistake:
        # The query is not to blame, so this must not pass for its failure.
        sys.exit(str(mistake))
