"""Writes each listing once, in a standard spelling.

The spelling depends on no other listing, so a further duplicate never changes an output.
"""

import os
import re
from collections.abc import Iterable

from jsonl import Record, read, write

Listing = tuple[str | None, str | None, str | None]

ACRONYM = re.compile(r" \([A-Z]+\)$")
SHORT = {"Avenue": "Ave", "Boulevard": "Blvd", "Drive": "Dr", "Road": "Rd", "Street": "St"}


def standard(listing: Record) -> Listing:
    name, address, phone = listing["name"], listing["address"], listing["phone"]
    return (
        name and ACRONYM.sub("", name),
        address and re.sub(r"(\w+)\.?", lambda word: SHORT.get(word[1], word[1]), address),
        phone and "-".join(re.findall(r"\d+", phone)),
    )


def group(listings: Iterable[Record]) -> dict[Listing, list[int]]:
    """Each distinct listing, with the positions of its duplicates."""
    groups: dict[Listing, list[int]] = {}
    for position, listing in enumerate(listings, 1):
        groups.setdefault(standard(listing), []).append(position)
    return groups


def distinct(groups: Iterable[Listing]) -> list[Record]:
    return [{"name": name, "address": address, "phone": phone} for name, address, phone in groups]


if __name__ == "__main__":
    groups = group(read("name", "address", "phone"))
    write(distinct(groups))
    if spec := os.environ.get("PROBER_SPEC"):
        ways = ([{"join": [position]} for position in positions] for positions in groups.values())
        write(({"output": n, "any_of": any_of} for n, any_of in enumerate(ways, 1)), spec)
