"""A function's own statements of where its outputs came from. docs/specifications.md says what they mean."""

import json
import operator
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, SupportsIndex

Positions = SupportsIndex | Iterable[SupportsIndex]
Way = Positions | Mapping[str, Positions]


class Statements:
    """Those that one call has made about outputs that it has not given yet."""

    def __init__(self, operator: str, inputs: Sequence[str]) -> None:
        self.operator, self.inputs = operator, inputs
        # None for one that could not be read.
        self.pending: list[dict[str, Any] | None] = []

    def add(self, ways: Sequence[Way], is_exact: bool, how: str) -> None:
        self.pending.append(None)
        with suppress(Exception):
            read = [self._read(way) for way in ways]
            said = {"any_of": read} if is_exact else {"inputs": read[0]}
            self.pending[-1] = {**said, "how": str(how)} if how else said

    def _read(self, way: Way) -> dict[str, list[int]]:
        if not isinstance(way, Mapping):
            (only,) = self.inputs
            way = {only: way}
        listed = {str(name): it if isinstance(it, Iterable) else [it] for name, it in way.items()}
        return {name: [operator.index(position) for position in it] for name, it in listed.items()}

    def settle(self, first: int, count: int, whole: object = None) -> bytes:
        """The lines of `PROBER_SPEC` for `count` outputs from the position `first`, which came in `whole`."""
        pending, self.pending = self.pending, []
        if not pending or not count:
            return b""
        if count > 1 and isinstance(whole, set | frozenset):
            raise ValueError("a set has no order to match them by: return a list")
        if count not in (1, len(pending)):
            raise ValueError(f"it made {len(pending)} for {count} records: make one for each, in their order")
        said = [statement for statement in pending if statement is not None]
        if len(said) < len(pending):
            raise ValueError("give positions as integers, and by dataset if there are several inputs")
        lines = (json.dumps({"output": first + min(at, count - 1), **it}) + "\n" for at, it in enumerate(said))
        return "".join(lines).encode()


current: ContextVar[Statements | None] = ContextVar("prober_statements", default=None)


def used(inputs: Way, /, *, how: str = "") -> None:
    """Says which inputs went into the next output: `used([3, 4])`, or `used({"pages": 3, "rules": [1, 2]})`.

    Positions count from 1 within the call. Call it before yielding a record, or once for each record of the list or
    DataFrame that comes next, in their order. It does nothing unless the function is being captured.
    """
    if statements := current.get():
        statements.add([inputs], False, how)


def any_of(*ways: Way, how: str = "") -> None:
    """As `used`, but gives every way in which the output arises: `any_of(3, [7, 8])` is input 3, or else 7 with 8."""
    if statements := current.get():
        statements.add(ways, True, how)
