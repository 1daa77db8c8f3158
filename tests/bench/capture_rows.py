"""What capture costs: time, throughput, and many sidecars at once."""

import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from subprocess import DEVNULL, PIPE
from threading import Event

from question_rows import awk_stage, percentile
from rig import (
    HERE,
    Broken,
    Command,
    Line,
    Rig,
    at_least,
    at_most,
    background,
    collector,
    duration,
    output,
    pipe,
    wait_until,
)

SIDECARS = 200


def wrapped_seconds(rig: Rig, command: Command, count: int) -> float:
    source = rig.records(count)
    with collector(rig) as server:
        seconds = pipe([server.wrap("bench", "operator", "source", command)], source).seconds
        server.check_holds("bench", count)
    return seconds


def wrapped_against_bare(rig: Rig, name: str, command: Command, count: int) -> Line:
    # In turns, so that a change in the machine's speed falls on both.
    pairs = [
        (pipe([command], rig.records(count)).seconds, wrapped_seconds(rig, command, count)) for _ in range(rig.repeats)
    ]
    bare, wrapped = (median(seconds) for seconds in zip(*pairs))
    what = f"{name} over {count:,} records: wrapped against bare"
    return at_most(what, f"{duration(wrapped)} / {duration(bare)}", wrapped / bare, 1.10)


def overhead(rig: Rig) -> Iterator[Line]:
    # -E, because PYTHONUNBUFFERED would make the two Python rows one.
    python: dict[str, Command] = {
        "Python": ["python3", "-E", HERE / "stage.py"],
        "`python -u`, a write for each record,": ["python3", "-u", HERE / "stage.py"],
    }
    yield wrapped_against_bare(rig, "`jq -c`", ["jq", "-c", ".stage += 1"], rig.scaled(1_000_000))
    # The shorter run shows what is paid once, at the start and the end.
    for count in (1_000_000, 300_000):
        for name, command in python.items():
            yield wrapped_against_bare(rig, name, command, rig.scaled(count))


def raw_put_seconds(rig: Rig, count: int) -> float:
    folder = rig.folder()
    seconds = float(output(["bench-probe", "puts", rig.records(count), "2", folder]))
    shutil.rmtree(folder)
    return seconds


def throughput(rig: Rig) -> Iterator[Line]:
    count = rig.scaled(1_000_000)
    pairs = [(wrapped_seconds(rig, ["cat"], count), raw_put_seconds(rig, count)) for _ in range(rig.repeats)]
    wrapped, raw = (2 * count / median(seconds) for seconds in zip(*pairs))
    what = "`cat` wrapped, records a second in and out, against raw RocksDB puts"
    yield at_least(what, f"{wrapped:,.0f} / {raw:,.0f}", wrapped / raw, 0.5)


def under_questions(rig: Rig, parts: list[Path], count: int) -> tuple[float, list[float]]:
    """Captures each part through its own sidecar. Gives the seconds taken, and those of the questions meanwhile."""
    finished = Event()
    with collector(rig) as server, ThreadPoolExecutor() as pool, ExitStack() as stack:
        stack.callback(finished.set)
        earlier = server.wrap("earlier", "stage1", "source", awk_stage(1, "io", "source"))
        pipe([earlier], rig.records(rig.scaled(100_000)))

        def keep_asking() -> list[float]:
            seconds = server.ask("earlier", "stage1", 10)
            while not finished.wait(0.1):
                seconds += server.ask("earlier", "stage1", 10)
            return seconds

        questions = pool.submit(keep_asking)
        # Every sidecar is started before any is fed, so they really do run at once.
        started = server.folder / "started"
        started.touch()
        command = server.wrap("crowd", "copy", "source", ["sh", "-c", 'echo >>"$0"; exec cat', started])
        sidecars = [stack.enter_context(background(command, stdin=PIPE, stdout=DEVNULL)) for _ in parts]
        wait_until("the sidecars", lambda: started.stat().st_size == len(parts))
        start = time.perf_counter()
        for sidecar, part in zip(sidecars, parts):
            stack.enter_context(background(["cat", part], stdout=sidecar.stdin))
            if sidecar.stdin:
                sidecar.stdin.close()
        if failed := sum(sidecar.wait() != 0 for sidecar in sidecars):
            raise Broken(f"{failed} sidecars failed")
        seconds = time.perf_counter() - start
        finished.set()
        server.check_holds("crowd", count)
        return seconds, questions.result()


def crowd(rig: Rig) -> Iterator[Line]:
    count, folder = max(SIDECARS, rig.scaled(2_000_000)), rig.folder()
    output(["split", "--number", f"l/{SIDECARS}", rig.records(count), folder / "part-"])
    alone, _ = under_questions(rig, [rig.records(count)], count)
    together, questions = under_questions(rig, sorted(folder.iterdir()), count)
    shutil.rmtree(folder)
    asked = f"{len(questions):,} questions meanwhile, p99 {duration(percentile(questions, 99))}"
    yield Line(f"{SIDECARS} sidecars at once, {count:,} records", asked, "nothing lost", "nothing lost", True)
    rates = f"{2 * count / together:,.0f} / {2 * count / alone:,.0f}"
    yield Line("their records a second, against one sidecar's", rates, f"{alone / together:.3g}×")
