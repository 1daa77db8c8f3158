"""Joins the name, address and phone of each segment, and keeps those with some way to reach the business.

The extractors write null where they find nothing, so this is an inner join. An outer join would not be monotonic:
a listing without a phone would vanish when its phone arrived.
"""

import sys
from collections.abc import Iterable, Iterator

from jsonl import Record, read, write


def by_segment(records: Iterable[Record]) -> dict[str, list[Record]]:
    groups: dict[str, list[Record]] = {}
    for record in records:
        groups.setdefault(record["segment"], []).append(record)
    return groups


def join(names: Iterable[Record], addresses: Iterable[Record], phones: Iterable[Record]) -> Iterator[Record]:
    addresses_of, phones_of = by_segment(addresses), by_segment(phones)
    for name in names:
        for address in addresses_of.get(name["segment"], []):
            for phone in phones_of.get(name["segment"], []):
                if address["address"] or phone["phone"]:
                    yield name | address | phone


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit("usage: join.py NAMES ADDRESSES PHONES")
    write(join(*(read("segment", field, path=path) for field, path in zip(("name", "address", "phone"), sys.argv[1:]))))
