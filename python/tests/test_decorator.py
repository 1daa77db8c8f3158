"""Decorated functions, captured in this process and replayed in workers. The data is made up."""

import csv
import datetime as dt
import functools
import io
import itertools
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import prober
import pyarrow as pa
import pytest
from servers import sidecars

ORDERS = [{"who": who, "total": total} for who, total in [("ada", 30), ("bob", -5), ("ada", 45), ("cy", 9)]]


def sources(answer) -> list[list[str]]:
    assert answer.complete, answer.warnings
    return sorted([str(record) for record in found] for found in answer.sets)


@prober.operator
def paid(orders, least=0):
    print("this is no record")
    for order in orders:
        if order["total"] > least:
            yield order


@prober.operator(inputs=["paid"])
def totals(rows: pd.DataFrame) -> pd.Series:
    return rows.groupby("who")["total"].sum()


def test_with_no_collector_it_runs_as_before(folder: Path) -> None:
    assert list(paid(ORDERS, least=30)) == [ORDERS[2]]
    assert (paid.__name__, pickle.loads(pickle.dumps(paid))) == ("paid", paid)
    assert not sidecars(folder) and not list(folder.iterdir())


def test_two_functions_are_explained_by_warm_replays(folder: Path) -> None:
    with prober.capture("shop") as run:
        totals(pd.DataFrame(paid(iter(ORDERS + [{"who": f"u{n}", "total": 1} for n in range(50)]))))
        assert len(sidecars(folder)) == 2
    answer = run.why("totals", "ada")
    assert (answer.target.value, sources(answer)) == ({"total": 75, "who": "ada"}, [["orders:1", "orders:3"]])
    assert answer.minimal and any(step.warm for step in answer.steps)


def test_each_call_is_replayed_with_its_own_arguments_and_never_here() -> None:
    @prober.operator
    def over(numbers, limit, *, label):
        calls.append(os.getpid())
        return [f"{label} {sum(number > limit for number in numbers)}"]

    calls = []
    with prober.capture("counts") as run:
        over([1, 5, 9], 4, label=dt.date(2024, 1, 1))
        assert prober.flush()
        over([1, 5, 9], 8, label="high")
    assert sources(run.why("over", "2024-01-01 2")) == [["numbers:2", "numbers:3"]]
    assert [record.value for record in run.why("over", "high").sets[0]] == [9]
    assert len(calls) == 2


def test_iterators_stay_lazy_and_keep_their_interface() -> None:
    @prober.operator
    def echo(numbers):
        try:
            for number in numbers:
                if sent := (yield number):
                    yield sent
        except KeyError:
            yield "caught"
        return "done"

    @prober.operator
    def header(rows):
        assert isinstance(rows, csv.DictReader)
        return map(str.upper, [*rows.fieldnames, next(rows)["a"]])

    with prober.capture("lazy") as run:
        endless = (number for number in itertools.count(1))
        echoed = echo(endless)
        assert [next(echoed), echoed.send("hello"), next(echoed), echoed.throw(KeyError)] == [1, "hello", 2, "caught"]
        with pytest.raises(StopIteration, match="done"):
            next(echoed)
        left = echo(endless)
        assert next(left) == 3
        left.close()
        assert next(endless) == 4
        assert list(header(csv.DictReader(io.StringIO("a,b\nx,y\n")))) == ["A", "B", "X"]
    assert sorted(record.value for record in run.records("numbers")) == [1, 2, 3]
    assert (run.describe().gaps, run.describe()["echo"].executions) == (0, 2)


def test_an_exception_passes_unchanged() -> None:
    error = ValueError("no")

    @prober.operator
    def failing(orders):
        for order in orders:
            if order["total"] < 0:
                raise error
            yield order

    with prober.capture("shop") as run, pytest.raises(ValueError) as raised:
        list(failing(ORDERS))
    assert raised.value is error and error.__context__ is None
    assert sources(run.why("failing", fails=True)) == [["orders:2"]]


def typed_frame() -> pd.DataFrame:
    columns = {
        "n": [1, 2, 3],
        "day": [dt.date(2024, 2, 29), None, dt.date(2024, 3, 1)],
        "price": [Decimal("1.50"), Decimal("2.25"), None],
        "maybe": pd.array([1, None, 3], "Int64"),
        "boxed": pd.Series([1, None, 3], dtype=object),
        "words": pd.Series([["a"], [], None], dtype=object),
        "text": ["a", None, "c"],
        "small": pd.array([0.1, None, 0.3], "float32"),
        "at": pd.date_range("2024-01-01", periods=3, tz="Europe/Paris", unit="s"),
        "took": pd.to_timedelta([1, 2, 3], "s"),
        "size": pd.Categorical(["small", "large", None], ["small", "medium", "large"], ordered=True),
        "grade": pd.Categorical([3, 1, 3], [3, 2, 1]),
        "band": pd.cut([1, 5, 9], [0, 4, 8, 12]),
    }
    return pd.DataFrame(columns)


