"""Reading JSON Lines and CSV, and writing JSON Lines."""

import json
import sys
from collections.abc import Iterable, Iterator

Row = dict[str, str]


def read_json(path: str | int) -> Iterator[Row]:
    with open(path, encoding="utf-8-sig", errors="replace", newline="\n") as lines:
        yield from (json.loads(line) for line in lines if line.strip())


def read_csv(path: str) -> Iterator[Row]:
    import csv  # Here, so that the programs that read no CSV start sooner.

    with open(path, encoding="utf-8-sig", newline="") as lines:
        yield from csv.DictReader(lines)


def write_json(rows: Iterable[Row]) -> None:
    sys.stdout.writelines(json.dumps(row) + "\n" for row in rows)
