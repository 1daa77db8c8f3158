"""What dbt last wrote of a project: its nodes, and the name that each has as a dataset."""

import hashlib
import json
import os
import re
from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from ..sql.database import Mistake
from .profile import project_setting
from .tokens import Relation, names

# In the order in which they are given names.
KINDS = ("model", "seed", "snapshot", "source", "test")
ADAPTERS = ("duckdb", "postgres")
LONGEST_NAME = 128
COMPILE = "run `dbt compile`, and then this command again"


@dataclass
class Node:
    fields: dict[str, Any]
    # As a dataset.
    name: str = ""

    @property
    def id(self) -> str:
        return str(self.fields["unique_id"])

    @property
    def kind(self) -> str:
        return str(self.fields["resource_type"])

    @property
    def config(self) -> dict[str, Any]:
        return self.fields.get("config") or {}

    @property
    def is_ephemeral(self) -> bool:
        return self.config.get("materialized") == "ephemeral"

    @property
    def sql(self) -> str | None:
        """As compiled, with the ephemeral models that it needs inside it."""
        return self.fields.get("compiled_code")

    @property
    def parents(self) -> list[str]:
        return list(dict.fromkeys((self.fields.get("depends_on") or {}).get("nodes") or []))

    @property
    def spelling(self) -> str:
        """What stands for it in compiled SQL."""
        return self.fields.get("relation_name") or ""

    @property
    def table(self) -> Relation | None:
        """Ephemeral models and tests have none. Nor has a source that dbt-duckdb reads from a file."""
        name = next(names(self.spelling), None)
        if self.kind == "test" or not name or (name.parts[0].start, name.parts[-1].end) != (0, len(self.spelling)):
            return None
        return name.values


class Manifest:
    def __init__(self, project: Path) -> None:
        target = project_setting(project, "target-path") or "target"
        self.file = project / (os.environ.get("DBT_TARGET_PATH") or target) / "manifest.json"
        try:
            fields = json.loads(self.file.read_bytes())
            self.metadata: dict[str, Any] = fields["metadata"]
            self._macros: dict[str, Any] = fields.get("macros") or {}
            nodes = [Node(it) for it in [*fields["nodes"].values(), *fields["sources"].values()]]
            self.nodes = {it.id: it for it in nodes if it.kind in KINDS and it.config.get("enabled", True)}
        except FileNotFoundError:
            raise Mistake(
                f"there is no {self.file}: run `dbt build`, or set DBT_TARGET_PATH as you did for it"
            ) from None
        except (ValueError, LookupError, TypeError, AttributeError):
            raise Mistake(f"{self.file} is not a whole manifest of dbt's: {COMPILE}") from None
        self.adapter = self.metadata.get("adapter_type")
        if self.adapter not in ADAPTERS:
            cause = (
                f"the project was compiled for {self.adapter}, and Prober can run only the SQL of duckdb and postgres"
            )
            raise Mistake(f"{cause}: build it with a target for one of those, on a copy of its sources")
        self.arguments = self._arguments()
        _give_names(list(self.nodes.values()), self.metadata.get("project_name"))

    def _arguments(self) -> dict[str, Any]:
        """Those of the dbt command that wrote the manifest, if it left any results."""
        try:
            results = json.loads(self.file.with_name("run_results.json").read_bytes())
            is_same = results["metadata"]["invocation_id"] == self.metadata["invocation_id"]
            return dict(results["args"]) if is_same else {}
        except (OSError, ValueError, LookupError, TypeError):
            return {}

    @property
    def moment(self) -> datetime:
        # After a partial parse, `invocation_started_at` is still that of the last full one.
        return datetime.fromisoformat(self.metadata["generated_at"][:19]).replace(tzinfo=timezone.utc)

    def asks_for_columns(self, node: Node) -> bool:
        """Whether its Jinja, or that of a macro that it uses, asks the database for a table's columns."""
        waiting, seen = [node.fields], set[str]()
        for fields in waiting:
            used = set((fields.get("depends_on") or {}).get("macros") or []) & self._macros.keys() - seen
            seen |= used
            # dbt's own are listed for what materializes a model, which a unit test does not do.
            waiting += [
                self._macros[it] for it in used if not it.startswith(("macro.dbt.", f"macro.dbt_{self.adapter}."))
            ]
        return any("get_columns_in_relation" in (it.get("raw_code") or it.get("macro_sql") or "") for it in waiting)

    def require_sql(self) -> None:
        models = [it for it in self.nodes.values() if it.kind == "model" and not it.is_ephemeral]
        command = self.arguments.get("which")
        # A build skips every model if a test of a source fails, and that test can still be explained.
        if models and not any(it.sql for it in models) and command != "build":
            by = f"`dbt {command}`" if command else "a command such as `dbt test` or `dbt parse`"
            raise Mistake(f"{self.file} has no SQL for the models, because {by} rewrote it: {COMPILE}")


def _give_names(nodes: list[Node], project: str | None) -> None:
    """Each has its own name if it can. Names that differ only in case, or in `-` and `_`, count as one."""

    def key(name: str) -> str:
        return name.upper().replace("-", "_")

    def rank(node: Node) -> tuple[object, ...]:
        return KINDS.index(node.kind), node.fields.get("package_name") != project, node.id

    sources, taken = Counter(key(_spellings(it)[0]) for it in nodes if it.kind == "source"), set[str]()
    waiting = sorted(nodes, key=rank)
    for attempt in range(3):
        for node in waiting:
            name = _spellings(node)[attempt]
            is_shared = attempt == 0 and node.kind == "source" and sources[key(name)] > 1
            if not is_shared and key(name) not in taken:
                node.name = name
                taken.add(key(name))
        waiting = [node for node in waiting if not node.name]


def _spellings(node: Node) -> list[str]:
    own, version = node.fields["name"], node.fields.get("version")
    if version is not None and str(version) != str(node.fields.get("latest_version")):
        own = f"{own}_v{version}"
    digest = "_" + hashlib.sha256(node.id.encode()).hexdigest()[:8]

    def usable(name: str) -> str:
        name = re.sub(r"^-|[^\w-]", "_", name) or "_"
        if len(name.encode()) <= LONGEST_NAME:
            return name
        return name.encode()[: LONGEST_NAME - len(digest)].decode(errors="ignore") + digest

    owner = node.fields.get("source_name") or node.fields.get("package_name")
    return [usable(own), usable(f"{owner}_{own}"), usable(own + digest)]
