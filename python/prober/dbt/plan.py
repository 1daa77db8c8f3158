"""Decides for each node whether it is a query that can be run again, a source, or left out, and notes why."""

import contextlib
import os
import re
from collections import defaultdict
from dataclasses import dataclass, field

from ..sql.database import Mistake, quoted
from . import clock
from .engine import Columns, Engine, Input, first_line
from .manifest import Manifest, Node
from .tokens import Relation, names, replaced, without_semicolon

# These store just what their query gives.
PLAIN = ("table", "view", "ephemeral", "materialized_view", "external")
CHANGES_ROWS = re.compile(
    r"\b(update|delete|insert|merge|truncate)\s|\b(add|drop|rename|alter)\s+column\b", re.IGNORECASE
)
# A query is one argument of a command, and Linux limits those to 128 KiB.
MOST_SQL_BYTES = 100_000

AS_SOURCE = "so answers stop at the rows that the database has"
UNCOMPILED = "dbt's last command did not compile these, so they are left out. `dbt compile` gives the SQL of them all"
TIED = (
    "a window such as row_number() has rows that tie, so Prober may number or pick them otherwise than dbt did. "
    "Add columns to its ORDER BY"
)
TOLERANT = "`warn_if` or `error_if` may let dbt pass these with some failing rows, but `prober run` tells of any"


@dataclass
class Dataset:
    node: Node
    columns: Columns
    # The name by which the queries that read it know it.
    relation: Relation
    # A source has one of these two.
    table: Relation | None = None
    query: str | None = None
    # An operator has these two.
    sql: str | None = None
    inputs: list["Dataset"] = field(default_factory=list)


