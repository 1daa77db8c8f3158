"""Other ways to find a minimal set, each of which takes the whole pipeline as one operator."""

from collections.abc import Callable, Sequence

import picire  # type: ignore[import-untyped, import-not-found, unused-ignore]
from workspace import Cost

# Whether a subset yields the target, and what it cost to find out.
Oracle = Callable[[Sequence[int]], tuple[bool, Cost]]


def delta_debugging(oracle: Oracle, size: int) -> Cost:
    return minimise(oracle, size)[1]


def shrink_text(holds: Callable[[str], bool], text: str) -> tuple[str, int]:
    """As `picire --atom both`: by lines, and then by characters. Gives what is left, and how many tests that took."""
    known = {text: True}

    def by(atoms: Sequence[str]) -> str:
        def oracle(subset: Sequence[int]) -> tuple[bool, Cost]:
            if (shorter := "".join(atoms[index] for index in subset)) not in known:
                known[shorter] = holds(shorter)
            return known[shorter], Cost()

        return "".join(atoms[index] for index in minimise(oracle, len(atoms))[0])

    return by(by(text.splitlines(keepends=True))), len(known) - 1


def minimise(oracle: Oracle, size: int) -> tuple[list[int], Cost]:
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

    return picire.DD(test, cache=picire.OutcomeCache())(everything), spent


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
