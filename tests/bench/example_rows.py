"""The real examples: the size of their store, and the time of a question by replay alone."""

import json
import os
import random
import re
import shutil
import subprocess
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from rig import EXAMPLES, Broken, Line, Rig, at_most, duration, output

QUESTIONS = 30


def copy_of(rig: Rig, example: str, sources: dict[str, Path]) -> Path:
    """The example in a scratch folder, with these files in place of its made-up ones."""
    folder = rig.folder() / example
    shutil.copytree(EXAMPLES / example, folder, ignore=shutil.ignore_patterns(".prober"))
    for name, path in sources.items():
        shutil.copyfile(path, folder / name)
    return folder


def datasets_without_prober(folder: Path) -> list[Path]:
    pipeline = tomllib.loads((folder / "pipeline.toml").read_text())
    files = {name: folder / source["path"] for name, source in pipeline["sources"].items()}
    for name, operator in pipeline["operators"].items():
        command, files[name] = operator["command"], folder / f"{name}.out"
        env = os.environ | {f"PROBER_IN_{read.upper()}": str(files[read]) for read in operator["inputs"]}
        with files[operator["inputs"][0]].open() as stdin, files[name].open("w") as stdout:
            shell = isinstance(command, str)
            subprocess.run(command, shell=shell, cwd=folder, env=env, stdin=stdin, stdout=stdout, check=True)
    return list(files.values())


def store(rig: Rig) -> Iterator[Line]:
    examples = {
        "business": ["usagov-pages/pages.jsonl"],
        "iterative": ["senator-sentences/sentences.jsonl", "senator-sentences/seeds.csv"],
    }
    for example, names in examples.items():
        folder = copy_of(rig, example, {Path(name).name: rig.data_file(name) for name in names})
        zstd = sum(len(subprocess.check_output(["zstd", "-3", "-c", f])) for f in datasets_without_prober(folder))
        output(["prober", "run"], folder)
        stored = sum(path.stat().st_size for path in (folder / ".prober").rglob("*") if path.is_file())
        what = f"every file of `.prober/` for the {example} example, against `zstd -3` of each dataset"
        yield at_most(what, f"{stored / 1000:,.0f} kB / {zstd / 1000:,.0f} kB", stored / zstd, 1.8)


def variant(page: dict[str, str], copy: int) -> dict[str, str]:
    """The page with other phone numbers and ZIP codes, so that the copies are not merged as duplicates."""

    def shift(digits: re.Match[str]) -> str:
        return str(int(digits[0]) + 7 * copy).zfill(len(digits[0]))[-len(digits[0]) :]

    return page | {"id": f"{page['id']}/{copy}", "html": re.sub(r"(?<![#\w])\d{4,5}\b", shift, page["html"])}


def timed(folder: Path, *args: str) -> tuple[float, str]:
    start = time.perf_counter()
    printed = output(["prober", *args, "-f", "replay-only.toml"], folder)
    return time.perf_counter() - start, printed


def replay(rig: Rig) -> Iterator[Line]:
    pages = [json.loads(line) for line in rig.data_file("usagov-pages/pages.jsonl").read_bytes().splitlines()]
    folder, copies = copy_of(rig, "business", {}), rig.scaled(20)
    with (folder / "pages.jsonl").open("w") as file:
        file.writelines(json.dumps(variant(page, copy)) + "\n" for copy in range(copies) for page in pages)
    run, listings = timed(folder, "run")
    seconds, executions = [], []
    for position in random.Random(0).sample(range(1, listings.count("\n") + 1), max(3, rig.scaled(QUESTIONS))):
        taken, printed = timed(folder, "why", f"score:{position}", "--json")
        answer = json.loads(printed)
        if not answer["complete"] or len(answer["sets"][0]) != 1:
            raise Broken(f"why score:{position} did not name one page: {answer['warnings']}")
        seconds.append(taken)
        executions.append(sum(step["executions"] for step in answer["steps"]))
    what = f"`prober why` by replay alone, Business at {copies} times the real data: median against the run"
    measured = f"{duration(median(seconds))} ({median(executions):g} executions) / {duration(run)}"
    yield at_most(what, measured, median(seconds) / run, 0.1)
    yield Line("the first such question", f"{duration(seconds[0])} / {duration(run)}", f"{seconds[0] / run:.3g}×")
