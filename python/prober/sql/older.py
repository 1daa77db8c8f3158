"""What makes DuckDB 1, which is the latest that Python 3.10 can have, behave as DuckDB 2 does."""

import json
import os
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

import duckdb

IS_INSTALLED = duckdb.__version__.startswith("1.")
# A float holds 15 digits.
WIDE_DECIMAL = re.compile(r"DECIMAL\((1[6-9]|[23]\d)")
LONG_NUMBER = re.compile(rb"[\d.]{17}")


def as_newer(node: dict[str, Any]) -> dict[str, Any]:
    """One node of a query's tree, whose parts have the newer shape already."""
    if node.get("class") in ("FUNCTION", "WINDOW"):
        node["arguments"] = [{"name": "", "expression": it} for it in node.pop("children")]
    elif node.get("type") == "SET_OPERATION_NODE":
        node["children"] = [node.pop("left"), node.pop("right")]
    elif node.get("type") == "BASE_TABLE":
        node["qualified_name"] = {
            "path": [node[it] for it in ("catalog_name", "schema_name", "table_name") if node[it]]
        }
    elif "materialized" in node and "aliases" in node:
        node["query_node"] = node.pop("query")["node"]
    return node


def as_older(value: Any) -> Any:
    """A copy of a whole tree."""
    if isinstance(value, list):
        return [as_older(item) for item in value]
    if not isinstance(value, dict):
        return value
    node = {key: as_older(item) for key, item in value.items() if key != "qualified_name"}
    if "arguments" in node:
        node["children"] = [it["expression"] for it in node.pop("arguments")]
    elif node.get("type") == "SET_OPERATION_NODE":
        node["left"], node["right"] = node.pop("children")
    elif "query_node" in node:
        node["query"] = {"node": node.pop("query_node"), "named_param_map": []}
    return node


def quote_long_decimals(file: str, columns: dict[str, str], is_array: bool) -> None:
    """It reads a decimal of JSON by way of a float, unless that is written as text."""
    if not (wide := {name for name, kind in columns.items() if WIDE_DECIMAL.search(kind)}):
        return
    from ..values import dumps

    def quoted(value: Any, is_wide: bool) -> Any:
        if isinstance(value, dict):
            return {name: quoted(item, is_wide or name in wide) for name, item in value.items()}
        if isinstance(value, list):
            return [quoted(item, is_wide) for item in value]
        return str(value) if is_wide and isinstance(value, Decimal) else value

    with open(file, "rb") as given, open(file + "-quoted", "wb") as out:
        for text in [given.read()] if is_array else given:
            if LONG_NUMBER.search(text):
                # DuckDB is left to say what is wrong with a line.
                with suppress(ValueError):
                    text = dumps(quoted(json.loads(text, parse_float=Decimal), False)).encode() + b"\n"
            out.write(text)
    os.replace(file + "-quoted", file)
