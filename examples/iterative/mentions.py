"""Finds each name that is closely followed by a state or a party, with the text between them.

usage: mentions.py state|party < SENTENCES
"""

import re
import sys
from collections.abc import Iterator

from spellings import SPELLINGS
from tables import Row, read_json, write_json

LONGEST_GAP = 25
TITLE = re.compile(
    r"\b(?:Senators?|Sens?\.|Representatives?|Reps?\.|Congress(?:wo)?m[ae]n|Governor|Chair(?:wo)?man|Leader|Member)"
)
WORD = r"[A-Z](?:[a-zà-ÿ]+|['’])(?:-?[A-Z][a-zà-ÿ]+)?"
NAME = re.compile(rf"\b{WORD}(?: [A-Z]\.)?(?: {WORD}){{1,2}}\b")
INITIAL = re.compile(r" [A-Z]\.")


def value_pattern(relation: str) -> re.Pattern[str]:
    longest_first = sorted(SPELLINGS[relation], key=len, reverse=True)
    return re.compile(rf"(.{{1,{LONGEST_GAP}}}?)\b({'|'.join(map(re.escape, longest_first))})(?:(?<!\w)|(?!\w))")


def mentions(sentence: Row, relation: str, values: re.Pattern[str]) -> Iterator[Row]:
    text = sentence["text"]
    # Titles are capitalised like names, so they are masked. The length stays, and so do the offsets.
    for name in NAME.finditer(TITLE.sub(lambda title: "_" * len(title[0]), text)):
        if found := values.match(text, name.end()):
            yield {
                "senator": INITIAL.sub("", name[0]),
                "pattern": found[1],
                relation: SPELLINGS[relation][found[2]],
                "sentence": sentence["id"],
            }


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in SPELLINGS:
        sys.exit(__doc__)
    relation, values = sys.argv[1], value_pattern(sys.argv[1])
    write_json(
        row for sentence in read_json(sys.stdin.fileno(), "id", "text") for row in mentions(sentence, relation, values)
    )