TABLES = {
    "positions": lambda: typed_frame().set_axis([7, 3, 9]),
    "named": lambda: typed_frame().set_index(["text", "at", "band"]),
    "series": lambda: pd.Series([1.5, 2.5, None], pd.date_range("2024-01-01", periods=3)),
    "arrow": lambda: pa.Table.from_pandas(typed_frame().drop(columns=["band", "grade"])),
    "polars": lambda: pl.from_pandas(typed_frame()[["n", "day", "price", "maybe", "at", "took"]]).with_columns(
        size=pl.Series(["s", "l", None], dtype=pl.Enum(["s", "m", "l"])), tag=pl.Series([*"xyx"], dtype=pl.Categorical)
    ),
}


@prober.operator
def described(table):
    """Each output shows one input's values and types, so only a faithful subset reproduces it."""
    if isinstance(table, pd.Series):
        return [repr((table.dtype, table.name, item)) for item in table.items()]
    if isinstance(table, pd.DataFrame):
        types = [repr(dtype) for dtype in table.dtypes]
        return [repr((types, table.index.names, row)) for row in table.itertuples()]
    if isinstance(table, pl.DataFrame):
        return [repr((table.schema, row)) for row in table.rows()]
    types = [(it.value_type, it.ordered) if pa.types.is_dictionary(it) else it.id for it in table.schema.types]
    return [repr((types, row)) for row in table.to_pylist()]


@pytest.mark.parametrize("name", TABLES)
def test_a_subset_of_a_table_keeps_its_types(name: str) -> None:
    with prober.capture("types") as run:
        described(TABLES[name]())
    assert sources(run.why("described:2")) == [["table:2"]]


def test_frames_link_across_a_new_index_and_a_change_in_place() -> None:
    @prober.operator
    def sums(orders):
        orders["total"] *= 2
        every = orders.groupby("who", as_index=False)["total"].sum()
        return every[every["total"] > 0]

    @prober.operator
    def named(sums, people):
        return sums.merge(people, on="who")

    with prober.capture("shop") as run:
        named(sums(pd.DataFrame(ORDERS)), pd.DataFrame({"who": ["cy", "ada"], "town": ["Ely", "Ayr"]}))
    assert sources(run.why("named", "Ely")) == [["orders:4", "people:1"]]
    answer = run.why("named", "Ayr", kind="all")
    assert [[record.value.get("total") for record in found] for found in answer.sets] == [[30, 45, None]]
    assert "replay_failed" not in [warning.code for warning in answer.warnings]


def test_a_large_table_is_captured_whole_and_in_order() -> None:
    @prober.operator
    def last(table):
        return table.tail(1)

    count = 10_000
    with prober.capture("large") as run:
        last(pd.DataFrame({"n": range(1, count + 1), "text": "x" * 1000}))
    assert [record["n"] for record in run.records("table")] == list(range(1, count + 1))


def test_batches_several_outputs_and_a_reader() -> None:
    @prober.operator(outputs=["kept", "rejected"])
    def split(batches):
        whole = pl.DataFrame(batches.read_all())
        return whole.filter(pl.col("total") > 0), whole.filter(pl.col("total") <= 0)

    table = pa.Table.from_pylist(ORDERS)
    with prober.capture("shop") as run:
        split(table.to_reader(max_chunksize=2))
    assert sources(run.why("kept:2")) == [["batches:3"]]
    assert sources(run.why("rejected:1")) == [["batches:2"]]


class Pricer:
    def __init__(self, least: int) -> None:
        self.least = least

    @prober.operator
    def count(self, orders, api_key="none"):
        return [f"{sum(order['total'] > self.least for order in orders)} over {self.least} for {len(api_key)}"]


def test_methods_and_secrets_stay_in_this_process(folder: Path) -> None:
    secret = "made-up-secret"
    with prober.capture("shop", run="r") as run:
        Pricer(40).count(ORDERS, secret)
        prober.flush()
        Pricer(20).count(ORDERS, secret)
    assert sources(run.why("count", "over 40")) == [["orders:3"]]
    assert sources(run.why("count", "over 20")) == [["orders:5", "orders:7"]]
    assert not [it for it in folder.rglob("*") if it.is_file() and secret.encode() in it.read_bytes()]

    with prober.capture("shop"):
        Pricer(40).count(ORDERS, secret)
    elsewhere = prober.Client(pipeline="shop")
    with prober.serve(Pricer.count, pipeline="shop"):
        answer = elsewhere.why("count", "over 40", fresh=True)
    assert not answer.complete and "prober.serve(INSTANCE.METHOD)" in str(answer.warnings)
    with prober.serve(functools.partial(Pricer(40).count, api_key=secret), pipeline="shop"):
        assert sources(elsewhere.why("count", "over 40", fresh=True)) == [["orders:3"]]


