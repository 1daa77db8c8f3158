"""Other ways to find a minimal set, each of which takes the whole pipeline as one operator."""

from collections.abc import Callable, Sequence

import picire  # type: ignore[import-untyped, import-not-found, unused-ignore]
from workspace import Cost

# Whether a subset yields the target, and what it cost to find out.
Oracle = Callable[[Sequence[int]], tuple[bool, Cost]]


def delta_debugging(oracle: Oracle, size: int) -> Cost:
    """picire with its default settings. In its favour, it pays neither for the full input nor for any test twice."""
    everything = list(range(size))
    known = {tuple(everything): True}
    spent = Cost()

    def test(subset: list[int], _id: object) -> object:
        nonlocal spent
        if (key := tuple(subset)) not in known:
            known[key], cost = oracle(subset)
            spent += cost
        return picire.Outcome.FAIL if known[key] else picire.Outcome.PASS

    picire.DD(test, cache=picire.OutcomeCache())(everything)
    return spent


def one_at_a_time(oracle: Oracle, size: int) -> Cost:
    """The paper's algorithm for one MISet: try to drop each record in turn.

    Where a whole block can go, monotonicity says that each of its records would have gone, so the block is run once
    and charged once for each record. The executions are exact; the records fed are a little too few.
    """
    needed: list[int] = []

    def drop(start: int, end: int) -> Cost:
        yields, cost = oracle([*needed, *range(end, size)])
        if yields:
            return cost * (end - start)
        if end - start == 1:
            needed.append(start)
            return cost
        middle = (start + end) // 2
        return drop(start, middle) + drop(middle, end)

    block = max(1, size // 40)
    return sum((drop(start, min(start + block, size)) for start in range(0, size, block)), Cost())
