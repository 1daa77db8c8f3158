"""A pipeline of SQL operators in the current folder, driven through the `prober` command."""

import json
import subprocess
from decimal import Decimal
from pathlib import Path
from typing import Any

Place = tuple[str, int]


def toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def write_pipeline(sources: dict[str, str], **operators: dict[str, Any]) -> None:
    tables = {"name": "test", "sources": {name: {"path": path} for name, path in sources.items()}}
    lines = [f"{key} = {toml(value)}\n" for key, value in tables.items()]
    lines += [f"operators.{name} = {toml(keys)}\n" for name, keys in operators.items()]
    Path("pipeline.toml").write_text("".join(lines))


def attempt(*arguments: str, program: str = "prober", **options: Any) -> subprocess.CompletedProcess[str]:
    return subprocess.run([program, *arguments], capture_output=True, text=True, check=False, timeout=600, **options)


def objects(*arguments: str) -> list[Any]:
    done = attempt(*arguments)
    assert done.returncode == 0, done.stderr
    return [json.loads(line, parse_float=Decimal) for line in done.stdout.splitlines()]


def values(dataset: str) -> list[Any]:
    return [record["value"] for record in objects("records", dataset, "--json")]


def why(place: str, *flags: str) -> Any:
    return objects("why", place, "--json", *flags)[0]


def places(records: list[Any]) -> frozenset[Place]:
    return frozenset((record["dataset"], record["position"]) for record in records)


def explained(place: str) -> set[Place]:
    """The one set of an answer that is whole and minimal, and that needs no warning."""
    answer = why(place)
    assert answer["complete"] and answer["minimal"], answer
    assert all(warning.get("incidental") for warning in answer["warnings"]), answer["warnings"]
    return set(places(answer["sets"][0]))
