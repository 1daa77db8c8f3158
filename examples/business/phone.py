"""Finds the first phone number in each segment, or null. It cannot tell a phone from a fax."""

import re

from jsonl import Record, read, write

PHONE = re.compile(r"(?<!\d)\(?\d{3}\)?[-. ]\d{3}[-. ]\d{4}(?!\d)")


def find_phone(segment: Record) -> Record:
    found = PHONE.search(segment["text"])
    return {"segment": segment["id"], "phone": found[0] if found else None}


if __name__ == "__main__":
    write(map(find_phone, read("id", "text")))
