"""A plan as the tables of a pipeline file."""

import json
import re

from .plan import Dataset
from .profile import Keys

CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f]")


def tables(keys: Keys, datasets: list[Dataset]) -> str:
    sources = [_table("sources", it, _source(it)) for it in datasets if it.sql is None]
    operators = [_table("operators", it, _operator(it)) for it in datasets if it.sql is not None]
    return "".join(["\n[dbt]\n", _lines(dict(keys)), *sources, *operators])


def _source(dataset: Dataset) -> dict[str, object]:
    return {"table": dataset.table, "query": dataset.query, "columns": dataset.columns}


def _operator(dataset: Dataset) -> dict[str, object]:
    relations = {it.node.name: it.relation for it in dataset.inputs}
    is_test = dataset.node.kind == "test" or None
    return {"inputs": list(relations), "relations": relations, "test": is_test, "sql": dataset.sql}


def _table(section: str, dataset: Dataset, keys: dict[str, object]) -> str:
    return f"\n[{section}.{_key(dataset.node.name)}]\n{_lines(keys)}"


def _lines(keys: dict[str, object]) -> str:
    return "".join(f"{key} = {_text(value)}\n" for key, value in keys.items() if value is not None)


def _text(value: object) -> str:
    if isinstance(value, str) and "\n" in value and "'''" not in value and not CONTROL.search(value):
        return f"'''\n{value}\n'''"
    return _value(value)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
