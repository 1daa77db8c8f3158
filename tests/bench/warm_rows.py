"""What warm replays save, on three programs that are slow to start: pandas, Splink and spaCy."""

import csv
import json
import os
import random
import shutil
import statistics
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rig import HERE, Broken, Line, Rig, at_most, duration, output

# spaCy takes some streets for people.
NOT_A_PERSON = " Drive"


def python() -> str:
    if not (found := os.environ.get("BENCH_WARM_PYTHON")):
        raise Broken("needs BENCH_WARM_PYTHON, a Python with warm/requirements.txt: `make bench` provides one")
    return found


def prepare(folder: Path, script: str, source: str, *keys: str) -> None:
    """Writes a pipeline of one operator, `op`, and runs it."""
    shutil.copy(HERE / "warm" / script, folder)
    lines = ['name = "bench"', f'sources.source.path = "{source}"', "[operators.op]", 'inputs = ["source"]']
    (folder / "pipeline.toml").write_text("\n".join([*lines, f"command = {json.dumps([python(), script])}", *keys]))
    output(["prober", "run"], folder)


def bare(rig: Rig, folder: Path, script: str, source: str) -> tuple[float, str]:
    """The time of the job without Prober, and its stdout."""
    times = []
    for _ in range(rig.repeats):
        with (folder / source).open() as stdin:
            start = time.perf_counter()
            done = subprocess.run([python(), script], cwd=folder, stdin=stdin, capture_output=True, check=False)
            times.append(time.perf_counter() - start)
        if done.returncode:
            raise Broken(f"{script}: {done.stderr.decode()}")
    return statistics.median(times), done.stdout.decode()


def why(folder: Path, target: str, *flags: str) -> tuple[float, dict[str, Any]]:
    """The time of the whole command, and its answer."""
    start = time.perf_counter()
    answer = json.loads(output(["prober", "why", target, "--fresh", "--json", *flags], folder))
    if not (answer["complete"] and answer["minimal"]):
        raise Broken(f"prober why {target} fell short: {answer['warnings']}")
    return time.perf_counter() - start, answer


def against_job(what: str, rig: Rig, folder: Path, target: str, job: float, limit: float) -> Line:
    asked = [why(folder, target) for _ in range(rig.repeats)]
    seconds, answer = statistics.median(seconds for seconds, _ in asked), asked[0][1]
    step = answer["steps"][0]
    cost = f"{step['executions']} executions, {step['warm']} of them warm, for a set of {len(answer['sets'][0])}"
    return at_most(what, f"{duration(seconds)} against {duration(job)}; {cost}", seconds / job, limit)


def pandas(rig: Rig) -> Iterator[Line]:
    """A long proof less a short one leaves the time of replays alone, without the start and the cold check."""
    rng, rows = random.Random(0), max(30, rig.scaled(100))
    shops = ["few"] * 3 + ["many"] * rows
    sales = "shop,amount\n" + "".join(f"{shop},{rng.randrange(1, 10**6)}\n" for shop in shops)
    warm, cold = rig.folder(), rig.folder()
    for folder, key in ((warm, "warm = true"), (cold, "warm = false")):
        (folder / "sales.csv").write_text(sales)
        prepare(folder, "totals.py", "sales.csv", 'format = "csv"', key)

    def cost(folder: Path, target: str) -> tuple[float, int]:
        answers = [why(folder, target, "--jobs", "1")[1] for _ in range(rig.repeats)]
        return statistics.median(it["elapsed_ms"] for it in answers) / 1000, answers[0]["steps"][0]["executions"]

    (short, few), (long, many), (unwarmed, starts) = cost(warm, "op:1"), cost(warm, "op:2"), cost(cold, "op:1")
    each_warm, each_cold = (long - short) / (many - few), unwarmed / starts
    measured = f"{duration(each_warm)} against {duration(each_cold)}"
    yield at_most("a warm replay of a pandas script, against a cold one", measured, each_warm / each_cold, 0.1)


def splink(rig: Rig) -> Iterator[Line]:
    folder = rig.folder()
    shutil.copy(rig.data_file("splink-people/people.csv"), folder)
    prepare(folder, "merges.py", "people.csv", 'outputs = { merges = "merges.csv" }')
    job, _ = bare(rig, folder, "merges.py", "people.csv")
    with (folder / "merges.csv").open() as merges:
        wrong = [at for at, pair in enumerate(csv.DictReader(merges), 1) if pair["cluster_l"] != pair["cluster_r"]]
    if not wrong:
        raise Broken("Splink merged no two different people")
    yield against_job("`why` on a wrong merge of Splink's, against the job", rig, folder, f"merges:{wrong[0]}", job, 5)


def spacy(rig: Rig) -> Iterator[Line]:
    folder, pages = rig.folder(), rig.data_file("usagov-pages/pages.jsonl").read_text().splitlines(keepends=True)
    (folder / "pages.jsonl").write_text("".join(pages[: max(50, rig.scaled(len(pages)))]))
    prepare(folder, "entities.py", "pages.jsonl", 'format = "jsonl"')
    job, written = bare(rig, folder, "entities.py", "pages.jsonl")
    names = [json.loads(line)["person"] for line in written.splitlines()]
    copies = Counter(names)
    wrong = [at for at, name in enumerate(names, 1) if NOT_A_PERSON in name and copies[name] == 1]
    if not wrong:
        raise Broken(f"spaCy found no person with {NOT_A_PERSON} in the name")
    yield against_job("`why` on a wrong entity of spaCy's, against the job", rig, folder, f"op:{wrong[0]}", job, 0.3)
