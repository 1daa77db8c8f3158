"""Measures Prober against its performance targets, and prints a Markdown table. A missed target is not a failure."""

import argparse
import os
import platform
import re
import sys
import tempfile
from pathlib import Path

import capture_rows
import containment_rows
import dbt_rows
import diff_rows
import everyday_rows
import example_rows
import function_rows
import proxy_rows
import question_rows
import replica_rows
import scale_rows
import warm_rows
from rig import Broken, Rig

ROWS = {
    "overhead": capture_rows.overhead,
    "throughput": capture_rows.throughput,
    "proxy": proxy_rows.proxy,
    "store": example_rows.store,
    "specs": question_rows.specs,
    "replay": example_rows.replay,
    "growth": question_rows.growth,
    "scale": scale_rows.scale,
    "tenfold": scale_rows.tenfold,
    "pandas": warm_rows.pandas,
    "splink": warm_rows.splink,
    "spacy": warm_rows.spacy,
    "decorator": function_rows.decorator,
    "jaffle": dbt_rows.jaffle,
    "dbt": dbt_rows.large,
    "merges": everyday_rows.merges,
    "displaced": everyday_rows.displaced,
    "diff": diff_rows.diff,
    "crowd": capture_rows.crowd,
    "replicas": replica_rows.replicas,
    "containment": containment_rows.containment,
}
NEED_DATA = ("store", "replay", "jaffle", "splink", "spacy", "merges", "displaced")
VERDICTS = {True: "met", False: "**missed**", None: ""}


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--scale", type=float, default=1, help="multiplies every size; 0.01 is a smoke run")
    parser.add_argument("--repeats", type=int, default=3, help="the rows that repeat give medians of so many")
    parser.add_argument("--data", type=Path, help="the real data, which some rows need")
    args = parser.parse_args()
    for name in [name for name in os.environ if name.startswith(("PROBER_", "OTEL_", "OPENLINEAGE_"))]:
        del os.environ[name]
    os.environ["PROBER_LOG"] = "warn"
    os.environ.pop("PYTHONUNBUFFERED", None)

    print(f"{hardware()}; load {os.getloadavg()[0]:.1f} at the start; scale {args.scale:g}.\n")
    print("| what | measured | result | target | |\n|---|---|---|---|---|", flush=True)
    failed = False
    with tempfile.TemporaryDirectory(prefix="prober-bench-") as scratch:
        rig = Rig(Path(scratch), args.scale, args.repeats, args.data)
        for row in args.rows:
            if row in NEED_DATA and not args.data:
                print(f"| {row} | not run: set DATA | | | |")
                continue
            try:
                for line in ROWS[row](rig):
                    cells = (line.what, line.measured, line.result, line.target, VERDICTS[line.met])
                    print(f"| {' | '.join(cells)} |", flush=True)
            except Broken as error:
                failed = True
                print(f"| {row} | | | | **failed** |", flush=True)
                print(f"{row}: {error}", file=sys.stderr)
    sys.exit(failed)


if __name__ == "__main__":
    main()
