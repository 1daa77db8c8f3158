"""The speed-up from four replicas of an operator that mostly waits."""

import json
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack

from rig import Broken, Line, Rig, at_least, background, collector, duration, output, pipe, wait_until

RECORDS, NEEDED, REPLICAS = 2_000, 8, 4
NEAR_LINEAR = 3
# The outputs share no text with the inputs, so that no hint shortens the search.
SCRAMBLE = "tr 0-9a-f g-v"
ALL_MARKED = f"awk '/0$/ {{ n++ }} END {{ if (n >= {NEEDED}) print \"enough\" }}'"


def ask(rig: Rig, script: str, question: list[str], replicas: int) -> tuple[float, int]:
    """The seconds and executions that a question takes, with an empty memory."""
    rng = random.Random(0)
    marked = set(rng.sample(range(RECORDS), NEEDED))
    source = rig.folder() / "values"
    source.write_text("".join(f"{rng.getrandbits(60):015x}{int(n not in marked)}\n" for n in range(RECORDS)))
    command = ["sh", "-c", f"sleep {max(0.05, 0.4 * rig.scale)}; {script}"]
    with collector(rig) as server, ExitStack() as stack:
        pipe([server.wrap("bench", "slow", "source", command)], source)
        for _ in range(replicas):
            stack.enter_context(
                background([*server.sidecar("replay", "bench", "slow"), "--replay-jobs", "1", "--", *command])
            )
        wait_until("the replicas", lambda: server.datasets("bench")["slow"]["replicas"] == replicas)
        where = ["--collector", server.url, "--pipeline", "bench"]
        start = time.perf_counter()
        answer = json.loads(output(["prober", *question, *where, "--jobs", str(replicas), "--json"], server.folder))
        seconds = time.perf_counter() - start
    if not answer["complete"]:
        raise Broken(f"prober {question[0]} was cut short: {answer['warnings']}")
    return seconds, sum(step["executions"] for step in answer["steps"])


def replicas(rig: Rig) -> Iterator[Line]:
    for script, question in ((ALL_MARKED, ["why", "slow:1"]), (SCRAMBLE, ["index", "slow"])):
        (alone, few), (together, many) = ask(rig, script, question, 1), ask(rig, script, question, REPLICAS)
        what = f"`prober {question[0]}` on an operator that waits: {REPLICAS} replicas' speed against one's"
        measured = f"{duration(together)} ({many} executions) against {duration(alone)} ({few})"
        yield at_least(what, measured, alone / together, NEAR_LINEAR)
