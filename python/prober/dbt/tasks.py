"""What the `prober` command asks for. The request is JSON on stdin, and the reply is JSON on stdout."""

import json
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from ..sql.database import Mistake, quoted
from . import pipeline_file, unit_test
from .duck import Duck
from .engine import Engine, first_line
from .manifest import KINDS, Manifest
from .plan import Plan
from .profile import Keys

MOST_NAMED = 8
AGAIN = "write the pipeline file again with `prober init --dbt DIR --force`"


def main(arguments: list[str]) -> int:
    task = {"init": _init, "fetch": _fetch, "unit-test": _unit_test}[arguments[0]]
    with tempfile.TemporaryDirectory(prefix="prober-dbt-") as scratch:
        try:
            print(json.dumps(task(json.load(sys.stdin.buffer), Path(scratch))))
        except (Mistake, OSError) as mistake:
            sys.exit(str(mistake))
        except ModuleNotFoundError as error:
            sys.exit(f"{sys.executable} has no module named {error.name}: install 'prober-provenance[dbt]' there")
    return 0


def _engine(keys: Keys, folder: Path, scratch: Path) -> Engine:
    if keys["adapter"] == "duckdb":
        return Duck(keys, folder, scratch)
    from .postgres import Postgres

    return Postgres(keys, folder)


def _init(request: dict[str, str], scratch: Path) -> dict[str, Any]:
    manifest = Manifest(Path(request["project"]))
    manifest.require_sql()
    project, folder = Path(request["project"]).resolve(), Path(request["folder"]).resolve()
    keys = _keys(manifest, project, folder)
    # The pipeline file's folder may not be there yet.
    located = {key: os.path.normpath(folder / keys[key]) for key in ("project", "profiles_dir") if key in keys}
    engine = _engine(keys | located, project, scratch)
    remarks, plan = engine.remarks(), Plan(manifest, engine)
    remarks += [f"{_listed(names)}: {remark}" for remark, names in plan.remarks.items()]
    if not plan.datasets:
        raise Mistake("\n".join(["the database has none of the project's tables: run `dbt build`", *remarks]))
    counts = Counter(it.node.kind for it in plan.datasets)
    datasets = [{"name": it.node.name, "node": it.node.id, "is_source": it.sql is None} for it in plan.datasets]
    told = [{"datasets": names, "message": remark} for remark, names in plan.remarks.items()]
    return {
        "tables": pipeline_file.tables(keys, plan.datasets),
        "summary": {"datasets": datasets, "remarks": told},
        "counts": [(kind, counts[kind]) for kind in KINDS if counts[kind]],
        "remarks": remarks,
    }


def _keys(manifest: Manifest, project: Path, folder: Path) -> dict[str, str]:
    """They lead to the target that dbt used."""
    keys = {"project": os.path.relpath(project, folder), "adapter": str(manifest.adapter)}
    used = manifest.arguments
    # If that was the project's own folder, the project may have been copied since.
    profiles = project / str(used.get("profiles_dir") or "")
    is_usual = used.get("profiles_dir") == used.get("project_dir") or profiles.resolve() in (
        project,
        Path.home() / ".dbt",
    )
    if not is_usual and not os.environ.get("DBT_PROFILES_DIR") and (profiles / "profiles.yml").is_file():
        keys["profiles_dir"] = os.path.relpath(profiles.resolve(), folder)
    return keys | {key: used[key] for key in ("profile", "target") if used.get(key)}


def _listed(names: list[str]) -> str:
    more = len(names) - MOST_NAMED
    return ", ".join(names) if more < 2 else f"{', '.join(names[:MOST_NAMED])} and {more} more"


def _fetch(request: dict[str, Any], scratch: Path) -> list[str]:
    engine = _engine(request["dbt"], Path.cwd(), scratch)
    remarks = engine.remarks()
    for source in request["sources"]:
        query = source["query"] or f"SELECT * FROM {quoted(*source['table'])}"
        try:
            columns = engine.stored_columns(query)
            engine.copy(query, source["file"])
        except Mistake as mistake:
            cause = f"cannot read the source `{source['name']}` ({first_line(mistake)})"
            raise Mistake(f"{cause}: run `dbt build`, or {AGAIN}") from None
        if list(columns.items()) != list(source["columns"].items()):
            raise Mistake(f"the columns of `{source['name']}` are not those in the pipeline file: {AGAIN}")
    return remarks


def _unit_test(request: dict[str, Any], scratch: Path) -> dict[str, Any]:
    project = Path.cwd() / request["dbt"]["project"]
    return unit_test.write(request, project, _engine(request["dbt"], Path.cwd(), scratch), scratch)
