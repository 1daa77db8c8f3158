"""A decorated function does what the plain one does, and its replays see what it saw. The data is made up."""

import collections
import multiprocessing
import warnings
from collections.abc import Iterator

import pandas as pd
import prober
import pytest


class Loader:
    def __iter__(self) -> "Loader":
        self.left = [1, 2]
        return self

    def __next__(self) -> int:
        if not self.left:
            raise StopIteration
        return self.left.pop()

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        return "loader"


def sources(answer: prober.answers.Why) -> list[str]:
    assert answer.complete and "replay_failed" not in str(answer.warnings), answer.warnings
    return [str(record) for record in answer.sets[0]]


def test_an_iterator_keeps_its_special_methods() -> None:
    twice = prober.operator(lambda rows: [len(rows), repr(rows), rows == rows, *rows, *rows], name="twice")  # noqa: PLR0124
    given = prober.operator(lambda rows: Loader(), name="given")
    with prober.capture("lazy") as run:
        assert twice(Loader()) == [2, "loader", True, 2, 1, 2, 1]
        assert len(given([])) == 2
    assert run.describe().gaps


def test_a_generator_is_closed_only_if_it_would_have_been() -> None:
    @prober.operator
    def passed(numbers: Iterator[int]) -> Iterator[int]:
        yield from numbers

    closed, shared = (n for n in range(3)), (n for n in range(3))
    same = prober.operator(lambda rows: rows, name="same")
    other = prober.operator(lambda rows: shared, name="other")
    with prober.capture("lazy"):
        outer = passed(closed)
        assert (next(outer), outer.__name__) == (0, "passed")
        outer.close()
        assert not list(closed)
        assert [next(same(shared)), next(other([])), next(shared)] == [0, 1, 2]


def test_stop_iteration_from_a_plain_function_is_a_failure() -> None:
    first = prober.operator(lambda rows: [next(row for row in rows if row > 5)], name="first")
    with prober.capture("first") as run, pytest.raises(StopIteration):
        first([1, 2])
    assert run.describe()["first"].state == "failed"


def test_mixed_column_names_are_kept_and_arrow_warns_nobody() -> None:
    frame = pd.DataFrame({"who": ["ada", "bob"], 2024: [1, 2]})
    frame.attrs["made_by"] = object
    year = prober.operator(lambda wide: wide[2024].tolist(), name="year")
    with prober.capture("wide") as run, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        year(frame)
    assert not caught and list(frame) == ["who", 2024]
    assert sources(run.why("year:2")) == ["wide:2"]


def test_an_argument_keeps_its_kind_of_dict() -> None:
    rated = prober.operator(lambda names, rates: [f"{name} {rates[name]}" for name in names], name="rated")
    with prober.capture("rates") as run:
        rated(["ada", "bob"], collections.defaultdict(int, ada=2))
    assert sources(run.why("rated:2")) == ["names:2"]


def test_specifications_of_a_set_are_left_out(caplog: pytest.LogCaptureFixture) -> None:
    @prober.operator
    def doubled(numbers: list[int]) -> set[int]:
        for position in range(1, len(numbers) + 1):
            prober.any_of(position)
        return {2 * number for number in numbers}

    with prober.capture("sets") as run:
        doubled([3, 2, 1])
    assert sources(run.why("doubled", "6")) == ["numbers:1"] and "return a list" in caplog.text


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_function_that_only_a_fork_called_is_served() -> None:
    squared = prober.operator(lambda numbers: [number**2 for number in numbers], name="squared")
    with prober.capture("forks") as run:
        child = multiprocessing.get_context("fork").Process(target=lambda: (squared([2, 3]), prober.flush()))
        child.start()
        child.join()
    assert sources(run.why("squared:2")) == ["numbers:2"]
