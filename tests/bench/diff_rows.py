"""What `prober diff` costs on a long made-up log, against sorting both files and comparing them."""

import json
import time
from collections.abc import Iterator

from rig import Broken, Line, Rig, duration, output
from scale_rows import MB, MOST_MEMORY, prober

LINES = 5_000_000
PIPELINE = 'name = "diff"\nsources.log.path = "log.txt"\noperators.count = { inputs = ["log"], command = "wc -l" }\n'


def diff(rig: Rig) -> Iterator[Line]:
    folder, count = rig.folder(), rig.scaled(LINES)
    (folder / "pipeline.toml").write_text(PIPELINE)
    strides = {"same": count + 1, "few": max(1, count // 10), "all": 1}
    for run, stride in strides.items():
        line = f'print "order" i, "shop" i % 7, i % 500 + (i % {stride} == 0) > "{run}.txt"'
        output(["awk", f"BEGIN {{ for (i = 1; i <= {count}; i++) {line} }}"], cwd=folder)
        prober(folder, "run", "--run", run, "--source", f"log={run}.txt")
    for run in ("few", "all"):
        start = time.perf_counter()
        compare = f"export LC_ALL=C; comm -13 <(sort same.txt) <(sort {run}.txt) | wc -l"
        edited, by_hand = int(output(["bash", "-c", compare], cwd=folder)), time.perf_counter() - start
        cost = prober(folder, "diff", "same", run, "--json")
        counted = json.loads((folder / "printed").read_text().splitlines()[0])
        if (counted["added"], counted["removed"]) != (edited, edited):
            raise Broken(f"{edited} lines were edited, but diff gave {counted}")
        what = f"`diff` of {count:,} lines with {edited:,} edited, against `sort` and `comm`"
        yield Line(what, f"{duration(cost.seconds)} / {duration(by_hand)}", f"{cost.seconds / by_hand:.3g}×")
        peak = cost.peak_bytes
        yield Line(
            "its peak resident memory", "", f"{peak / MB:.0f} MB", f"< {MOST_MEMORY // MB} MB", peak < MOST_MEMORY
        )
