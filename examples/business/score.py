"""Gives each listing a confidence from its own fields. A score that counted other listings would not be monotonic."""

from jsonl import Record, read, write

WEIGHTS = {"name": 0.4, "address": 0.35, "phone": 0.25}


def score(listing: Record) -> Record:
    return listing | {"score": round(sum(weight for field, weight in WEIGHTS.items() if listing[field]), 2)}


if __name__ == "__main__":
    write(map(score, read(*WEIGHTS)))
