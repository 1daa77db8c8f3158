"""Two everyday questions on real data: why two people were merged, and what displaced a sentence."""

import csv
import json
import random
import shutil
from collections import defaultdict
from collections.abc import Iterator

from rig import Broken, Line, Rig, at_most, duration, output
from warm_rows import prepare, why

SENTENCES_ASKED = 20


def merges(rig: Rig) -> Iterator[Line]:
    """The column `cluster` is each record's true identity, and `cluster_id` is the one that Splink gives it."""
    folder = rig.folder()
    shutil.copy(rig.data_file("splink-people/people.csv"), folder)
    prepare(folder, "clusters.py", "people.csv", 'outputs = { clusters = "clusters.csv" }')
    identities: dict[str, dict[str, int]] = defaultdict(dict)
    with (folder / "clusters.csv").open() as clusters:
        for position, row in enumerate(csv.DictReader(clusters), 1):
            identities[row["cluster_id"]].setdefault(row["cluster"], position)
    wrong = [list(people.values())[:2] for people in identities.values() if len(people) > 1]
    if not wrong:
        raise Broken("Splink merged no two different people")
    for one, other in wrong:
        flags = ["--with", f"clusters:{other}", "--same", "cluster_id", "--timeout", "30m"]
        seconds, answer = why(folder, f"clusters:{one}", *flags)
        causes = [record for record in answer["sets"][0] if not record.get("filler")]
        cost = f"{answer['steps'][0]['executions']} executions in {duration(seconds)}"
        measured = f"{len(causes)} records and {len(answer['sets'][0]) - len(causes)} of filler; {cost}"
        yield Line(f"why Splink merged people {one} and {other}", measured, str(len(causes)), "≤ 8", len(causes) <= 8)


def displaced(rig: Rig) -> Iterator[Line]:
    folder = rig.folder()
    shutil.copy(rig.data_file("senator-sentences/sentences.jsonl"), folder)
    prepare(folder, "minhash.py", "sentences.jsonl", 'format = "jsonl"')
    kept = {
        json.loads(line)["value"]["id"] for line in output(["prober", "records", "op", "--json"], folder).splitlines()
    }
    sentences = [json.loads(line)["id"] for line in (folder / "sentences.jsonl").open()]
    dropped = [position for position, sentence in enumerate(sentences, 1) if sentence not in kept]
    runs, blockers = [], []
    for position in random.Random(0).sample(dropped, SENTENCES_ASKED):
        question = ["prober", "why-not", "op", "--from", f"source:{position}", "--fresh", "--json"]
        answer = json.loads(output(question, folder))
        if not (answer["complete"] and answer["blockers"]):
            raise Broken(f"no blockers were found for sentence {position}: {answer['warnings']}")
        runs.append(answer["steps"][0]["records_fed"] / len(sentences))
        blockers.append(len(answer["blockers"][0]))
    measured = f"{min(runs):.1f} to {max(runs):.1f} runs' worth for {len(runs)} of the {len(dropped)} dropped"
    measured += f", with {min(blockers)} to {max(blockers)} blockers"
    yield at_most("records fed to find what displaced a sentence, against one run", measured, max(runs), 5)
