"""How long a question takes where operators have specifications, and how that and memory grow."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from rig import HERE, Command, Line, Rig, Timing, at_most, collector, duration, peak_bytes, pipe

SPECS = ("io", "key", "exact", "key", "io")
QUESTIONS = 1_000
MB = 1_000_000


def percentile(values: Sequence[float], percent: int) -> float:
    return sorted(values)[math.ceil(len(values) * percent / 100) - 1]


def python_stage(_number: int, kind: str, reads: str) -> Command:
    return ["python3", HERE / "stage.py", kind, reads]


def awk_stage(number: int, kind: str, reads: str) -> Command:
    return ["awk", "-v", f"stage={number}", "-v", f"kind={kind}", "-v", f"input={reads}", "-f", HERE / "stage.awk"]


@dataclass(frozen=True)
class Trial:
    capture: Timing
    first_question: float
    later_questions: list[float]
    collector_peak: int


def five_operators(rig: Rig, count: int, stage: Callable[[int, str, str], Command]) -> Trial:
    source = rig.records(count)
    with collector(rig) as server:
        commands, reads = [], "source"
        for number, kind in enumerate(SPECS, 1):
            flags = ["--foreign-key", f"id={reads}.id"] if kind == "key" else []
            commands.append(server.wrap("bench", f"stage{number}", reads, stage(number, kind, reads), *flags))
            reads = f"stage{number}"
        capture = pipe(commands, source)
        first, *later = server.ask("bench", reads, 1 + QUESTIONS)
        server.check_holds("bench", count)
        return Trial(capture, first, later, peak_bytes(server.pid))


def specs(rig: Rig) -> Iterator[Line]:
    count = rig.scaled(1_000_000)
    trial = five_operators(rig, count, python_stage)
    run, first, p99 = trial.capture.seconds, trial.first_question, percentile(trial.later_questions, 99)
    what = f"`why` through five Python operators with specs, {count:,} records: p99 against the run"
    yield at_most(what, f"{duration(p99)} / {duration(run)}", p99 / run, 0.001)
    yield at_most("the first question after capture", f"{duration(first)} / {duration(run)}", first / run, 0.05)


def growth(rig: Rig) -> Iterator[Line]:
    count = rig.scaled(1_000_000)
    small, large = five_operators(rig, count, awk_stage), five_operators(rig, 10 * count, awk_stage)

    def compare(what: str, seconds: Callable[[Trial], float], limit: float) -> Line:
        more, less = seconds(large), seconds(small)
        return at_most(what, f"{duration(more)} / {duration(less)}", more / less, limit)

    what = f"{10 * count:,} records against {count:,}, through five awk operators: capture"
    yield compare(what, lambda trial: trial.capture.seconds, 11)
    yield compare("the median question", lambda trial: median(trial.later_questions), 2)
    firsts = f"{duration(large.first_question)} / {duration(small.first_question)}"
    yield Line("the first question", firsts, f"{large.first_question / small.first_question:.3g}×")
    for program, peak, limit in (("sidecar", large.capture.peak_bytes, 50), ("collector", large.collector_peak, 512)):
        yield Line(
            f"the {program}'s peak resident memory", "", f"{peak / MB:.0f} MB", f"< {limit} MB", peak < limit * MB
        )
