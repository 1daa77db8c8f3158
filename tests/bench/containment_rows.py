"""What it costs a replay that its system calls are followed."""

import json
import statistics
import time
from collections.abc import Iterator

from rig import Broken, Line, Rig, duration, output

QUESTIONS = 10
COMMANDS = {
    "a Python script that imports `asyncio`": "python3 -c 'import asyncio, sys; sys.stdout.write(sys.stdin.read())'",
    "a shell script that writes, reads and removes 200 files": (
        "for n in $(seq 200); do echo >f$n; read line <f$n; done; rm f*; cat"
    ),
    "`sha256sum` of 100 MB": "head -c 100M /dev/zero | sha256sum >/dev/null; cat",
}


def containment(rig: Rig) -> Iterator[Line]:
    for what, command in COMMANDS.items():
        folder = rig.folder()
        (folder / "source").write_text("a\nb\n")
        operator = f'{{ inputs = ["source"], command = {json.dumps(command)}, isolate = true }}'
        (folder / "pipeline.toml").write_text(
            f'name = "bench"\nsources.source.path = "source"\noperators.op = {operator}'
        )
        output(["prober", "run"], folder)
        bare, replayed = [], []
        for _ in range(QUESTIONS):
            start = time.perf_counter()
            output(["sh", "-c", command], folder)
            bare.append(time.perf_counter() - start)
            answer = json.loads(output(["prober", "why", "op:1", "--fresh", "--jobs", "1", "--json"], folder))
            if not answer["complete"]:
                raise Broken(f"prober why was cut short: {answer['warnings']}")
            replayed.append(answer["elapsed_ms"] / 1000 / answer["steps"][0]["executions"])
        alone, within = statistics.median(bare), statistics.median(replayed)
        measured = f"{duration(within)} against {duration(alone)}"
        yield Line(f"one replay of {what}, against the bare command", measured, f"{within / alone:.3g}×")
