"""Cuts each page's visible text into segments, at headings, in the hope that each holds one listing."""

import os
import re
from collections.abc import Iterable, Iterator
from html import unescape

from jsonl import Record, read, write

INVISIBLE = re.compile(r"<!--.*?-->|<(script|style|title)\b.*?</\1\s*>", re.DOTALL | re.IGNORECASE)
BEFORE_HEADING = re.compile(r"(?=<h[1-3]\b)", re.IGNORECASE)
LINE_BREAK = re.compile(r"</?(?:address|br|div|h[1-6]|li|p|td|tr)\b[^>]*>", re.IGNORECASE)
TAG = re.compile(r"<[^>]*>")
# A heading like this labels a field of the listing above it.
FIELD_LABEL = re.compile(
    r"(.* )?(address|contact|e-?mail|fax|hours|near you|number|phone|tty|website):?", re.IGNORECASE
)


def visible_lines(html: str) -> list[str]:
    lines = (" ".join(unescape(TAG.sub("", part)).split()) for part in LINE_BREAK.split(html))
    return [line for line in lines if line]


def cut(page: Record) -> list[Record]:
    segments: list[list[str]] = []
    for section in BEFORE_HEADING.split(INVISIBLE.sub("", page["html"] or "")):
        lines = visible_lines(section)
        if segments and lines and FIELD_LABEL.fullmatch(lines[0]):
            segments[-1] += lines
        elif lines:
            segments.append(lines)
    return [{"id": f"{page['id']}#{n}", "text": "\n".join(lines)} for n, lines in enumerate(segments, 1)]


def segment(pages: Iterable[Record], page_numbers: list[int]) -> Iterator[Record]:
    """Also notes which page each segment came from."""
    for number, page in enumerate(pages, 1):
        for piece in cut(page):
            page_numbers.append(number)
            yield piece


if __name__ == "__main__":
    used: list[int] = []
    write(segment(read("id", "html"), used))
    if spec := os.environ.get("PROBER_SPEC"):
        write(({"output": n, "inputs": {"pages": [page]}} for n, page in enumerate(used, 1)), spec)
