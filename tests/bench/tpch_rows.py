"""Explains the first row of each TPC-H query with Prober and with SmokedDuck. `make bench-tpch` runs it."""

import argparse
import json
import math
import re
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
from rig import HERE, Broken, duration, output

MOST_RATIO = 5


@dataclass(frozen=True)
class Answer:
    seconds: float
    records: int


@dataclass(frozen=True)
class Row:
    number: int
    prober: Answer
    executions: int
    is_minimal: bool
    is_reproduced: bool
    smoked: Answer | None

    def __str__(self) -> str:
        ours = f"{duration(self.prober.seconds)} | {self.prober.records:,} | {self.executions}"
        facts = " | ".join("yes" if fact else "no" for fact in (self.is_minimal, self.is_reproduced))
        theirs = f"{duration(self.smoked.seconds)} | {self.smoked.records:,}" if self.smoked else "no answer | "
        return f"| {self.number} | {ours} | {facts} | {theirs} |"


def smokedduck(tools: Path, *arguments: object) -> Any:
    return json.loads(output([tools / "python", HERE / "tpch/smoked.py", *map(str, arguments)]).splitlines()[-1])


def rows_of(query: str, tables: Iterable[Path], records: list[dict[str, Any]] | None) -> list[tuple[Any, ...]]:
    """By plain DuckDB on the files themselves, with none of Prober's code. `None` stands for all the records."""
    connection = duckdb.connect()
    for table in tables:
        kept = [record["position"] - 1 for record in records or [] if record["dataset"] == table.stem]
        rows = "* EXCLUDE (file_row_number) FROM read_parquet($1, file_row_number = true)"
        condition = "$2 OR file_row_number IN (SELECT unnest($3::BIGINT[]))"
        create = f"CREATE TABLE {table.stem} AS SELECT {rows} WHERE {condition}"
        connection.execute(create, [str(table), records is None, kept])
    return connection.execute(query).fetchall()


def is_same(one: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    def are_equal(left: Any, right: Any) -> bool:
        are_floats = isinstance(left, float) and isinstance(right, float)
        return math.isclose(left, right, rel_tol=1e-12) if are_floats else bool(left == right)

    return all(map(are_equal, one, other))


def measure(number: int, query: str, data: Path, tools: Path, repeats: int) -> Row:
    tables = [file for file in sorted(data.glob("*.parquet")) if re.search(rf"\b{file.stem}\b", query)]
    with tempfile.TemporaryDirectory() as name:
        folder, times = Path(name), []
        sources = "".join(f"[sources.{table.stem}]\npath = {json.dumps(str(table))}\n" for table in tables)
        keys = f"inputs = {json.dumps([table.stem for table in tables])}\nsql = {json.dumps(query)}\n"
        (folder / "pipeline.toml").write_text(f'name = "tpch"\n{sources}[operators.query]\n{keys}')
        if not output(["prober", "run"], folder):
            raise Broken(f"query {number} has no rows at this scale")
        for _ in range(repeats):
            start = time.perf_counter()
            printed = output(["prober", "why", "query:1", "--json", "--fresh"], folder)
            times.append(time.perf_counter() - start)
    answer = json.loads(printed)
    records = answer["sets"][0] if answer["sets"] else []
    first = rows_of(query, tables, None)[0]
    try:
        smoked = Answer(**smokedduck(tools, data, number, repeats))
    except Broken:
        smoked = None
    return Row(
        number,
        Answer(statistics.median(times), len(records)),
        executions=sum(step["executions"] for step in answer["steps"]),
        is_minimal=answer["minimal"],
        is_reproduced=any(is_same(first, row) for row in rows_of(query, tables, records)),
        smoked=smoked,
    )


def summarise(rows: list[Row]) -> bool:
    """Tells whether the targets are met."""
    both = [(row.prober, row.smoked) for row in rows if row.smoked]
    reproduced = sum(row.is_reproduced for row in rows)
    print(f"\nProber's set reproduces the row for {reproduced} of {len(rows)}. SmokedDuck answers {len(both)}.")
    if not both:
        return False
    ours = statistics.median(row.prober.seconds for row in rows)
    theirs = statistics.median(smoked.seconds for _, smoked in both)
    print(f"The median question takes {duration(ours)}, against {duration(theirs)}: {ours / theirs:.2f}×.")
    answered = statistics.median(prober.seconds for prober, _ in both)
    print(f"Of the queries that both answer, it takes {duration(answered)}: {answered / theirs:.2f}×.")
    sizes = [smoked.records / max(prober.records, 1) for prober, smoked in both]
    smaller, larger = sum(size > 1 for size in sizes), sum(size < 1 for size in sizes)
    print(f"Where both answer, Prober's set is smaller for {smaller} and larger for {larger}.", end=" ")
    print(f"SmokedDuck's is {statistics.median(sizes):.2f}× its size at the median, and {max(sizes):.0f}× at most.")
    return reproduced == len(rows) and ours <= MOST_RATIO * theirs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tools", type=Path, required=True, help="the folder of SmokedDuck's python and tpchgen-cli")
    parser.add_argument("--scale", default="0.1")
    parser.add_argument("--queries", type=int, nargs="+", default=range(1, 23))
    parser.add_argument("--repeats", type=int, default=3)
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        data = Path(name)
        output([options.tools / "tpchgen-cli", "parquet", "-s", options.scale, "--output-dir", data])
        queries = smokedduck(options.tools, data)
        print("| query | Prober | records | executions | minimal | reproduces | SmokedDuck | records |")
        print("|---" * 8 + "|")
        for number in options.queries:
            rows.append(measure(number, queries[str(number)], data, options.tools, options.repeats))
            print(rows[-1], flush=True)
    return 0 if summarise(rows) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Broken as error:
        sys.exit(str(error))