class Plan:
    def __init__(self, manifest: Manifest, engine: Engine) -> None:
        self._manifest, self._engine = manifest, engine
        self._settled: dict[str, Dataset | None] = {}
        # Each is after those that it reads.
        self.datasets: list[Dataset] = []
        # The names of the nodes of which each thing is to be said.
        self.remarks: dict[str, list[str]] = defaultdict(list)
        # A seed or a model comes before a source that names the same table.
        nodes = sorted(
            manifest.nodes.values(), key=lambda node: (node.kind == "test", node.kind == "source", node.name)
        )
        self._tables = {self._key(node.table): node for node in reversed(nodes) if node.table}
        for node in nodes:
            if node.sql or node.kind not in ("model", "test"):
                self._settle(node)
        for node in nodes:
            if node.id not in self._settled:
                self.remarks[UNCOMPILED].append(node.name)

    def _key(self, relation: Relation) -> Relation:
        return tuple(map(str.lower, relation)) if self._manifest.adapter == "duckdb" else relation

    def _settle(self, node: Node) -> Dataset | None:
        if node.id not in self._settled:
            # It stays so for a node that turns out to read itself by way of others.
            self._settled[node.id] = None
            try:
                self._settled[node.id] = dataset = self._dataset(node)
                self.datasets.append(dataset)
            except Mistake as mistake:
                self.remarks[f"left out, because {first_line(mistake)}"].append(node.name)
        return self._settled[node.id]

    def _dataset(self, node: Node) -> Dataset:
        owner = self._tables[self._key(node.table)] if node.table else node
        if node.kind == "source" and owner.kind == "seed" and (seed := self._settle(owner)):
            return Dataset(node, seed.columns, _relation(node), sql=f"select * from {node.spelling}", inputs=[seed])
        if node.kind in ("seed", "source"):
            return self._stored(node)
        try:
            return self._query(node)
        except Mistake as reason:
            dataset = self._stored(node, reason)
            self.remarks[f"{first_line(reason)}, {AS_SOURCE}"].append(node.name)
            return dataset

    def _stored(self, node: Node, reason: Mistake | None = None) -> Dataset:
        if node.table:
            query = f"SELECT * FROM {quoted(*node.table)}"
        else:
            query = f"select * from {node.spelling}" if node.kind == "source" else self._with_verdict(node, node.sql)
        try:
            columns = self._engine.stored_columns(query)
        except Mistake as mistake:
            is_absent = node.table and "does not exist" in str(mistake)
            cause = "the database has no such table" if is_absent else f"reading it fails ({first_line(mistake)})"
            raise Mistake(f"{first_line(reason)}, and {cause}" if reason else cause) from None
        return Dataset(node, columns, _relation(node), table=node.table, query=None if node.table else query)

    def _query(self, node: Node) -> Dataset:
        """Raises the reason why it cannot be one."""
        if node.kind == "snapshot":
            raise Mistake("a snapshot holds history that no query can make again")
        if node.fields.get("language") == "python":
            raise Mistake("only dbt can run a Python model")
        if not node.sql:
            raise Mistake("dbt's last command did not compile it")
        if what := clock.unrepeatable(node.sql):
            raise Mistake(f"{what} gives other rows each time")
        sql, inputs = self._reading(node, without_semicolon(node.sql))
        sql = self._with_verdict(node, sql)
        if len(sql.encode()) > MOST_SQL_BYTES:
            raise Mistake(f"its SQL is longer than {MOST_SQL_BYTES:,} bytes")
        columns, stopped = self._check(sql, inputs), clock.stopped(sql, self._manifest.moment)
        if stopped != sql and list(self._check(stopped, inputs)) != list(columns):
            raise Mistake("it reads the clock in a column that has no alias")
        self._require_same_rows(node)
        if stopped != sql:
            self.remarks[f"the clock is stopped at {self._manifest.moment}, when dbt ran"].append(node.name)
        self._note_differences(node)
        if node.table and (node.config.get("contract") or {}).get("enforced"):
            stopped, columns = self._as_declared(node, stopped, columns)
        return Dataset(node, columns, _relation(node), sql=stopped.strip(), inputs=inputs)

    def _note_differences(self, node: Node) -> None:
        """Those from dbt that the user would otherwise take for faults."""
        if node.kind == "test":
            if _counts_rows(node) and not {"!=0", "<>0", ">0", ">=1"} & {it.replace(" ", "") for it in _limits(node)}:
                self.remarks[TOLERANT].append(node.name)
            return
        # What it reads may not have been built.
        with contextlib.suppress(Mistake):
            if self._engine.depends_on_ties(node.sql or ""):
                self.remarks[TIED].append(node.name)

    def _check(self, sql: str, inputs: list[Dataset]) -> Columns:
        try:
            return self._engine.evaluate(sql, [Input(it.relation, it.columns, os.devnull) for it in inputs], None)
        except Mistake as mistake:
            raise Mistake(f"its SQL cannot run on its inputs alone ({first_line(mistake)})") from None

    def _reading(self, node: Node, sql: str) -> tuple[str, list[Dataset]]:
        """The SQL with a table for each input, and those inputs."""
        parents = [self._manifest.nodes[it] for it in node.parents if it in self._manifest.nodes]
        if inlined := node.fields.get("extra_ctes"):
            own = [(it["sql"].split()[0], self._manifest.nodes[it["id"]]) for it in inlined if it["id"] in node.parents]
            steps = ", ".join(f" {name} as (select * from {quoted(*_relation(it))})" for name, it in own)
            sql = sql.replace(", ".join(it["sql"] for it in inlined), steps, 1)
        # The longest first, since one file's name may be part of another's.
        for file in sorted(parents, key=lambda it: -len(it.spelling)):
            if file.kind == "source" and not file.table:
                sql = sql.replace(file.spelling, quoted(*_relation(file)))

        # A table may be named without `ref`, and one that `ref` names may not be read.
        declared = {self._key(_relation(it)): it for it in parents}
        known = self._tables | declared
        short = {key[1:]: it for key, it in known.items() if it.table and key[:1] == self._key(_home(node))}
        read, edits = {}, []
        for name in names(sql):
            key = self._key(name.values)
            if key in known and key[1:]:
                read[known[key].id] = known[key]
            elif key in short and name.before.keyword in ("from", "join"):
                read[short[key].id] = short[key]
                edits.append((name.parts[0].start, name.parts[-1].end, short[key].spelling))
        if node.id in read:
            raise Mistake("it is incremental, and reads its own earlier rows")
        if not read:
            raise Mistake("it reads no seed, source or model")
        inputs = []
        for parent in read.values():
            if (dataset := self._settle(parent)) is None:
                raise Mistake(f"it reads {parent.name}, which is left out")
            inputs.append(dataset)
        return replaced(sql, edits), inputs

    def _with_verdict(self, node: Node, sql: str | None) -> str:
        """Most tests fail by having rows. One that computes its failures is made to have a row only if it fails."""
        sql = without_semicolon(sql or "")
        if node.kind != "test" or _counts_rows(node):
            return sql
        limits = dict.fromkeys(f"failures {it}" for it in _limits(node))
        measured = f"select {node.config['fail_calc']} as failures from (\n{sql}\n) as tested"
        return f"select * from ({measured}) as measured where {' or '.join(limits)}"

    def _require_same_rows(self, node: Node) -> None:
        """For a model whose table need not hold just what its query gives."""
        is_hooked = any(CHANGES_ROWS.search(hook["sql"]) for hook in node.config.get("post-hook") or [])
        kind = node.config.get("materialized")
        if not node.table or (kind in PLAIN and not is_hooked):
            return
        what = "it has a hook that changes rows" if kind in PLAIN else f"it is {kind}"
        sides = [f"(SELECT * FROM (\n{without_semicolon(node.sql or '')}\n) AS made)", f"(TABLE {quoted(*node.table)})"]
        differences = [f"EXISTS ({one} EXCEPT ALL {other})" for one, other in (sides, sides[::-1])]
        try:
            differs = self._engine.is_true(f"SELECT {' OR '.join(differences)}")
        except Mistake:
            raise Mistake(f"{what}, and its table cannot be compared with its query") from None
        if differs:
            raise Mistake(f"{what}, and its table has other rows than its query gives")
        self.remarks[f"{what}, but its table has just the rows of its query, so Prober runs that"].append(node.name)

    def _as_declared(self, node: Node, sql: str, columns: Columns) -> tuple[str, Columns]:
        """A contract gives a table the types and the order of columns that it declares."""
        try:
            stored = self._stored(node).columns
        except Mistake:
            return sql, columns
        if list(stored.items()) == list(columns.items()) or {*map(str.lower, stored)} != {*map(str.lower, columns)}:
            return sql, columns
        casts = ", ".join(f"cast({quoted(name)} as {kind}) as {quoted(name)}" for name, kind in stored.items())
        return f"select {casts} from (\n{sql}\n) as model", stored


def _counts_rows(test: Node) -> bool:
    return str(test.config.get("fail_calc") or "count(*)").replace(" ", "").lower() == "count(*)"


def _limits(test: Node) -> list[str]:
    """The conditions on its failures under which dbt warns or fails."""
    keys = ["warn_if"] if str(test.config.get("severity")).lower() == "warn" else ["warn_if", "error_if"]
    return [str(test.config.get(key, "!= 0")) for key in keys]


def _relation(node: Node) -> Relation:
    return node.table or ("dbt_ephemeral" if node.kind == "model" else "dbt_external", node.name)


def _home(node: Node) -> Relation:
    """The database in which a name of two parts is sought."""
    return (node.fields.get("database") or "",)
