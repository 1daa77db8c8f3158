"""Counts the executions and records fed that one minimal set costs Prober, picire and the paper's algorithm."""

import argparse
import math
import random
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from baselines import Oracle, delta_debugging, one_at_a_time
from models import Business, Iterative, Model
from workspace import Answer, Cost, Json, RecordId, captured, files_of, print_table

HAYSTACK = 10_000
TARGET_EXECUTIONS, TARGET_FED = 10, 100
SYNTHETIC_PIPELINE = """\
name = "synthetic"
[sources.values]
path = "values.txt"
[operators.threshold]
inputs = ["values"]
command = ["awk", "-f", "threshold.awk"]
"""


@dataclass(frozen=True)
class Needles:
    """The operator answers once it has seen `least` of `among` hidden values."""

    label: str
    least: int
    among: int
    quoted: bool = False


SYNTHETIC = [
    Needles("1", 1, 1),
    Needles("5", 5, 5),
    Needles("20", 20, 20),
    Needles("any 50 of 100", 50, 100),
    Needles("5, which the output quotes", 5, 5, quoted=True),
]
REAL: dict[str, tuple[str, Callable[[Path], Model]]] = {
    "business": ("pipeline.toml", Business),
    "business-replay-only": ("replay-only.toml", Business),
    "senator-state": ("pipeline.toml", lambda data: Iterative(data, "state")),
    "senator-party": ("party.toml", lambda data: Iterative(data, "party")),
}


def is_right(answer: Answer, ids: Sequence[RecordId], oracle: Oracle) -> bool:
    """Whether the answer is complete, yields the target, and has no record to spare."""
    if not answer.complete or not answer.sets:
        return False
    chosen = [index for index, record in enumerate(ids) if record in answer.sets[0]]
    return oracle(chosen)[0] and not any(oracle([i for i in chosen if i != spare])[0] for spare in chosen)


def medians(costs: Sequence[Cost]) -> str:
    return f"{median(c.executions for c in costs):,.0f} / {median(c.fed for c in costs):,.0f}"


def synthetic_trial(case: Needles, seed: int) -> tuple[Cost, Cost, Cost]:
    rng = random.Random(f"{case.label} {seed}")
    values = [f"v{rng.getrandbits(60):015x}" for _ in range(HAYSTACK)]
    hidden = set(rng.sample(range(HAYSTACK), case.among))
    needles = " ".join(values[i] for i in sorted(hidden))

    def oracle(subset: Sequence[int]) -> tuple[bool, Cost]:
        return len(hidden.intersection(subset)) >= case.least, Cost(1, len(subset))

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "pipeline.toml").write_text(SYNTHETIC_PIPELINE)
        (folder / "values.txt").write_text("\n".join(values) + "\n")
        (folder / "threshold.awk").write_text(
            f'BEGIN {{ split("{needles}", list); for (i in list) needle[list[i]] }}\n'
            "$0 in needle { seen++ }\n"
            f'END {{ if (seen >= {case.least}) print "{needles if case.quoted else "enough"}" }}\n'
        )
        with captured(files_of(folder), "pipeline.toml", {}) as workspace:
            answer = workspace.why("threshold", 1)
    if not is_right(answer, [("values", i + 1) for i in range(HAYSTACK)], oracle):
        sys.exit(f"Prober's answer for {case.label!r} with seed {seed} is incomplete or wrong: {answer}")
    return answer.cost, delta_debugging(oracle, HAYSTACK), one_at_a_time(oracle, HAYSTACK)


def synthetic(seeds: int) -> None:
    rows = []
    for case in SYNTHETIC:
        trials = [synthetic_trial(case, seed) for seed in range(seeds)]
        bits = math.log2(math.comb(HAYSTACK, case.least)) - math.log2(math.comb(case.among, case.least))
        rows.append([case.label, f"{bits:.0f}", *(medians(costs) for costs in zip(*trials))])
    print_table([f"needed, of {HAYSTACK:,}", "bits to find", "Prober", "picire", "the paper"], rows)


def oracle_for(model: Model, target: Json) -> Oracle:
    def oracle(subset: Sequence[int]) -> tuple[bool, Cost]:
        outputs, cost = model.run(subset)
        return target in outputs, cost

    return oracle


def advantage(theirs: Sequence[int], ours: Sequence[int], target: int) -> str:
    ratio = median(a / b if b else math.inf for a, b in zip(theirs, ours))
    return f"{ratio:,.1f}×" + ("" if ratio >= target else " (missed)")


def real(case: str, data: Path, count: int) -> list[list[str]]:
    file, make_model = REAL[case]
    model = make_model(data)
    size, files = len(model.ids), files_of(model.folder)
    with captured(files, file, model.sources) as workspace:
        outputs = workspace.records(model.dataset)
        if outputs != model.run(range(size))[0]:
            sys.exit(f"{case}: models.py no longer computes what {file} does")
        positions = random.Random(0).sample(range(1, len(outputs) + 1), min(count, len(outputs)))
        kept = [workspace.why(model.dataset, position) for position in positions]
    fresh = kept[:1]
    for position in positions[1:]:
        with captured(files, file, model.sources) as workspace:
            fresh.append(workspace.why(model.dataset, position))

    oracles = [oracle_for(model, outputs[position - 1]) for position in positions]
    picire = [delta_debugging(oracle, size) for oracle in oracles]
    rows = [
        [case, "the paper", medians([one_at_a_time(oracle, size) for oracle in oracles]), "", "", ""],
        ["", "picire", medians(picire), "", "", ""],
    ]
    for label, answers in (("Prober, empty memory", fresh), ("Prober, memory kept", kept)):
        costs = [answer.cost for answer in answers]
        right = sum(is_right(answer, model.ids, oracle) for answer, oracle in zip(answers, oracles))
        executions = advantage([c.executions for c in picire], [c.executions for c in costs], TARGET_EXECUTIONS)
        fed = advantage([c.fed for c in picire], [c.fed for c in costs], TARGET_FED)
        rows.append(["", label, medians(costs), executions, fed, f"{right} of {len(answers)}"])
    return rows


def main() -> None:
    cases = ["synthetic", *REAL]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the real data; without it only the synthetic cases run")
    parser.add_argument("--cases", nargs="+", choices=cases, default=[c for c in cases if c != "senator-party"])
    parser.add_argument("--records", type=int, default=30, help="targets in each real example")
    parser.add_argument("--seeds", type=int, default=3, help="trials of each synthetic case")
    args = parser.parse_args()

    print("Medians, as executions / records fed.\n")
    if "synthetic" in args.cases:
        synthetic(args.seeds)
    chosen = [case for case in args.cases if case in REAL]
    if chosen and not args.data:
        print("The real examples were not run: set DATA.")
    elif chosen:
        header = ["example", "method", "cost", "fewer executions than picire", "fewer records", "minimal and complete"]
        print_table(header, [row for case in chosen for row in real(case, args.data, args.records)])


if __name__ == "__main__":
    main()
