"""Rewrites a query so that each row also lists the input records that it was made from.

The list is a guess, which the collector confirms by running the query. So it may leave out what a row only depends on,
such as the other rows of a window, and a mistake here costs time but cannot change an answer.
"""

import copy
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from .database import Connection, quoted
from .syntax import Node, Unsupported, expression, is_plain_name, modifier, parse, walk

# A subquery's records are repeated in every row that uses it, so more than these are left for replays to find.
MOST_IN_SUBQUERY = 256
WITNESSES = {"min": "arg_min", "max": "arg_max"}


@dataclass
class Table:
    """A table that has one more column than the one that it stands for."""

    name: str
    column: str
    # The column holds one record's number, and not a list.
    is_input: bool = False


@dataclass
class Named:
    """A query of a WITH clause. Its twin is written only once it is needed, and the original stays for other uses."""

    entry: Node
    siblings: list[Node]
    scope: dict[str, "Named"]
    twin: Table | None = None


Scope = dict[str, Named]


@dataclass
class Sources:
    """What a FROM clause gives each row."""

    lists: list[Node] = field(default_factory=list)
    # The added columns, by the alias of their table.
    columns: list[tuple[str, str]] = field(default_factory=list)
    conditions: list[Node] = field(default_factory=list)


class Tracer:
    def __init__(self, connection: Connection, inputs: dict[tuple[str, ...], Table]) -> None:
        """`inputs` has a numbered twin for each input, by the parts of its name in lower case."""
        self._connection, self._inputs, self._numbers = connection, inputs, itertools.count()

    def traced(self, query: Node, column: str, scope: Scope) -> Node:
        """The query with a last column of that name."""
        query = copy.deepcopy(query)
        for entry in list(query["cte_map"]["map"]):
            scope = scope | {entry["key"].lower(): Named(entry, query["cte_map"]["map"], scope)}
        if query["type"] == "SELECT_NODE":
            return self._select(query, column, scope)
        if query["type"] == "SET_OPERATION_NODE":
            return self._set_operation(query, column, scope)
        raise Unsupported(query["type"])

    def _recursion(self, query: Node, twin: Table, scope: Scope) -> Node:
        """`scope` has the query itself, so each step passes on the list of the row before."""
        # UNION ends a cycle by dropping equal rows, which their lists would tell apart.
        if not query["union_all"] or query["key_targets"] or query["cte_map"]["map"]:
            raise Unsupported("a recursive query other than by UNION ALL")
        sides = {side: self.traced(query[side], twin.column, scope) for side in ("left", "right")}
        return {**query, **sides, "cte_name": twin.name}

    def _fresh(self) -> str:
        return f"__prober_{next(self._numbers)}"

    def _expression(self, pattern: str, *parts: Node) -> Node:
        return expression(self._connection, pattern, *parts)

    def _over(self, pattern: str, inner: Node, *parts: Node) -> Node:
        """A query of our own, in which `(SELECT)` stands for another."""
        outer: Node = self._expression(f"({pattern.replace('(SELECT)', '(SELECT NULL)')})", *parts)["subquery"]["node"]
        outer["from_table"]["subquery"]["node"] = inner
        return outer

    def _joined(self, lists: list[Node]) -> Node:
        if len(lists) < 2:
            return lists[0] if lists else self._expression("[]::BIGINT[]")
        return self._expression(f"list_concat({', '.join(f'_{at}' for at in range(len(lists)))})", *lists)

    def _select(self, query: Node, column: str, scope: Scope) -> Node:
        sources = Sources()
        self._shorten_columns(query)
        self._table(query["from_table"], scope, sources)
        order = modifier(query, "ORDER_MODIFIER")
        results = [query["select_list"], query["having"], query["qualify"], order]
        calls = [node for node in walk(results, into_subqueries=False) if self._is_aggregate(node)]
        before = [query["where_clause"], sources.conditions, query["group_expressions"], calls]
        row = self._joined(sources.lists + self._subqueries(before, scope))
        after = self._subqueries(results, scope, skipping=calls)
        for star in walk(query["select_list"], into_subqueries=False):
            if star.get("class") == "STAR" and star["expr"] is None:
                covered = {it for alias, it in sources.columns if star["relation_name"].lower() in ("", alias.lower())}
                star["exclude_list"] += sorted(covered)

        distinct = modifier(query, "DISTINCT_MODIFIER")
        distinct = None if distinct is None or distinct["distinct_on_targets"] else distinct
        if calls or query["group_sets"] or query["having"] or query["aggregate_handling"] == "FORCE_AGGREGATES":
            row = self._of_group(row, calls)
        elif distinct and not any(node.get("class") == "WINDOW" for node in walk(results)):
            query["modifiers"].remove(distinct)
            query["aggregate_handling"], distinct = "FORCE_AGGREGATES", None
            row, after = self._of_group(self._joined([row, *after]), []), []
        query["select_list"].append({**self._joined([row, *after]), "alias": column})
        if distinct is None:
            return query
        query["modifiers"].remove(distinct)
        return self._grouped(
            query, f"SELECT * EXCLUDE ({column}), min({column}) AS {column} FROM (SELECT) GROUP BY ALL"
        )

    def _shorten_columns(self, query: Node) -> None:
        """A twin has only the last part of its table's name, so `shop.main.orders.id` becomes `orders.id`."""
        for node in walk(query):
            parts = node["column_names"] if node.get("class") == "COLUMN_REF" else []
            for length in range(2, len(parts)):
                if any(tuple(map(str.lower, parts[:length])) == it[-length:] for it in self._inputs):
                    node["column_names"] = parts[length - 1 :]

    def _is_aggregate(self, node: Node) -> bool:
        return node.get("class") == "FUNCTION" and node["function_name"].lower() in _aggregates(self._connection)

    def _of_group(self, row: Node, calls: list[Node]) -> Node:
        """A group needs all its rows, unless it has no aggregates but extremes, which need one row each."""
        if not all(it["function_name"].lower() in WITNESSES and len(it["arguments"]) == 1 for it in calls) or any(
            it["filter"] or it["arguments"][0]["expression"]["class"] == "STAR" for it in calls
        ):
            return self._expression("list_distinct(flatten(list(_0)))", row)
        picks = [(WITNESSES[it["function_name"].lower()], it["arguments"][0]["expression"]) for it in calls]
        extremes = [self._expression(f"coalesce({pick}(_0, _1), min(_0))", row, value) for pick, value in picks]
        return self._joined(extremes or [self._expression("min(_0)", row)])

    def _grouped(self, query: Node, pattern: str) -> Node:
        """Puts a query of our own between a query and its ORDER BY and LIMIT."""
        outer = self._over(pattern, query)
        outer["modifiers"], query["modifiers"] = query["modifiers"], []
        return outer

    def _set_operation(self, query: Node, column: str, scope: Scope) -> Node:
        kind, keeps_copies = query["setop_type"], query["setop_all"]
        children = [self.traced(child, column, scope) for child in query["children"]]
        if keeps_copies and not kind.startswith("UNION"):
            raise Unsupported(f"{kind} ALL")
        if keeps_copies:
            return {**query, "children": children}
        side, sides = self._fresh(), range(len(children))
        children = [self._over(f"SELECT *, {at} AS {side} FROM (SELECT)", it) for at, it in zip(sides, children)]
        lists, condition = f"min({column})", "true"
        if kind == "INTERSECT":
            lists = f"flatten([{', '.join(f'min({column}) FILTER ({side} = {at})' for at in sides)}])"
            condition = f"count(DISTINCT {side}) = {len(children)}"
        elif kind == "EXCEPT":
            condition = f"max({side}) = 0"
        union = {**query, "children": children, "setop_all": True, "setop_type": kind if "UNION" in kind else "UNION"}
        selected = f"* EXCLUDE ({column}, {side}), {lists} AS {column}"
        return self._grouped(union, f"SELECT {selected} FROM (SELECT) GROUP BY ALL HAVING {condition}")

    def _table(self, table: Node, scope: Scope, sources: Sources) -> None:
        """Rewrites a part of a FROM clause in place."""
        if table["type"] == "JOIN":
            self._join(table, scope, sources)
        elif table["type"] == "SUBQUERY":
            column = self._fresh()
            table["subquery"]["node"] = self.traced(table["subquery"]["node"], column, scope)
            sources.lists.append(self._expression(column))
            sources.columns.append((table["alias"], column))
        elif table["type"] == "BASE_TABLE":
            twin, alias = self._twin(table, scope), table["alias"] or table["table_name"]
            renamed = parse(self._connection, f"FROM {twin.name}")["from_table"]
            table.update(renamed, alias=alias, column_name_alias=table["column_name_alias"], sample=table["sample"])
            value = self._expression(quoted(alias, twin.column))
            sources.lists.append(self._expression("[_0]", value) if twin.is_input else value)
            sources.columns.append((alias, twin.column))
        elif table["type"] not in ("EMPTY", "EXPRESSION_LIST", "TABLE_FUNCTION"):
            raise Unsupported(table["type"])

    def _join(self, join: Node, scope: Scope, sources: Sources) -> None:
        self._table(join["left"], scope, sources)
        if join["join_type"] == "SEMI":
            # The right side's columns go no further, so one matching row of it is sought again.
            keys = ", ".join(map(quoted, join["using_columns"])) or "1"
            matches = parse(self._connection, f"SELECT 1 FROM (SELECT {keys}) AS {self._fresh()}")
            matches["from_table"] = {**join, "join_type": "INNER", "left": matches["from_table"]}
            sources.lists.append(self._witness(matches, scope))
        elif join["join_type"] != "ANTI":
            self._table(join["right"], scope, sources)
            sources.conditions += filter(None, [join["condition"]])

    def _twin(self, table: Node, scope: Scope) -> Table:
        named = scope.get(table["table_name"].lower()) if is_plain_name(table) else None
        if named is None:
            path = tuple(part.lower() for part in table["qualified_name"]["path"])
            if (found := self._inputs.get(path) or self._inputs.get(path[-1:])) is None:
                raise Unsupported("a table that is no input")
            return found
        if named.twin is None:
            named.twin, original = Table(self._fresh(), self._fresh()), named.entry["value"]
            query = original["query_node"]
            if query["type"] == "RECURSIVE_CTE_NODE":
                query = self._recursion(query, named.twin, named.scope | {named.entry["key"].lower(): named})
            else:
                query = self.traced(query, named.twin.column, named.scope)
            twin = {**original, "query_node": query}
            named.siblings.insert(named.siblings.index(named.entry), {"key": named.twin.name, "value": twin})
        return named.twin

    def _subqueries(self, value: object, scope: Scope, skipping: list[Node] | None = None) -> list[Node]:
        lists = []
        for node in _outermost_subqueries(value, skipping or []):
            query = node["subquery"]["node"]
            if node["subquery_type"] != "ANY":
                lists.append(self._witness(query, scope))
            elif len(query.get("select_list", [None])) == 1:
                name = self._fresh()
                test = {**self._expression(f"_0 = {name}", node["child"]), "type": node["comparison_type"]}
                lists.append(self._witness(query, scope, f"AS {self._fresh()}({name}) WHERE _0", test))
        return lists

    def _witness(self, query: Node, scope: Scope, condition: str = "", *parts: Node) -> Node:
        """The list of one of a subquery's rows."""
        column = self._fresh()
        pattern = f"SELECT min({column}) FILTER (len({column}) <= {MOST_IN_SUBQUERY}) FROM (SELECT) {condition}"
        witness = self._expression("(SELECT NULL)")
        witness["subquery"]["node"] = self._over(pattern, self.traced(query, column, scope), *parts)
        return witness


@functools.lru_cache(maxsize=1)
def _aggregates(connection: Connection) -> set[str]:
    names = "SELECT function_name FROM duckdb_functions() WHERE function_type = 'aggregate'"
    return {name for (name,) in connection.execute(names).fetchall()}


def _outermost_subqueries(value: object, skipping: list[Node]) -> Iterator[Node]:
    """Without those of NOT EXISTS and NOT IN, which are true for want of a row."""
    if isinstance(value, list):
        for item in value:
            yield from _outermost_subqueries(item, skipping)
    elif isinstance(value, dict) and not any(value is skipped for skipped in skipping):
        if value.get("class") == "SUBQUERY":
            yield value
        elif value.get("type") != "OPERATOR_NOT" or value["children"][0].get("subquery_type") not in ("EXISTS", "ANY"):
            yield from _outermost_subqueries(list(value.values()), skipping)
