"""`function = "module:name"` in a pipeline file. The data is made up."""

import io
import subprocess
from pathlib import Path

import prober
import pytest
from prober.function import formats

STEPS = """
from __future__ import annotations
from collections.abc import Iterator
import prober

print("loading")

def shout(lines: Iterator[str]):
    print("this is no record")
    yield next(lines, "").upper()

def cells(orders):
    return [order for order in orders if order["note"]]

def split(words, orders):
    return {"short": [word for word in words if len(word) < 4], "noted": cells(orders)}

@prober.operator
def stated(words):
    for position, word in enumerate(words, 1):
        prober.any_of(position)
        yield word[::-1]

def broken(words):
    raise ValueError("no such tree")
"""
# Each has a module of its own, so that its worker imports only one library.
TABLES = {
    "shown": """
import pandas as pd
def shown(orders: pd.DataFrame):
    return [f"{row.zip!r} {row.total!r}" for row in orders.itertuples()]
""",
    "dated": """
import polars
def dated(orders: polars.DataFrame):
    return orders.select(polars.col("day").str.to_date(), "total")
""",
    "years": """
import pyarrow as pa
def years(dated: "pa.Table"):
    return [{"year": day.year, "day": day} for day in dated["day"].to_pylist()]
""",
}
SOURCES = 'name = "shop"\n[sources.orders]\npath = "orders.csv"\n[sources.words]\npath = "words.txt"\n'


def pipeline(**operators: str) -> prober.Client:
    rows = ['01234;1;"two\r\nlines";2024-02-29', "AB1;;;2023-01-01", " ;;;", "7;2;x;2022-01-01;"]
    Path("orders.csv").write_text("\r\n".join(["Orders in March", "", "zip;total; note;day", *rows]), "utf-8-sig")
    Path("words.txt").write_text("birch\nash\n")
    for module, text in {"steps": STEPS, **TABLES}.items():
        Path(f"{module}.py").write_text(text)
    tables = (f"[operators.{name}]\n{keys}\n" for name, keys in operators.items())
    Path("pipeline.toml").write_text(SOURCES + "".join(tables))
    return prober.Client()


def keys(function: str, input: str) -> str:
    return f'inputs = ["{input}"]\nfunction = "{function if function in TABLES else "steps"}:{function}"'


def explained(client: prober.Client, target: str) -> tuple[object, list[str]]:
    answer = client.why(target)
    assert answer.complete and answer.minimal, answer.warnings
    return answer.target.value, [str(record) for record in answer.sets[0]]


def test_records_tables_and_files() -> None:
    reads = {"shout": "words", "cells": "orders", "shown": "orders", "years": "dated", "stated": "words"}
    client = pipeline(
        **{name: keys(name, input) for name, input in reads.items()},
        dated=keys("dated", "orders") + '\nformat = "parquet"',
        split='inputs = ["orders", "words"]\nfunction = "steps:split"\noutputs = {short = "s.txt", noted = "n.csv"}',
    )
    client.run()
    assert explained(client, "shout:1") == ("BIRCH", ["words:1"])
    assert explained(client, "cells:2") == ({"zip": "7", "total": "2", "note": "x", "day": "2022-01-01"}, ["orders:3"])
    # Alone, this row would be read as two integers.
    assert explained(client, "shown:1") == ("'01234' 1.0", ["orders:1"])
    assert explained(client, "years:2") == ({"year": 2023, "day": "2023-01-01"}, ["orders:2"])
    assert explained(client, "short:1") == ("ash", ["words:2"])
    assert explained(client, "noted:2")[1] == ["orders:3"]
    assert [(step.method, step.executions) for step in client.why("stated:2").steps] == [("exact", 0)]
    assert prober.Client(client.repro("report", "years:2")).run()["years"].records == 1

    Path("steps.py").write_text(STEPS + "# edited")
    assert not client.why("shout:1", fresh=True).complete


@pytest.mark.parametrize(
    ("reference", "said"),
    [
        ("steps.py:shout", "module:name"),
        ("stesp:shout", "there is no module stesp"),
        ("steps:shuot", "has no function shuot"),
        ("steps:split", "parameter `orders`"),
        ("steps:broken", "ValueError: no such tree"),
    ],
)
def test_a_mistake_is_named(reference: str, said: str) -> None:
    with pytest.raises(prober.Error, match=said):
        pipeline(only=f'inputs = ["words"]\nfunction = "{reference}"').run()


def test_a_query_feeds_a_function_that_feeds_a_query() -> None:
    client = pipeline(
        report='inputs = ["sales"]\nsql = "select zip, total, note from sales"',
        noted='inputs = ["report"]\nfunction = "steps:cells"',
        large='inputs = ["noted"]\nsql = "select zip from noted where total > 1"',
    )
    Path("sales.csv").write_text("zip,total,note\nAB1,1,x\nAB7,2,y\nAB9,3,\n")
    Path("pipeline.toml").write_text(Path("pipeline.toml").read_text() + '[sources.sales]\npath = "sales.csv"\n')
    client.run()
    assert explained(client, "large:1") == ({"zip": "AB7"}, ["sales:2"])


def test_the_key_is_a_flag_of_wrap(collector) -> None:
    pipeline()
    flags = ["--collector", collector.url, "--pipeline=p", "--operator=shout", "--function=steps:shout"]
    wrap = ["prober-sidecar", "wrap", *flags, "--run=r", "--input=words"]
    assert subprocess.check_output(wrap, input=b"elm\noak\n") == b"ELM\n"
    with subprocess.Popen(["prober-sidecar", "replay", *flags], stderr=subprocess.PIPE) as replica:
        assert b"serving" in replica.stderr.readline()
        try:
            assert explained(prober.Client(collector=collector.url, pipeline="p"), "shout:1") == ("ELM", ["words:1"])
        finally:
            replica.terminate()


def test_ids_that_are_no_integers_stay_text() -> None:
    file = io.BytesIO(b"hex,long,n\n0x10,12345678901234567891,1\n7,2,2\n")
    table = formats.read_table(file, {"format": "csv", "header_row": None, "delimiter": None}, "pyarrow.Table")
    assert table.to_pylist()[0] == {"hex": "0x10", "long": "12345678901234567891", "n": 1}
