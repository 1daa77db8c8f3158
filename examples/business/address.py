"""Finds the first postal address in each segment, or null."""

import re

from jsonl import Record, read, write

# A line that starts with a house number or a box, perhaps a suite line, then city, state and ZIP code.
ADDRESS = re.compile(
    r"^(?:\d+[A-Z]?|P\.? ?O\.? Box) [^\n]{1,80}?(?:\n[^\n]{1,60})??[,\n] ?[A-Z][\w .'-]{1,30}, [A-Z]{2} \d{5}\b",
    re.MULTILINE,
)


def find_address(segment: Record) -> Record:
    found = ADDRESS.search(segment["text"])
    address = re.sub(r" ?,?\n| ,", ",", found[0].replace("\n", "\n ")) if found else None
    return {"segment": segment["id"], "address": address}


if __name__ == "__main__":
    write(map(find_address, read("id", "text")))
