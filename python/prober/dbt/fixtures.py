"""Rows as the fixture of a dbt unit test.

dbt runs Jinja over a fixture, and then pastes it into SQL. So a value with a brace in it is spelled without one.
"""

import json
import re
from pathlib import Path
from typing import Any

from ..sql.database import quoted
from .engine import Columns

# dbt can cast a YAML scalar to these.
SIMPLE_TYPE = re.compile(
    r"u?(tiny|small|big|huge)?int(eger)?|boolean|decimal\(.*\)|numeric|double( precision)?|float|real|varchar|text|"
    r"character varying|date|time(stamp)?( with(out)? time zone)?|uuid",
    re.IGNORECASE,
)
# YAML and Python read and write these without losing a digit.
SHORT_NUMBER = re.compile(r"-?(?=[\d.]{1,15}$)\d+\.\d+")
SPECIAL = re.compile(r"([{}\\\x00-\x1f])")


class Fraction(str):
    """A JSON number, as it was written."""


def fixture(columns: Columns, file: Path, adapter: object, *, may_be_plain: bool) -> list[str]:
    """Lines of YAML."""
    with open(file, encoding="utf-8", newline="\n") as lines:
        rows = [json.loads(line, parse_float=Fraction) for line in lines]
    if may_be_plain and _are_plain(columns, rows):
        listed = [", ".join(f"{_key(name)}: {_scalar(row.get(name))}" for name in columns) for row in rows]
        return ["rows:", *(f"  - {{{row}}}" for row in listed)] if rows else ["rows: []"]
    selects = [
        "select "
        + ", ".join(f"{_cast(row.get(name), kind, adapter)} as {quoted(name)}" for name, kind in columns.items())
        for row in rows or [{}]
    ]
    sql = "\nunion all\n".join(selects) + ("" if rows else " limit 0")
    is_printable = sql.replace("\n", "").isprintable()
    written = ["rows: |", *(f"  {line}" for line in sql.split("\n"))] if is_printable else [f"rows: {quoted_text(sql)}"]
    return ["format: sql", *written]


def quoted_text(text: str) -> str:
    """For YAML, which does not join the halves in which JSON escapes a rare character."""
    escaped = (it if it.isprintable() else f"\\U{ord(it):08x}" for it in json.dumps(text, ensure_ascii=False))
    return "".join(escaped)


def _are_plain(columns: Columns, rows: list[dict[str, Any]]) -> bool:
    texts = [value for row in rows for value in row.values() if isinstance(value, str)]
    return not rows or (all(map(SIMPLE_TYPE.fullmatch, columns.values())) and not any(map(SPECIAL.search, texts)))


def _key(name: str) -> str:
    is_bare = re.fullmatch(r"[a-z_][a-z0-9_]*", name) and not re.fullmatch("y|n|yes|no|on|off|true|false|null", name)
    return name if is_bare else quoted_text(name)


def _scalar(value: object) -> str:
    if isinstance(value, Fraction) and SHORT_NUMBER.fullmatch(value):
        return value
    return quoted_text(value) if isinstance(value, str) else json.dumps(value)


def _cast(value: object, kind: str, adapter: object) -> str:
    if value is None:
        return "null" if kind == '"NULL"' else f"cast(null as {kind})"
    if kind.lower() in ("json", "jsonb"):
        return f"cast({_literal(_json(value))} as {kind})"
    if not isinstance(value, list | dict):
        return f"cast({_literal(value if isinstance(value, str) else json.dumps(value))} as {kind})"
    if adapter == "duckdb":
        return f"cast(cast({_literal(_json(value))} as json) as {kind})"
    return f"(select it from json_to_record(cast({_literal(_json({'it': value}))} as json)) as given(it {kind}))"


def _literal(text: str) -> str:
    pieces = [piece for piece in SPECIAL.split(text) if piece] or [""]
    spelled = (f"chr({ord(it)})" if SPECIAL.match(it) else "'" + it.replace("'", "''") + "'" for it in pieces)
    return " || ".join(spelled)


def _json(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{_json(key)}:{_json(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_json, value))}]"
    return value if isinstance(value, Fraction) else json.dumps(value, ensure_ascii=False)
