"""Generated queries on small seeded tables, held against plain DuckDB on subsets of those tables."""

import itertools
import json
import os
import random
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import duckdb
import pytest
from sql_pipeline import Place, objects, places, values, why, write_pipeline

SIZES = {"a": 4, "b": 3}
EVERYTHING = frozenset((table, at + 1) for table, size in SIZES.items() for at in range(size))
# Each has the columns k and v, as do the queries X and Y in it. More input never takes a row from these.
MONOTONIC = [
    "select * from X where v > 0",
    "select k, v + 1 as v from X",
    "select x.k, x.v + y.v as v from X x join Y y using (k)",
    "select x.* from X x, Y y where x.v < y.v",
    "select * from X x semi join Y y using (k)",
    "select * from X x semi join Y y on x.k = y.v",
    "select * from X x where exists (select 1 from Y y where y.k = x.k and y.v <> x.v)",
    "select * from X x where k in (select v from Y y)",
    "select distinct k, v % 2 as v from X",
    "select k, 1 as v from X group by k having count(*) > 1",
    "select * from X union select * from Y",
    "select * from X union all select v, k from Y",
    "select k, 0 as v from X intersect select k, 0 from Y",
    "with c as (select * from X) select c.k, d.v from c join c d on c.v = d.k",
    "with a(k, v) as (select v, k from X) select * from a",
    "with recursive r(k, v) as (from X union all select r.k, y.v from r, Y y where y.k = r.v and y.v > y.k) from r",
]
# A row of these is still given by the records that it was made from.
SUFFICIENT = [
    "select k, sum(v)::bigint as v from X group by k",
    "select k, max(v) as v from X group by all",
    "select count(*) as k, count(distinct v) as v from X",
    "select x.k, y.v from X x left join Y y using (k)",
    "select x.k, y.v from X x full join Y y on x.k = y.v",
    "select * from X x anti join Y y using (k)",
    "select * from X x where not exists (select 1 from Y y where y.v = x.v)",
    "select * from X except select * from Y",
    "select * from X order by v desc, k limit 2",
    "select k, (select sum(v)::bigint from Y y where y.k = x.k) as v from X x",
    "select * from X x where v > (select avg(v) from Y y)",
]
OTHERS = [
    "select k, rank() over (order by v) as v from X",
    "select * from X order by k, v limit 1 offset 1",
    "select * from X except all select * from Y",
]


class Tables:
    def __init__(self, rng: random.Random) -> None:
        self.connection = duckdb.connect(config={"threads": 1})
        for table, size in SIZES.items():
            rows = [(rng.randint(0, 2), rng.choice([0, 1, 1, 2, -1, None]) if at else 1) for at in range(size)]
            Path(f"{table}.jsonl").write_text("".join(json.dumps({"k": k, "v": v}) + "\n" for k, v in rows))
            self.connection.execute(f"create table all_{table} as from read_json('{table}.jsonl')")
            kept = f"list_contains(getvariable('{table}'), rowid + 1)"
            self.connection.execute(f"create view {table} as from all_{table} where {kept}")

    def rows(self, query: str, subset: Iterable[Place]) -> Counter[tuple[Any, ...]]:
        for table in SIZES:
            self.connection.execute(f"set variable {table} = {[0, *(at for name, at in subset if name == table)]}")
        return Counter(self.connection.execute(query).fetchall())


def filled(form: str, x: str, y: str) -> str:
    return form.replace("X", x).replace("Y", y)


def generated(rng: random.Random, forms: list[str]) -> str:
    def operand() -> str:
        table = rng.choice(list(SIZES))
        return f"({filled(rng.choice(forms), table, rng.choice(list(SIZES)))})" if rng.random() < 0.7 else table

    return filled(rng.choice(forms), operand(), operand())


def derived(queries: list[str]) -> list[list[tuple[tuple[Any, ...], list[Place]]]]:
    """For each query, its rows with what is derived for them. It has a process of its own, since it locks DuckDB in."""
    script = """if True:
        import json, os, sys
        from prober.sql import database, inputs, query, specification
        for table in "ab":
            os.link(table + ".jsonl", inputs.file_of(table))
        connection = database.connect(".")
        for table in "ab":
            reading = {"name": table, "format": "jsonl", "columns": {"k": "BIGINT", "v": "BIGINT"}}
            query.Views(connection).show(reading, (table,))
        for number, text in enumerate(json.load(sys.stdin)):
            checked = query.Query(connection, text)
            checked.write("jsonl", kept_as=f"result{number}")
            specification.derive(checked, f"result{number}", {"a": ("a",), "b": ("b",)})
            print(json.dumps([[json.loads(line) for line in open(file)] for file in (query.OUTPUT, specification.LINES)]))
    """
    done = subprocess.run(
        [sys.executable, "-c", script], input=json.dumps(queries), stdout=subprocess.PIPE, text=True, check=True
    )
    answers = []
    for rows, lines in map(json.loads, done.stdout.splitlines()):
        named = [[(table, at) for table, positions in line["derived"].items() for at in positions] for line in lines]
        answers.append(list(zip((tuple(row.values()) for row in rows), named, strict=True)))
    return answers


SEEDS = range(int(os.environ.get("SQL_SEEDS", "2")))


@pytest.mark.parametrize("seed", SEEDS)
def test_every_row_gets_records_that_give_it(seed: int) -> None:
    rng = random.Random(seed)
    tables = Tables(rng)
    queries = [filled(form, "a", "b") for form in MONOTONIC + SUFFICIENT] + [
        generated(rng, MONOTONIC) for _ in range(20)
    ]
    for query, rows in zip(queries, derived(queries), strict=True):
        assert Counter(row for row, _ in rows) == tables.rows(query, EVERYTHING), query
        for row, records in rows:
            assert row in tables.rows(query, records), (query, row, records)
            assert len(records) < len(EVERYTHING) or query not in queries[: len(MONOTONIC)], query


@pytest.mark.parametrize("seed", SEEDS)
def test_answers_agree_with_brute_force(seed: int) -> None:
    rng = random.Random(seed)
    tables, queries = Tables(rng), []
    while len(queries) < 5:
        query = generated(rng, MONOTONIC + SUFFICIENT + OTHERS)
        queries += [query] if tables.rows(query, EVERYTHING) else []
    operators = {f"q{at}": {"inputs": list(SIZES), "sql": query} for at, query in enumerate(queries)}
    # One more reads the first, so that a derived specification is also followed through another.
    operators["q5"] = {"inputs": ["q0"], "sql": "select count(*) as k, sum(v) as v from q0"}
    queries.append(f"select count(*), sum(v) from ({queries[0]})")
    write_pipeline({table: f"{table}.jsonl" for table in SIZES}, **operators)
    objects("run")
    subsets = [frozenset(it) for size in range(8) for it in itertools.combinations(EVERYTHING, size)]
    for name, query in zip(operators, queries):
        rows = [tuple(value.values()) for value in values(name)]
        assert Counter(rows) == tables.rows(query, EVERYTHING), query
        at = rng.randrange(len(rows))
        giving = {subset for subset in subsets if rows[at] in tables.rows(query, subset)}
        one, every = why(f"{name}:{at + 1}"), why(f"{name}:{at + 1}", "--kind", "all")
        assert one["complete"] and one["minimal"], (query, one)
        for found in map(places, one["sets"] + every["sets"]):
            assert found in giving and not any(found - {record} in giving for record in found), (query, found)
        smallest = {subset for subset in giving if not any(other < subset for other in giving)}
        if every["complete"] and "monotonic" not in [it["code"] for it in every["assumes"]]:
            assert set(map(places, every["sets"])) == smallest, query
