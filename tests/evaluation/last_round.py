"""The Iterative example's last round as one operator, with the learned patterns as a source.

It can list every way in which a tuple arises, so that every kind of provenance is known in full.

usage: last_round.py state|party SENTENCES PATTERNS
"""

import json
import os
import sys
from itertools import combinations

from mentions import mentions, value_pattern
from tables import read_json, write_json


def main(relation: str, sentences: str, patterns: str) -> None:
    learned = {row["pattern"]: position for position, row in enumerate(read_json(patterns), 1)}
    values = value_pattern(relation)
    matches: dict[tuple[str, str], set[tuple[int, int]]] = {}
    for position, sentence in enumerate(read_json(sentences), 1):
        for mention in mentions(sentence, relation, values):
            if pattern := learned.get(mention["pattern"]):
                matches.setdefault((mention["senator"], mention[relation]), set()).add((position, pattern))
    found = sorted(pair for pair in matches if len({sentence for sentence, _ in matches[pair]}) >= 2)
    write_json({"senator": senator, relation: value} for senator, value in found)

    if path := os.environ.get("PROBER_SPEC"):
        with open(path, "a") as spec:
            for output, pair in enumerate(found, 1):
                ways = [
                    {"sentences": [first, second], "patterns": sorted({one, other})}
                    for (first, one), (second, other) in combinations(sorted(matches[pair]), 2)
                    if first != second
                ]
                print(json.dumps({"output": output, "any_of": ways}), file=spec)


if __name__ == "__main__":
    main(*sys.argv[1:])
