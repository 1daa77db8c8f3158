"""Learns the patterns that link at least two known tuples: the seeds, and any from an earlier round.

usage: patterns.py state|party MENTIONS SEEDS [TUPLES]
"""

import sys
from collections.abc import Iterable

from tables import Row, read_csv, read_json, write_json

LEAST_TUPLES = 2


def learn(relation: str, mentions: Iterable[Row], known: Iterable[Row]) -> list[Row]:
    pairs = {(row["senator"], row[relation]) for row in known}
    linked: dict[str, set[tuple[str, str]]] = {}
    for mention in mentions:
        if (pair := (mention["senator"], mention[relation])) in pairs:
            linked.setdefault(mention["pattern"], set()).add(pair)
    return [{"pattern": pattern} for pattern in sorted(linked) if len(linked[pattern]) >= LEAST_TUPLES]


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    relation, mentions, seeds, *earlier = sys.argv[1:]
    known = [*read_csv(seeds, "senator", relation), *(row for path in earlier for row in read_json(path))]
    write_json(learn(relation, read_json(mentions), known))
