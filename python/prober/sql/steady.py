"""Settles what SQL leaves to the order of rows, which differs between a whole input and a subset of it.

- Floats are added in the order of their values, so the same rows give the same sum to the last bit.
- Rows that a join, a group or the like has shuffled are sorted, and ties in the final ORDER BY are broken.
- So are ties in a `row_number` that numbers all the rows of a join.

Each result is one that the query could have had as it was written.
"""

import copy
import re

from .database import Connection, quoted
from .syntax import Node, ascending, expression, has, is_plain_name, modifier, parse, unparse, walk

# DuckDB ignores the order again where their arguments are integers or decimals.
ROUNDING = re.compile(
    "avg|corr|covar_.*|favg|fsum|kahan_sum|kurtosis.*|mean|product|regr_.*|sem|skewness|stddev.*|sum|sumkahan|var_pop|"
    "var_samp|variance",
    re.IGNORECASE,
)


def steady(connection: Connection, query: Node, columns: int) -> None:
    """Rewrites a query that has so many columns."""
    for node in list(walk(query)):
        for item in node.get("select_list", []):
            if not item["alias"] and not has(item, "STAR") and any(map(_rounds, walk(item))):
                item["alias"] = _name_of(connection, item)
    for call in [node for node in walk(query) if _rounds(node)]:
        _add_in_order(connection, call)
    for select in [node for node in walk(query) if "select_list" in node and node["from_table"]["type"] == "JOIN"]:
        _break_ties(connection, select)

    order = modifier(query, "ORDER_MODIFIER")
    if order is None and _is_shuffled(query, {}):
        order = {"type": "ORDER_MODIFIER", "orders": []}
        query["modifiers"].insert(1 if modifier(query, "DISTINCT_MODIFIER") else 0, order)
    if order is not None and not any(it["expression"]["class"] == "STAR" for it in order["orders"]):
        places = parse(connection, "SELECT " + ", ".join(str(place + 1) for place in range(columns)))
        order["orders"] += map(ascending, places["select_list"])


def _add_in_order(connection: Connection, call: Node) -> None:
    written = copy.deepcopy(call)
    orders = call["arg_orders"] if call["class"] == "WINDOW" else call["order_bys"]["orders"]
    orders += [ascending(it["expression"]) for it in call["arguments"] if has(it, "COLUMN_REF")]
    if call["class"] == "FUNCTION" and call["function_name"].lower() in ("avg", "mean") and len(orders) == 1:
        # With an order, DuckDB rounds the mean of exact numbers otherwise than the user's database did.
        pattern = "CASE WHEN typeof(min(_0)) IN ('FLOAT', 'DOUBLE') THEN _1 ELSE _2 END"
        choice = expression(connection, pattern, orders[0]["expression"], call, written) | {"alias": call["alias"]}
        call.clear()
        call.update(choice)


def _break_ties(connection: Connection, select: Node) -> None:
    """A key that is numbered so would otherwise move with each row that is left out."""
    for item in select["select_list"]:
        numberings = [it for it in windows(item, "row_number") if not it["partitions"]]
        if numberings and not item["alias"]:
            item["alias"] = _name_of(connection, item)
        for window in numberings:
            window["orders"] += map(ascending, tie_breakers(connection, select))


def windows(value: object, *functions: str) -> list[Node]:
    found = [node for node in walk(value, into_subqueries=False) if node.get("class") == "WINDOW"]
    return [node for node in found if node["function_name"].lower() in functions]


def tie_breakers(connection: Connection, select: Node) -> list[Node]:
    """The columns of a query that its windows can be ordered by."""
    items = select["select_list"]
    late = {it["alias"].lower() for it in items if not _is_sortable(it, set())}
    values = [copy.deepcopy(it) | {"alias": ""} for it in items if has(it, "COLUMN_REF") and _is_sortable(it, late)]
    if any(it["class"] == "STAR" for it in items) and not _is_grouped(select):
        # A table's name stands for its whole row, even in QUALIFY, where no star may.
        values += [expression(connection, quoted(name)) for name in _tables(select["from_table"])]
    return values


def _tables(table: Node) -> list[str]:
    if table["type"] == "JOIN":
        return _tables(table["left"]) + ([] if table["join_type"] in ("SEMI", "ANTI") else _tables(table["right"]))
    if table["type"] == "SUBQUERY":
        return [table["alias"] or "unnamed_subquery"]
    return [table["alias"] or table["table_name"]] if table["type"] == "BASE_TABLE" else []


def _is_grouped(select: Node) -> bool:
    return bool(select["group_expressions"]) or select["aggregate_handling"] == "FORCE_AGGREGATES"


def _is_sortable(item: Node, late: set[str]) -> bool:
    """`late` has the aliases of the columns that a window cannot be ordered by."""
    calls = {node["function_name"].lower() for node in walk(item) if node.get("class") == "FUNCTION"}
    columns = {node["column_names"][0].lower() for node in walk(item) if node.get("class") == "COLUMN_REF"}
    return not (has(item, "WINDOW", "STAR", "SUBQUERY") or calls & {"unnest", "unlist"} or columns & late)


def _rounds(node: Node) -> bool:
    if not ROUNDING.fullmatch(node.get("function_name", "")) or has(node["arguments"], "STAR", "SUBQUERY", "WINDOW"):
        return False
    if node["class"] == "WINDOW":
        # In a frame that moves, sorting for each row would take quadratic time.
        is_whole = node["start"] == "UNBOUNDED_PRECEDING" and node["end"] == "CURRENT_ROW_RANGE"
        return is_whole and not (node["orders"] or node["arg_orders"] or node["distinct"])
    return not node["order_bys"]["orders"]


def _name_of(connection: Connection, item: Node) -> str:
    """What DuckDB calls a column that has no alias."""
    return unparse(connection, expression(connection, "(SELECT _0)", item)["subquery"]["node"]).removeprefix("SELECT ")


def _is_shuffled(query: Node, named: dict[str, Node]) -> bool:
    """Whether its rows come in an order that neither the query nor its input decides."""
    distinct = modifier(query, "DISTINCT_MODIFIER")
    # An ORDER BY would also decide which rows DISTINCT ON keeps.
    if modifier(query, "ORDER_MODIFIER") or (distinct and distinct["distinct_on_targets"]):
        return False
    if query["type"] != "SELECT_NODE":
        return query["type"] == "SET_OPERATION_NODE" and not (query["setop_all"] and "UNION" in query["setop_type"])
    if (
        distinct
        or _is_grouped(query)
        or has([query["select_list"], query["where_clause"], query["qualify"]], "SUBQUERY")
    ):
        return True
    named = named | {it["key"].lower(): it["value"]["query_node"] for it in query["cte_map"]["map"]}
    table = query["from_table"]
    if table["type"] == "SUBQUERY":
        return _is_shuffled(table["subquery"]["node"], named)
    if table["type"] == "BASE_TABLE" and is_plain_name(table) and (inner := named.pop(table["table_name"].lower(), {})):
        return _is_shuffled(inner, named)
    return bool(table["type"] == "JOIN")
