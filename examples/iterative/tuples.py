"""Extracts the tuples that the patterns match in at least SUPPORT sentences.

usage: tuples.py state|party SUPPORT MENTIONS PATTERNS
"""

import sys
from collections.abc import Iterable

from tables import Row, read_json, write_json


def support(relation: str, mentions: Iterable[Row], patterns: Iterable[Row]) -> dict[tuple[str, str], set[str]]:
    """The sentences in which a pattern matches each tuple."""
    learned = {row["pattern"] for row in patterns}
    sentences: dict[tuple[str, str], set[str]] = {}
    for mention in mentions:
        if mention["pattern"] in learned:
            sentences.setdefault((mention["senator"], mention[relation]), set()).add(mention["sentence"])
    return sentences


def extract(relation: str, least: int, mentions: Iterable[Row], patterns: Iterable[Row]) -> list[Row]:
    # The count is left out: it would change a tuple whenever a sentence was added, which is not monotonic.
    found = sorted(pair for pair, sentences in support(relation, mentions, patterns).items() if len(sentences) >= least)
    return [{"senator": senator, relation: value} for senator, value in found]


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    write_json(extract(sys.argv[1], int(sys.argv[2]), read_json(sys.argv[3]), read_json(sys.argv[4])))