def test_specifications_and_keys_need_no_execution() -> None:
    @prober.operator(replay=False)
    def distinct(trees):
        seen = {}
        for position, tree in enumerate(trees, 1):
            seen.setdefault(tree, []).append(position)
        for positions in seen.values():
            prober.any_of(*positions, how="first of its name")
        return list(seen)

    @prober.operator(replay=False)
    def pairs(distinct, soils):
        for (left, tree), (right, soil) in itertools.product(enumerate(distinct, 1), enumerate(soils, 1)):
            prober.used({"distinct": left})
            prober.used({"soils": [right]})
            yield {"tree": tree, "soil": soil, "id": f"{left}{right}", "owner": "ada"}

    @prober.operator(foreign_keys={"pair": "pairs.id"}, redact=["owner"], replay=False)
    def plans(pairs):
        return pd.DataFrame({"pair": [pair["id"] for pair in pairs], "owner": pd.Categorical(["bob"] * len(pairs))})

    with prober.capture("wood") as run:
        plans(list(pairs(distinct(["ash", "elm", "ash"]), ["clay", "sand"])))
    assert sources(run.why("distinct:1", kind="all")) == [["trees:1"], ["trees:3"]]
    answer = run.why("pairs:4")
    assert [str(record) for record in sorted(answer.sets[0], key=str)] == ["soils:2", "trees:2"]
    assert {(step.method, step.executions) for step in answer.steps} == {("io", 0), ("exact", 0)}
    answer = run.why("plans:1", back_to="pairs")
    assert answer.steps[0].method == "foreign_key" and answer.target["owner"].startswith("redacted-")


def test_specifications_that_do_not_match_the_output_are_left_out(caplog: pytest.LogCaptureFixture) -> None:
    @prober.operator
    def miscounted(words):
        prober.used(2)
        return words

    with prober.capture("words") as run:
        miscounted(["ash", "elm"])
    assert sources(run.why("miscounted:1")) == [["words:1"]] and "made 1 for 2 records" in caplog.text


def test_threads_share_one_sidecar(folder: Path) -> None:
    def work(number: int) -> int:
        return len(list(paid({"who": f"u{number}", "total": total} for total in range(200))))

    with prober.capture("shop") as run, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, range(40))) == [199] * 40 and prober.flush()
        assert len(sidecars(folder)) == 1
    dataset = run.describe()["paid"]
    assert (dataset.executions, dataset.records, dataset.gaps) == (40, 40 * 199, 0)


SCRIPT = """
import os, prober

@prober.operator
def longest(words):
    yield max(words, key=len, default="")

if __name__ == "__main__":
    under_way = longest(["oak", "birch"])
    if os.fork() == 0:
        print(*longest(["ash", "willow"]), *under_way, flush=True)
        prober.flush()
        os._exit(0)
    os.wait()
    print(*under_way)
"""


def test_a_script_that_forks_is_served_after_it_has_ended(collector, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("PROBER_COLLECTOR", collector.url)
    monkeypatch.setenv("PROBER_PIPELINE", "wood")
    Path("job.py").write_text(SCRIPT)
    assert subprocess.check_output([sys.executable, "job.py"], text=True) == "willow birch\nbirch\n"
    client = prober.Client()
    assert sorted(record.value for record in client.records("longest")) == ["birch", "willow"]
    for is_edited in (False, True):
        Path("job.py").write_text(SCRIPT + "# edited" * is_edited)
        with subprocess.Popen([sys.executable, "-m", "prober", "serve", "job.py"], stderr=subprocess.PIPE) as server:
            assert b"serving" in server.stderr.readline()
            answer = client.why("longest", "willow", fresh=True)
            server.terminate()
        assert (answer.complete, len(answer.sets[0])) == ((False, 2) if is_edited else (True, 1))


CELLS = """
import dataclasses, prober

@dataclasses.dataclass
class Order:
    total: int
    def is_large(self):
        return self.total > LIMIT

LIMIT = 10

@prober.operator
def large(orders):
    return [sum(order.is_large() for order in orders)]

run = prober.capture("notebook")
large([Order(3), Order(30), Order(50)])
print(run.why("large:1").to_pandas()["total"].tolist())
LIMIT = 1
print(run.why("large:1").complete)
"""


def test_a_notebook_replays_its_own_functions_and_notices_a_changed_global() -> None:
    assert subprocess.check_output([sys.executable, "-c", CELLS], text=True) == "[30, 50]\nFalse\n"


@pytest.mark.parametrize("keys", [{"nmae": "x"}, {"name": "a b"}, {"inputs": ["a", "b"]}, {"inputs": {"row": "a"}}])
def test_wrong_keys_are_refused_where_they_are_written(keys) -> None:
    with pytest.raises((TypeError, ValueError), match="nmae|a b|rows"):
        prober.operator(**{"name": "f", **keys})(lambda rows: rows)
