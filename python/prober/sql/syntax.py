"""Queries as the trees that DuckDB's own parser gives, so that no second parser can disagree with it."""

import json
import re
from collections.abc import Iterator
from typing import Any

import duckdb

from . import older
from .database import Connection, Mistake, one

Node = dict[str, Any]


class Unsupported(Exception):
    """The query has something that cannot be rewritten. It still runs as it was written."""


def single_query(connection: Connection, text: str) -> str:
    """The text without a final semicolon, if it is one statement that only reads."""
    statements, encoded = connection.extract_statements(text), text.encode()
    starts = [start for start, kind in duckdb.tokenize(text) if kind != duckdb.token_type.comment]
    while starts and encoded[starts[-1] :].startswith(b";"):
        encoded = encoded[: starts.pop()]
    text = encoded.decode()
    # A PIVOT counts as several statements.
    if not statements or (statements[1:] and any(encoded.startswith(b";", start) for start in starts)):
        raise Mistake(f"the SQL has {len(statements)} statements: write one SELECT, and use WITH for its steps")
    # Only a query can stand in parentheses.
    if statements[0].type != duckdb.StatementType.SELECT:
        try:
            connection.extract_statements(f"SELECT * FROM (\n{text}\n)")
        except duckdb.ParserException:
            raise Mistake(f"the SQL is a {statements[0].type.name} statement: write a SELECT") from None
    return text


def parse(connection: Connection, text: str) -> Node:
    parsed = json.loads(one(connection, "SELECT json_serialize_sql(?)", text), object_hook=_tidied)
    if parsed["error"]:
        raise Unsupported(parsed["error_message"])
    node: Node = parsed["statements"][0]["node"]
    return node


def _tidied(node: Node) -> Node:
    node.pop("query_location", None)
    node.pop("query_location_length", None)
    return older.as_newer(node) if older.IS_INSTALLED else node


def unparse(connection: Connection, query: Node) -> str:
    node = older.as_older(query) if older.IS_INSTALLED else query
    statements = {"error": False, "statements": [{"node": node, "named_param_map": []}]}
    text: str = one(connection, "SELECT json_deserialize_sql(?)", json.dumps(statements))
    return text


def expression(connection: Connection, text: str, *parts: Node) -> Node:
    """Parses a pattern of our own, and puts the parts in place of its columns `_0`, `_1` and so on."""

    def filled(value: Any) -> Any:
        if isinstance(value, list):
            return [filled(item) for item in value]
        if not isinstance(value, dict):
            return value
        if value.get("class") == "COLUMN_REF" and re.fullmatch(r"_\d+", ".".join(value["column_names"])) and parts:
            return {**parts[int(value["column_names"][0][1:])], "alias": value["alias"]}
        return {key: filled(item) for key, item in value.items()}

    node: Node = filled(parse(connection, f"SELECT {text}")["select_list"][0])
    return node


def walk(value: Any, *, into_subqueries: bool = True) -> Iterator[Node]:
    """Every node in a tree, each before those inside it."""
    if isinstance(value, dict):
        yield value
        value = [item for key, item in value.items() if into_subqueries or key != "subquery"]
    if isinstance(value, list):
        for item in value:
            if isinstance(item, dict | list):
                yield from walk(item, into_subqueries=into_subqueries)


def has(value: Any, *classes: str) -> bool:
    """Whether an expression has a part of one of these classes, outside its subqueries."""
    return any(node.get("class") in classes for node in walk(value, into_subqueries=False))


def modifier(query: Node, kind: str) -> Node | None:
    return next((it for it in query["modifiers"] if it["type"] == kind), None)


def ascending(value: Node) -> Node:
    return {"type": "ORDER_DEFAULT", "null_order": "ORDER_DEFAULT", "expression": value}


def is_plain_name(table: Node) -> bool:
    return not table["schema_name"] and not table["catalog_name"]
