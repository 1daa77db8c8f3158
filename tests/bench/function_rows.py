"""What the decorator costs a pandas step that gives a row for each of its rows."""

import json
from collections.abc import Iterator
from statistics import median

from rig import HERE, Line, Rig, at_most, collector, duration, output
from warm_rows import python


def seconds(count: int, *variables: str) -> list[float]:
    package = f"PYTHONPATH={HERE.parents[1] / 'python'}"
    return list(json.loads(output(["env", package, *variables, python(), HERE / "warm/cleaning.py", str(count)])))


def captured_seconds(rig: Rig, count: int) -> list[float]:
    with collector(rig) as server:
        place = [f"PROBER_COLLECTOR={server.url}", "PROBER_PIPELINE=bench", f"PROBER_SPOOL={server.folder / 'spool'}"]
        measured = seconds(count, *place, "PROBER_RUN=bench", "PROBER_FLUSH_DEADLINE=10m")
        server.check_holds("bench", count)
    return measured


def decorator(rig: Rig) -> Iterator[Line]:
    count = rig.scaled(1_000_000)
    # In turns, so that a change in the machine's speed falls on both.
    rounds = [(seconds(count)[0], *captured_seconds(rig, count)) for _ in range(rig.repeats)]
    bare, called, stored = map(median, zip(*rounds))
    what = f"a pandas step over {count:,} rows: decorated against bare"
    yield at_most(what, f"{duration(called)} / {duration(bare)}", called / bare, 1.15)
    what = "the same, until the collector has synced every row"
    yield Line(what, f"{duration(stored)} / {duration(bare)}", f"{stored / bare:.3g}×")
