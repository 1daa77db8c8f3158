"""Finds the names in compiled SQL, apart from its strings and comments. DuckDB and PostgreSQL spell these alike."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

TOKEN = re.compile(
    r"""
      (?P<blank> \s+ | --[^\r\n]* )
    | (?P<comment> /\* )
    | (?P<string> [eE]'(?:[^'\\]|\\.|'')*' | '(?:[^']|'')*' | (?P<tag>\$(?:[^\W\d]\w*)?\$).*?(?P=tag) )
    | (?P<quoted> "(?:[^"]|"")*" )
    | (?P<word> [A-Za-z_\x80-\U0010ffff][\w$\x80-\U0010ffff]* )
    | (?P<sign> \d+ | . )
    """,
    re.VERBOSE | re.DOTALL,
)
COMMENT_EDGE = re.compile(r"/\*|\*/")
Relation = tuple[str, ...]


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int

    @property
    def is_name(self) -> bool:
        return self.kind in ("word", "quoted")

    @property
    def value(self) -> str:
        """As PostgreSQL takes it, which lowers only ASCII, and only outside quotes."""
        if self.kind == "quoted":
            return self.text[1:-1].replace('""', '"')
        return self.text.encode().lower().decode()

    @property
    def keyword(self) -> str:
        return self.value if self.kind in ("word", "sign") else ""


NOTHING = Token("", "", 0, 0)


class Name(NamedTuple):
    """Such as `orders`, or `"shop"."main".orders`."""

    parts: list[Token]
    before: Token
    after: list[Token]

    @property
    def values(self) -> Relation:
        return tuple(part.value for part in self.parts)


def tokens(text: str) -> Iterator[Token]:
    at = 0
    while found := TOKEN.match(text, at):
        at = found.end()
        if found.lastgroup == "comment":
            at = _end_of_comment(text, at)
        elif found.lastgroup != "blank":
            yield Token(found.lastgroup or "", found[0], found.start(), at)


def _end_of_comment(text: str, start: int) -> int:
    depth = 1
    for edge in COMMENT_EDGE.finditer(text, start):
        depth += 1 if edge[0] == "/*" else -1
        if not depth:
            return edge.end()
    return len(text)


def names(text: str) -> Iterator[Name]:
    """Keywords are among them. Each comes with the three tokens that follow it."""
    found, at = [*tokens(text), NOTHING, NOTHING, NOTHING], 0
    while found[at] is not NOTHING:
        first = at
        if found[first].is_name:
            while found[at + 1].text == "." and found[at + 2].is_name:
                at += 2
            yield Name(found[first : at + 1 : 2], found[first - 1], found[at + 1 : at + 4])
        at += 1


def replaced(text: str, edits: Iterable[tuple[int, int, str]]) -> str:
    """Each edit has a start, an end and what goes between. They come in order."""
    pieces, at = [], 0
    for start, end, new in edits:
        pieces += [text[at:start], new]
        at = end
    return "".join([*pieces, text[at:]])


def without_semicolon(text: str) -> str:
    found = list(tokens(text))
    while found and found[-1].text == ";":
        text = text[: found.pop().start]
    return text
