"""Runs a pipeline in a scratch folder, with an empty store, and asks `prober` about it."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"

Json = dict[str, Any]
RecordId = tuple[str, int]


@dataclass(frozen=True)
class Cost:
    executions: int = 0
    fed: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.executions + other.executions, self.fed + other.fed)

    def __mul__(self, times: int) -> "Cost":
        return Cost(self.executions * times, self.fed * times)


@dataclass(frozen=True)
class Answer:
    sets: list[frozenset[RecordId]]
    records: list[RecordId]
    complete: bool
    cost: Cost

    @property
    def distinct(self) -> set[RecordId]:
        return set(self.records).union(*self.sets)

    @property
    def size(self) -> int:
        """The records that a reader is shown: one that is in several sets counts each time."""
        return sum(map(len, self.sets)) or len(self.records)


def ids(records: Sequence[Json] | None) -> list[RecordId]:
    return [(record["dataset"], record["position"]) for record in records or []]


class Workspace:
    def __init__(self, folder: Path, file: str) -> None:
        self.folder, self.file = folder, file
        # Operators are started through this, so that the executions that Prober reports are checked from outside.
        self.starts = folder / "starts.log"
        counter = folder / "bin" / "python3"
        counter.parent.mkdir()
        log, python = shlex.quote(str(self.starts)), shlex.quote(sys.executable)
        counter.write_text(f'#!/bin/sh\necho >>{log}\nexec {python} "$@"\n')
        counter.chmod(0o755)
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(("PROBER_", "PYTHON"))}
        self.env["PATH"] = f"{counter.parent}:{os.environ['PATH']}"

    def prober(self, command: str, *args: str) -> str:
        line = ["prober", command, "-f", self.file, *args]
        done = subprocess.run(line, cwd=self.folder, env=self.env, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(f"{shlex.join(line)} failed:\n{done.stderr}")
        return done.stdout

    def records(self, dataset: str) -> list[Json]:
        lines = self.prober("records", dataset, "--json").split("\n")
        return [json.loads(line)["value"] for line in lines if line]

    def why(self, dataset: str, position: int, *flags: str) -> Answer:
        self.starts.write_text("")
        answer = json.loads(self.prober("why", f"{dataset}:{position}", "--json", "--jobs", "1", *flags))
        cost = sum((Cost(step["executions"], step["records_fed"]) for step in answer["steps"]), Cost())
        if (started := self.starts.stat().st_size) > cost.executions:
            sys.exit(f"why {dataset}:{position} reported {cost.executions} executions, but {started} were started")
        sets = [frozenset(ids(records)) for records in answer.get("sets") or []]
        return Answer(sets, ids(answer.get("records")), answer["complete"], cost)


@contextmanager
def captured(files: Sequence[Path], file: str, sources: Mapping[str, Path]) -> Iterator[Workspace]:
    """Copies the files to a scratch folder and runs the pipeline there."""
    with tempfile.TemporaryDirectory(prefix="prober-evaluation-") as folder:
        for path in files:
            shutil.copy(path, folder)
        workspace = Workspace(Path(folder), file)
        workspace.prober("run", *(f"--source={name}={path.resolve()}" for name, path in sources.items()))
        yield workspace


def files_of(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.is_file()]


def data_file(data: Path, name: str) -> Path:
    if not (data / name).is_file():
        sys.exit(f"{data / name} is missing: set DATA to a folder laid out as docs/evaluation.md describes")
    return data / name


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print(flush=True)
