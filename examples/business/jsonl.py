"""Reading and writing JSON Lines."""

import json
import sys
from collections.abc import Iterable, Iterator

TYPE_CHECKING = False  # Importing `typing` would slow every start, and replays start these programs often.
if TYPE_CHECKING:
    from typing import Any

Record = dict[str, "Any"]


def read(*fields: str, path: str | None = None) -> Iterator[Record]:
    """The records of a file or of stdin, each of which must have these fields."""
    with open(path or sys.stdin.fileno(), encoding="utf-8-sig", errors="replace", newline="\n") as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                record = json.loads(line)
            except ValueError:
                record = None
            if not isinstance(record, dict) or any(field not in record for field in fields):
                sys.exit(
                    f"{path or 'stdin'}, line {number}: expected one JSON object in UTF-8, with {', '.join(fields)}"
                )
            yield record


def write(records: Iterable[Record], path: str | None = None) -> None:
    """Appends records to a file or to stdout."""
    with open(path or sys.stdout.fileno(), "a", encoding="utf-8", errors="replace") as out:
        out.writelines(json.dumps(record, ensure_ascii=False) + "\n" for record in records)
