"""Reading JSON Lines and CSV, and writing JSON Lines."""

import json
import sys
from collections.abc import Iterable, Iterator

Row = dict[str, str]


def read_json(path: str | int, *fields: str) -> Iterator[Row]:
    """The rows of a file, each of which must have these fields."""
    with open(path, encoding="utf-8-sig", errors="replace", newline="\n") as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                row = json.loads(line)
            except ValueError:
                row = None
            if not isinstance(row, dict) or any(row.get(field) is None for field in fields):
                sys.exit(f"line {number}: expected a JSON object in UTF-8, with the fields {list(fields)}")
            yield row


def read_csv(path: str, *columns: str) -> Iterator[Row]:
    import csv  # Here, so that the programs that read no CSV start sooner.

    with open(path, encoding="utf-8-sig", errors="replace", newline="") as lines:
        rows = csv.DictReader(lines, restval="")
        if not set(columns) <= set(rows.fieldnames or columns):
            sys.exit(f"{path}: expected comma-separated UTF-8 whose first line names the columns {list(columns)}")
        yield from ({column: " ".join(row[column].split()) for column in columns} for row in rows)


def write_json(rows: Iterable[Row]) -> None:
    sys.stdout.writelines(json.dumps(row) + "\n" for row in rows)
