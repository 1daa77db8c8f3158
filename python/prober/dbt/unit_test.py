"""An answer as a dbt unit test.

dbt can replace only what a model reads directly. So the pipeline is run on the answer's source rows, and the test gives the
model the rows that then reach it, and expects those that it then makes.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..sql.database import Mistake
from ..sql.query import relation_of, text_of
from . import clock
from .engine import Columns, Engine, Input
from .fixtures import fixture, quoted_text
from .manifest import Manifest, Node
from .profile import project_setting

HEADING = """\
# Each test expects what its model makes of these rows today. Put the right rows under `expect`, and it fails until the
# model is mended.
unit_tests:
"""
MOST_CITED = 20


class Rows(NamedTuple):
    columns: Columns
    file: Path


class Trial:
    """The pipeline, run on one set of source rows."""

    def __init__(self, request: dict[str, Any], rows: list[dict[str, Any]], engine: Engine, scratch: Path) -> None:
        self._request, self._rows, self._engine, self._scratch = request, rows, engine, scratch
        self._made: dict[str, Rows] = {}

    def rows_of(self, dataset: str) -> Rows:
        if dataset not in self._made:
            self._made[dataset] = self._make(dataset, self._scratch / f"{dataset}.jsonl")
        return self._made[dataset]

    def _make(self, dataset: str, file: Path) -> Rows:
        if columns := self._request["sources"].get(dataset):
            own = sorted((row["position"], row["text"]) for row in self._rows if row["dataset"] == dataset)
            file.write_text("".join(f"{text}\n" for _, text in own), encoding="utf-8")
            return Rows(columns, file)
        if (query := self._request["queries"].get(dataset)) is None:
            raise Mistake(f"`{dataset}` is nothing that `prober init --dbt` wrote: use --repro")
        given = {name: self.rows_of(name) for name in query["inputs"]}
        inputs = [Input(relation_of(query["sql"], name), it.columns, str(it.file)) for name, it in given.items()]
        return Rows(self._engine.evaluate(text_of(query["sql"], self._request["folder"]), inputs, str(file)), file)


def write(request: dict[str, Any], project: Path, engine: Engine, scratch: Path) -> dict[str, Any]:
    manifest, request = Manifest(project), request | {"folder": str(Path.cwd())}
    warnings, tests = dict.fromkeys(_misplaced(Path(request["file"]), project)), dict[str, str]()
    for case in request["cases"]:
        model = _model(manifest, case["dataset"], request["queries"])
        stem = f"prober_{case['dataset']}_{case['position']}".replace("-", "_")
        name = next(it for it in [stem, *(f"{stem}_set_{at}" for at in range(2, len(tests) + 2))] if it not in tests)
        trial = Trial(request, case["rows"], engine, scratch)
        tests[name] = _comment(case) + _test(name, model, manifest, trial, request)
        sql, columns = request["queries"][model.name]["sql"].get("text", ""), trial.rows_of(model.name).columns
        warnings |= dict.fromkeys(f"{model.name} {it}" for it in _obstacles(model, sql, columns, manifest))
    return {"yaml": HEADING + "\n".join(tests.values()), "tests": list(tests), "warnings": list(warnings)}


def _obstacles(model: Node, sql: str, columns: Columns, manifest: Manifest) -> Iterator[str]:
    """Why dbt may not pass a test of the model that is right."""
    if clock.MARK in sql:
        yield "reads the clock: remove from `expect` the columns that depend on it"
    if manifest.asks_for_columns(model):
        cause = "asks the database for a table's columns, and in a unit test dbt finds none for an input"
        yield f"{cause}: if the test fails to run, give that macro's result under `overrides`"
    if "bytea" in columns.values():
        yield "has a bytea column, and dbt takes any two such values to differ: test a model that reads it instead"


def _misplaced(file: Path, project: Path) -> list[str]:
    folders = project_setting(project, "model-paths") or ["models"]
    if file.suffix in (".yml", ".yaml") and any(
        file.resolve().is_relative_to((project / it).resolve()) for it in folders
    ):
        return []
    return [f"dbt finds unit tests only in .yml files under the project's {folders[0]}/: move it there"]


def _model(manifest: Manifest, dataset: str, queries: dict[str, Any]) -> Node:
    """The dataset's own model, or the one that it tests."""
    node = next((it for it in manifest.nodes.values() if it.name == dataset), None)
    if node is None:
        raise Mistake(f"the dbt project has nothing named {dataset}: keep the names that `prober init --dbt` gave")
    tested = [it for it in [node.fields.get("attached_node")] if it] or node.parents
    for it in map(manifest.nodes.get, tested if node.kind == "test" else [node.id]):
        if it and it.kind == "model" and it.name in queries:
            if (package := it.fields["package_name"]) != manifest.metadata.get("project_name"):
                cause = f"{it.name} is of the package {package}, and dbt has unit tests only for your own models"
                raise Mistake(f"{cause}: use --repro for its rows")
            return it
    cause = f"dbt has unit tests only for SQL models, and no such model is run to make or fail {dataset}"
    raise Mistake(f"{cause}: use --repro for its rows")


def _comment(case: dict[str, Any]) -> str:
    lines = [f"The source rows behind {case['dataset']}:{case['position']}:"]
    lines += [f"  {row['dataset']}:{row['position']} {row['text']}" for row in case["rows"][:MOST_CITED]]
    lines += [f"  and {len(case['rows']) - MOST_CITED} more"] * (len(case["rows"]) > MOST_CITED)
    # YAML ends a comment at some characters that JSON leaves as they are.
    return "".join(f"  # {''.join(it if it.isprintable() else '?' for it in line)}\n" for line in lines)


def _test(name: str, model: Node, manifest: Manifest, trial: Trial, request: dict[str, Any]) -> str:
    lines = [f"  - name: {quoted_text(name)}", f"    model: {quoted_text(model.fields['name'])}"]
    if (version := model.fields.get("version")) is not None:
        lines.append(f"    versions: {{include: [{json.dumps(version)}]}}")
    if model.config.get("materialized") == "incremental":
        lines.append("    overrides: {macros: {is_incremental: false}}")
    lines.append("    given:")
    for parent in filter(None, map(manifest.nodes.get, model.parents)):
        lines.append(f"      - input: {quoted_text(_reference(parent, manifest))}")
        if parent.name in request["sources"] or parent.name in request["queries"]:
            # dbt takes the types of plain rows from the table, so those that have none need SQL.
            rows = fixture(*trial.rows_of(parent.name), manifest.adapter, may_be_plain=bool(parent.table))
        else:
            rows = ["rows: []"]
        lines += [f"        {line}" for line in rows]
    expected = fixture(*trial.rows_of(model.name), manifest.adapter, may_be_plain=True)
    return "".join(f"{line}\n" for line in [*lines, "    expect:", *(f"      {line}" for line in expected)])


def _reference(node: Node, manifest: Manifest) -> str:
    fields = node.fields
    if node.kind == "source":
        return f"source({fields['source_name']!r}, {fields['name']!r})"
    package = [] if fields["package_name"] == manifest.metadata.get("project_name") else [repr(fields["package_name"])]
    version = [] if fields.get("version") is None else [f"v={fields['version']!r}"]
    return f"ref({', '.join([*package, repr(fields['name']), *version])})"
