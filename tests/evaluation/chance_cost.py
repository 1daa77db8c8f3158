"""Counts the executions that Prober and git-bayesect take to find one cause in 1,000 that shows only by chance."""

import argparse
import json
import random
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
from git_bayesect import Bisector  # type: ignore[import-untyped, import-not-found, unused-ignore]
from workspace import Workspace, print_table

RECORDS, CONFIDENCE = 1000, 0.95
RATES = [(0.7, 0.0), (0.7, 0.1)]
PIPELINE = """\
name = "chance"
[sources.values]
path = "values.txt"
[operators.guess]
inputs = ["values"]
command = ["awk", "-f", "guess.awk"]
properties = ["stochastic"]
"""
# Its n-th execution takes the n-th of some numbers that were drawn beforehand, and notes how many records it read.
OPERATOR = """\
$0 == "%s" { has_cause = 1 }
END {
  do getline draw < "draws.txt"; while ((getline earlier < "sizes.log") > 0)
  close("sizes.log")
  print NR >> "sizes.log"
  if (draw < (has_cause ? %f : %f)) print "found"
}
"""


@dataclass(frozen=True)
class Trial:
    to_find: int
    in_all: int
    is_right: bool


def prober(cause: int, rates: tuple[float, float], rng: random.Random) -> Trial:
    values = [f"v{rng.getrandbits(60):015x}" for _ in range(RECORDS)]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "pipeline.toml").write_text(PIPELINE)
        (folder / "values.txt").write_text("".join(f"{value}\n" for value in values))
        (folder / "draws.txt").write_text("".join(f"{rng.random():.6f}\n" for _ in range(5000)))
        (folder / "guess.awk").write_text(OPERATOR % (values[cause], *rates))
        log, workspace = folder / "sizes.log", Workspace(folder, "pipeline.toml")
        while "found" not in workspace.prober("run"):
            pass
        runs = len(log.read_text().split())
        answer = json.loads(workspace.prober("why", "guess:1", "--json", "--confidence", str(CONFIDENCE)))
        executions = len(log.read_text().split()) - runs
    found = [record["position"] - 1 for record in answer["sets"][0]]
    is_right = found == [cause] and answer["confidence"] >= CONFIDENCE
    # The last executions only measure the rate of the set.
    return Trial(executions - answer["reproduced"]["of"], executions, is_right)


def bayesect(cause: int, rates: tuple[float, float], rng: random.Random) -> Trial:
    """As `git bayesect run` does, on commits that each add one record. It numbers them from the newest."""
    bisector, tests, first_bad = Bisector(np.ones(RECORDS)), 0, RECORDS - 1 - cause
    with np.errstate(divide="ignore", invalid="ignore"):
        while bisector.distribution.max() < CONFIDENCE:
            commit = bisector.select()
            bisector.record(commit, rng.random() < rates[commit > first_bad])
            tests += 1
    return Trial(tests, tests, int(bisector.distribution.argmax()) == first_bad)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="trials at each pair of rates")
    seeds = range(parser.parse_args().seeds)
    rows = []
    for rates in RATES:
        for name, method in (("git-bayesect", bayesect), ("Prober", prober)):
            trials = [
                method(random.Random(seed).randrange(RECORDS), rates, random.Random(f"draws {seed}")) for seed in seeds
            ]
            costs = [f"{median(costs):g}" for costs in zip(*((trial.to_find, trial.in_all) for trial in trials))]
            right = f"{sum(trial.is_right for trial in trials)} of {len(trials)}"
            rows.append([*(f"{rate:.0%}" for rate in rates), name, *costs, right])
    print_table(["with the cause", "without", "method", "executions to find it", "in all", "right"], rows)


if __name__ == "__main__":
    main()
