"""A sum by user over a long made-up access log: what a run, its store and its questions cost against the bare job."""

import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import median

from access_log import user_name
from rig import HERE, Broken, Line, Rig, at_most, duration, output, pipe

LINES = 5_000_000
LINES_A_USER = 20
LATER_QUESTIONS = 9
MB = 1_000_000
MOST_MEMORY = 512 * MB
SERVED = ["awk", "$5 == 200 { print $2, $6 }"]
TOTALS = ["awk", "{ sum[$1] += $2 } END { for (user in sum) print user, sum[user] }"]
PIPELINE = f"""name = "traffic"

[sources.log]
path = "access.log"

[operators.served]
inputs = ["log"]
command = {json.dumps(SERVED)}

[operators.totals]
inputs = ["served"]
command = {json.dumps(TOTALS)}
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    # Of the largest of the command, its collector and its replays.
    peak_bytes: int


@dataclass(frozen=True)
class Trial:
    """Its times are medians, in seconds."""

    job: float
    run: float
    first_question: float
    later_question: float
    peak_bytes: int
    stored_bytes: int
    zstd_bytes: int


def prober(folder: Path, *args: str) -> Cost:
    """Times a command, and leaves what it printed in the file `printed`."""
    with (folder / "printed").open("wb") as stdout, (folder / "said").open("wb") as stderr:
        start = time.perf_counter()
        process = subprocess.Popen(
            ["prober", *args], cwd=folder, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise Broken(f"prober {' '.join(args)}: {(folder / 'said').read_text().strip()}")
    return Cost(seconds, usage.ru_maxrss * 1024)


def true_sets(log: Path, users: Sequence[str]) -> dict[str, list[int]]:
    """The lines that add to each user's sum, found without Prober."""
    program = "BEGIN { split(users, list); for (i in list) asked[list[i]] } $2 in asked && $5 == 200 { print $2, NR }"
    sets: dict[str, list[int]] = {user: [] for user in users}
    for found in output(["awk", "-v", f"users={' '.join(users)}", program, log]).splitlines():
        user, line = found.split()
        sets[user].append(int(line))
    return sets


def ask(folder: Path, user: str, lines: list[int]) -> Cost:
    cost = prober(folder, "why", "totals", user, "--json")
    answer = json.loads((folder / "printed").read_bytes())
    sets = [[record["position"] for record in records] for records in answer["sets"]]
    if sets != [lines] or not answer["complete"] or not answer["minimal"]:
        said = {key: answer[key] for key in ("complete", "minimal", "warnings")}
        raise Broken(f"why totals {user} should give the lines {lines}, but gave {sets} with {said}")
    return cost


def zstd_bytes(log: Path) -> int:
    """The size of the job's three datasets under `zstd -3`."""
    datasets = [log, log.with_name("served.txt"), log.with_name("totals.txt")]
    for command, reads, writes in zip((SERVED, TOTALS), datasets, datasets[1:], strict=False):
        with writes.open("wb") as stdout:
            subprocess.run([*command, reads], stdout=stdout, check=True)
    output(["zstd", "-3", "--quiet", *datasets])
    return sum(Path(f"{dataset}.zst").stat().st_size for dataset in datasets)


@cache
def trial(rig: Rig, count: int, repeats: int) -> Trial:
    """Each repeat starts from an empty store, and no user is asked about twice."""
    with tempfile.TemporaryDirectory(dir=rig.scratch) as name:
        folder, asked = Path(name), repeats + LATER_QUESTIONS
        log, store, users = folder / "access.log", folder / ".prober", max(asked, count // LINES_A_USER)
        (folder / "pipeline.toml").write_text(PIPELINE)
        with log.open("wb") as file:
            # In a process of its own, since a child's peak memory starts from its parent's.
            subprocess.run([sys.executable, HERE / "access_log.py", str(count), str(users)], stdout=file, check=True)
            os.fsync(file.fileno())  # Or the first measurement would pay for writing it.
        questions = true_sets(log, [user_name(number) for number in random.Random(0).sample(range(users), asked)])

        jobs, runs, firsts = [], [], []
        for _ in range(repeats):
            shutil.rmtree(store, ignore_errors=True)
            jobs.append(pipe([SERVED, TOTALS], log).seconds)
            runs.append(prober(folder, "run").seconds)
            firsts.append(ask(folder, *questions.popitem()))
        later = [ask(folder, user, lines) for user, lines in questions.items()]
        return Trial(
            job=median(jobs),
            run=median(runs),
            first_question=median(cost.seconds for cost in firsts),
            later_question=median(cost.seconds for cost in later),
            peak_bytes=max(cost.peak_bytes for cost in firsts + later),
            # After the questions, so that whatever they built is counted.
            stored_bytes=sum(path.stat().st_size for path in store.rglob("*") if path.is_file()),
            zstd_bytes=zstd_bytes(log),
        )


def against(what: str, seconds: float, base: float, limit: float) -> Line:
    return at_most(what, f"{duration(seconds)} / {duration(base)}", seconds / base, limit)


def memory(count: int, peak: int) -> Line:
    what = f"the peak resident memory of the collector or any other process of those questions, at {count:,} lines"
    return Line(what, "", f"{peak / MB:.0f} MB", f"< {MOST_MEMORY // MB} MB", peak < MOST_MEMORY)


def scale(rig: Rig) -> Iterator[Line]:
    count = rig.scaled(LINES)
    done = trial(rig, count, rig.repeats)
    what = f"a sum by user over {count:,} log lines, against the bare job: the first `prober why`"
    yield against(what, done.first_question, done.job, 0.5)
    yield against("the median of later questions, about other users", done.later_question, done.job, 0.15)
    yield memory(count, done.peak_bytes)
    yield against("`prober run` on that job", done.run, done.job, 1.5)
    what = "every file of its `.prober/` after the questions, against `zstd -3` of each dataset"
    sizes = f"{done.stored_bytes / MB:,.1f} MB / {done.zstd_bytes / MB:,.1f} MB"
    yield at_most(what, sizes, done.stored_bytes / done.zstd_bytes, 1.8)


def tenfold(rig: Rig) -> Iterator[Line]:
    count = rig.scaled(LINES)
    small, large = trial(rig, count, rig.repeats), trial(rig, 10 * count, 1)
    what = f"a sum by user over {10 * count:,} log lines against {count:,}: the first `prober why`"
    yield against(what, large.first_question, small.first_question, 11)
    yield against("the median of later questions", large.later_question, small.later_question, 11)
    yield memory(10 * count, large.peak_bytes)
