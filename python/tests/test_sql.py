"""SQL operators, end to end. All the data is made up."""

import json
import os
import random
import sys
import venv
from decimal import Decimal
from pathlib import Path
from typing import Any

import duckdb
import pytest
from sql_pipeline import attempt, explained, objects, places, values, why, write_pipeline

ORDERS = "id,customer,total\n1,ann,10\n2,bo,7\n3,ann,5\n"


def on_orders(sql: str, **keys: object) -> None:
    Path("orders.csv").write_text(ORDERS)
    write_pipeline({"orders": "orders.csv"}, q={"inputs": ["orders"], "sql": sql, **keys})


def write_lines(file: str, records: list[dict[str, object]]) -> None:
    Path(file).write_text("".join(json.dumps(record) + "\n" for record in records))


def test_every_kind_of_input_is_a_table_with_the_types_of_the_whole() -> None:
    # Alone, the first rows would be read as a number, a date in January, and an object with no `note`.
    Path("a.csv").write_bytes(b'Title\r\n\r\nk; zip ;day\r\n;;\r\n1;12;01/02/2024\r\n2;"x;\r\ny";13/02/2024')
    write_lines("b.jsonl", [{"k": 1, "size": 2}, {"k": 2, "size": 2.5, "note": "n"}])
    Path("c.json").write_text('[{"k": 2, "on": "01-02-2024"}, {"k": 1, "on": "13-02-2024"}]')
    duckdb.execute("COPY (SELECT range AS k, 1.50 AS price FROM range(3)) TO 'd.parquet'")
    Path("e.log").write_bytes(b'\n{"k": 1}\nit\'s, "1"\r\n')
    Path("empty.csv").write_text("k,amount\n")
    sources = {name[:-4].rstrip("."): name for name in ["a.csv", "c.json", "e.log", "empty.csv"]}
    sources |= {"b": "b.jsonl", "d": "d.parquet"}
    sql = """
        select zip, day, typeof(size) as size, note, "on", price, line, (select sum(amount) from empty) as nothing
        from a join b using (k) join c using (k) join d using (k) join e on line like 'it%' || k || '"'
    """
    write_pipeline(sources, q={"inputs": list(sources), "sql": sql})
    row = {"zip": "12", "day": "2024-02-01", "size": "DOUBLE", "note": None, "on": "13-02-2024"}
    assert objects("run") == [row | {"price": Decimal("1.5"), "line": 'it\'s, "1"', "nothing": None}]
    assert explained("q:1") == {("a", 1), ("b", 1), ("c", 2), ("d", 2), ("e", 3)}


def test_untidy_and_empty_inputs_have_the_records_that_prober_shows() -> None:
    Path("t.csv").write_text('item,n\n5" nail, 7\n  ,  \n"x ""y""",8\n#c\n')
    write_pipeline(
        {"t": "t.csv"},
        none={"inputs": ["t"], "command": "printf '[\\n]\\n'", "format": "json"},
        series={"inputs": ["t"], "command": """printf '{\\n"m": 1}\\n{"m": 2}'""", "format": "json"},
        q={
            "inputs": ["t", "none", "series"],
            "sql": "select item, n + m as n from t, series where m > (select count(*) + 1 from none)",
        },
    )
    assert objects("run") == [{"item": "#c", "n": None}, {"item": '5" nail', "n": 9}, {"item": 'x "y"', "n": 10}]
    assert [record["position"] for record in why("q:3")["sets"][0]] == [2]


@pytest.mark.parametrize("format", ["jsonl", "parquet"])
def test_values_keep_their_types_from_one_query_to_the_next(format: str) -> None:
    kinds = {
        "12345678901234567890.123456": "DECIMAL(26,6)",
        "'2024-02-29'": "DATE",
        "'2024-02-29 10:00:00.000001'": "TIMESTAMP",
        "'2024-02-29'::text": "VARCHAR",
        "9007199254740993": "BIGINT",
        "100000000000000000000000000000000001": "HUGEINT",
        "null": "SMALLINT",
        "[1.5, null]": "DECIMAL(2,1)[]",
        "{a: ['2024-01-01']}": "STRUCT(a DATE[])",
        "'nan'": "DOUBLE",
        "'NaN'": "VARCHAR",
    }
    made = ", ".join(f"({value})::{kind} as c{at}" for at, (value, kind) in enumerate(kinds.items()))
    checks = " and ".join(
        f"c{at} is not distinct from ({value})::{kind} and typeof(c{at}) = '{kind}'"
        for at, (value, kind) in enumerate(kinds.items())
    )
    Path("orders.csv").write_text(ORDERS)
    write_pipeline(
        {"orders": "orders.csv"},
        made={"inputs": ["orders"], "sql": f"select id, {made} from orders", "format": format},
        none={"inputs": ["made"], "sql": "select * from made where id < 0", "format": format},
        checked={"inputs": ["made", "none"], "sql": f"select id from made anti join none using (id) where {checks}"},
    )
    assert objects("run") == [{"id": 1}, {"id": 2}, {"id": 3}]
    assert values("made")[0]["c0"] == Decimal("12345678901234567890.123456")
    assert explained("checked:2") == {("orders", 2)}


def test_a_sum_of_floats_does_not_depend_on_their_order() -> None:
    amounts = [1e16, 1.0, -1e16, 1.0, 0.1, 0.2, 0.3]
    assert sum(amounts) != sum(reversed(amounts))
    write_lines("a.jsonl", [{"x": x} for x in amounts])
    write_lines("b.jsonl", [{"x": x} for x in reversed(amounts)])
    sql = "select sum(x), avg(x), stddev(x), max(whole) from (select x, sum(x) over () as whole from {})"
    write_pipeline(
        {"a": "a.jsonl", "b": "b.jsonl"},
        forth={"inputs": ["a"], "sql": sql.format("a")},
        back={"inputs": ["b"], "sql": sql.format("b")},
    )
    objects("run")
    assert values("forth") == values("back")
    assert list(values("forth")[0]) == ["sum(x)", "avg(x)", "stddev(x)", "max(whole)"]


def test_a_mean_of_decimals_is_that_of_plain_duckdb() -> None:
    sql = "select avg(cast(x as decimal(10, 2))) as mean from a group by k order by k"
    write_lines("a.jsonl", [{"k": at % 41, "x": at * 7.13} for at in range(300)])
    write_pipeline({"a": "a.jsonl"}, q={"inputs": ["a"], "sql": sql})
    objects("run")
    plain = duckdb.sql(f"with a as (from 'a.jsonl') {sql}").fetchall()
    assert [(float(row["mean"]),) for row in values("q")] == plain


def test_a_key_that_numbers_a_join_depends_only_on_the_rows_before_it() -> None:
    write_lines("a.jsonl", [{"k": at % 3, "x": -at} for at in range(90)])
    write_lines("b.jsonl", [{"k": at} for at in range(3)])
    queries = {
        "named": "select x, row_number() over (order by k) as id, id + 1 as next from a join b using (k) order by id",
        "starred": "select *, row_number() over (order by k) from a join b using (k) order by 3",
    }
    operators = {name: {"inputs": ["a", "b"], "sql": sql} for name, sql in queries.items()}
    write_pipeline({"a": "a.jsonl", "b": "b.jsonl"}, **operators)
    objects("run")
    for name in queries:
        assert [row["x"] for row in values(name)[:30]] == list(range(-87, 1, 3))


def numbered_rows() -> None:
    write_lines("a.jsonl", [{"code": at * 37 % 200, "ok": at != 50} for at in range(200)])
    write_lines("b.jsonl", [{"code": at, "label": f"l{at}"} for at in range(200)])
    keyed = "select row_number() over (order by code) as id, * from a left join b using (code)"
    write_pipeline(
        {"a": "a.jsonl", "b": "b.jsonl"},
        keyed={"inputs": ["a", "b"], "sql": keyed},
        bad={"inputs": ["keyed"], "sql": "select code from keyed where not ok"},
        bad_ids={"inputs": ["keyed"], "sql": "select id from keyed where not ok"},
        summed={"inputs": ["keyed"], "sql": "select sum(id) as ids from keyed where code in (10, 20, 30)"},
    )
    objects("run")


def executions(answer: Any) -> int:
    return sum(step["executions"] for step in answer["steps"])


def test_a_key_that_the_target_lacks_needs_no_earlier_rows() -> None:
    numbered_rows()
    answer = why("bad:1")
    assert places(answer["sets"][0]) == {("a", 51)} and answer["minimal"] and executions(answer) <= 12
    hops = [(places(hop["outputs"]), places(hop["inputs"])) for hop in answer["paths"][0]["hops"]]
    assert hops == [({("bad", 1)}, {("keyed", 51)}), ({("keyed", 51)}, {("a", 51)})]


@pytest.mark.parametrize(("target", "last_code"), [("bad_ids:1", 50), ("summed:1", 30)])
def test_a_key_that_the_target_has_needs_the_earlier_rows(target: str, last_code: int) -> None:
    numbered_rows()
    first = why(target, "--max-executions", "20")["sets"][0]
    assert {record["value"]["code"] for record in first} == set(range(last_code + 1))
    answer = why(target)
    assert answer["minimal"] and places(answer["sets"][0]) == {it for it in places(first) if it[0] == "a"}


def test_a_column_may_be_named_with_the_whole_name_of_its_table() -> None:
    sql = 'select shop.main.orders.id + 100 as id from shop.main.orders where "Main".orders.total = 7'
    on_orders(sql, relations={"orders": ["shop", "main", "orders"]})
    objects("run")
    assert why("q:1")["paths"][0]["hops"][0]["how"] == "derived from its query"


def test_rows_that_nothing_orders_come_in_a_settled_order() -> None:
    Path("orders.csv").write_text(ORDERS + "4,al,7\n")
    queries = {
        "grouped": "select customer from orders group by customer",
        "tied": "select customer from orders where total = 7 order by total limit 1",
        "plain": "with o as (select * from orders) select customer from o",
        "inner_order": "select * from (select customer from orders group by all order by 1 desc)",
    }
    write_pipeline({"orders": "orders.csv"}, **{n: {"inputs": ["orders"], "sql": sql} for n, sql in queries.items()})
    objects("run")
    assert [" ".join(row["customer"] for row in values(name)) for name in queries] == [
        "al ann bo",
        "al",
        "ann bo ann al",
        "bo ann al",
    ]


def test_a_derived_specification_spares_the_search_of_a_large_input() -> None:
    rng = random.Random(1)
    # No word of the output is in an input, so nothing else would lead to these rows.
    write_lines("sales.jsonl", [{"shop": rng.randrange(10_000), "cents": rng.randrange(1, 99)} for _ in range(30_000)])
    write_lines("shops.jsonl", [{"shop": shop} for shop in range(10_000)])
    sql = "select md5(shop::text) as name, sum(cents) / 7 from sales join shops using (shop) group by shop"
    write_pipeline({"sales": "sales.jsonl", "shops": "shops.jsonl"}, q={"inputs": ["sales", "shops"], "sql": sql})
    objects("run", "--json")
    answer = why("q:1")
    size, [step] = len(answer["sets"][0]), answer["steps"]
    assert answer["minimal"] and step["executions"] <= 2 * size + 4 and step["records_fed"] <= 4 * size * size
    assert "derived from its query" in attempt("why", "q:1").stdout


def test_a_specification_that_would_be_huge_is_given_up_and_the_run_is_unharmed() -> None:
    write_lines("t.jsonl", [{"n": n} for n in range(20_000)])
    sql = "select n, top from t, (select sum(n // 19999) as top from t)"
    write_pipeline({"t": "t.jsonl"}, q={"inputs": ["t"], "sql": sql})
    done = attempt("run")
    assert (done.returncode, done.stderr.count("│"), len(done.stdout.splitlines())) == (0, 0, 20_000)
    assert explained("q:8") == {("t", 8), ("t", 20_000)}


def test_what_has_no_specification_is_replayed() -> None:
    Path("edges.csv").write_text("a,b\n1,2\n7,8\n2,3\n3,4\n")
    reach = "with recursive r(n) as (select 1 union select b from r join edges on a = n) select n from r order by n"
    write_pipeline(
        {"edges": "edges.csv"},
        reach={"inputs": ["edges"], "sql": reach},
        rank={"inputs": ["edges"], "sql": "select a, rank() over (order by a) from edges order by a"},
        pivot={"inputs": ["edges"], "sql": "pivot (from edges where a = 7) on a using sum(b);"},
        chance={"inputs": ["edges"], "sql": "select a, random() from edges"},
    )
    objects("run")
    assert explained("reach:3") == {("edges", 1), ("edges", 3)}
    assert explained("rank:2") == {("edges", 1), ("edges", 3)}
    assert explained("pivot:1") == {("edges", 2)}
    chance = why("chance:1")
    assert not chance["complete"] and not chance["sets"]
    assert "nondeterministic" in [warning["code"] for warning in chance["warnings"]]


def test_names_stay_names() -> None:
    column = "a\"); drop view t; --'"
    Path("t.csv").write_text('"a""); drop view t; --\'",zip\n1,12\n')
    sql = 'select * from "sh""op".main."my t"; -- the end'
    keys = {"relations": {"t": ['sh"op', "main", "my t"]}, "types": {"t": {"zip": "text"}}}
    write_pipeline({"t": "t.csv"}, q={"inputs": ["t"], "sql": sql, **keys})
    Path("duckdb.py").write_text("raise SystemExit('a file of the pipeline passed for a library')")
    assert objects("run") == [{column: 1, "zip": "12"}]
    assert explained("q:1") == {("t", 1)}


@pytest.mark.parametrize(
    ("sql", "keys", "said"),
    [
        ("selec 1", {}, "syntax error"),
        ("select totl from orders", {}, 'Referenced column "totl" not found'),
        ("from order_lines", {}, "A query's tables are its `inputs`, and this one has: orders"),
        ("-- nothing", {}, "has 0 statements"),
        ("select 1; copy orders to 'made'", {}, "has 2 statements"),
        ("copy orders to '{folder}/made'", {}, "is a COPY statement: write a SELECT"),
        ("attach '{folder}/made'", {}, "is a ATTACH statement"),
        ("from read_csv('{folder}/orders.csv')", {}, "A query reads only its inputs"),
        ("from sqlite_scan('made', 't')", {}, "sqlite_scan"),
        ("from orders", {"types": {"orders": {"id": "whole"}}}, "is no type of DuckDB's"),
        ("from orders", {"types": {"orders": {"idd": "int"}}}, "which has only these: id, customer, total"),
        ("from orders", {"types": {"order": {"id": "int"}}}, "`order` is not an input"),
        ("from orders", {"command": "cat"}, "has both `command` and `sql`"),
        ("from orders", {"outputs": {"o": "o.csv"}}, "save its rows with output"),
    ],
)
def test_a_mistake_is_explained(sql: str, keys: dict[str, object], said: str, folder: Path) -> None:
    on_orders(sql.format(folder=folder), **keys)
    done = attempt("run")
    assert done.returncode and said in done.stderr and "Traceback" not in done.stderr, done.stderr
    assert not Path("made").exists()


def test_no_extension_is_fetched() -> None:
    names = ["autoinstall_known_extensions", "autoload_known_extensions", "enable_external_access"]
    on_orders("select " + " or ".join(f"current_setting('{name}')" for name in names) + " as is_open, id from orders")
    assert objects("run")[0] == {"is_open": False, "id": 1}
    assert explained("q:1") == {("orders", 1)}


def test_a_python_without_the_package_is_named_with_the_remedy() -> None:
    on_orders("from orders")
    venv.create("bare")
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    assert "install 'prober-provenance[sql]'" in attempt("run", env=clean | {"PROBER_PYTHON": "bare/bin/python"}).stderr
    assert "set PROBER_PYTHON" in attempt("run", env=clean | {"PROBER_PYTHON": "no/python"}).stderr
    objects("run")
    answer = json.loads(attempt("why", "q:1", "--json", env=clean | {"PROBER_PYTHON": "bare/bin/python"}).stdout)
    assert not answer["minimal"] and "prober-provenance[sql]" in json.dumps(answer["warnings"])


def test_a_question_through_many_queries_starts_python_once() -> None:
    Path("orders.csv").write_text(ORDERS)
    steps = {
        f"s{n}": {"inputs": [f"s{n - 1}"], "sql": f"select * replace (total + 1 as total) from s{n - 1}"}
        for n in (1, 2, 3)
    }
    write_pipeline({"s0": "orders.csv"}, **steps)
    objects("run")
    Path("python").write_text(f'#!/bin/sh\necho >> "{Path("starts").resolve()}"\nexec "{sys.executable}" "$@"\n')
    Path("python").chmod(0o755)
    done = attempt("why", "s3:2", "--jobs", "1", env=os.environ | {"PROBER_PYTHON": "./python"})
    assert "s0:2" in done.stdout and Path("starts").read_text() == "\n"


def test_a_file_holds_the_query_and_is_part_of_the_operator() -> None:
    Path("orders.csv").write_text(ORDERS)
    Path("totals.txt").write_bytes("select customer, sum(total) as sum\r\nfrom orders group by 1;\r\n".encode("utf-16"))
    write_pipeline({"orders": "orders.csv"}, q={"inputs": ["orders"], "sql_file": "totals.txt", "output": "out.csv"})
    assert attempt("run").returncode == 0
    assert Path("out.csv").read_text() == "customer,sum\nann,15\nbo,7\n"
    assert explained("q:1") == {("orders", 1), ("orders", 3)}
    Path("totals.txt").write_text("from orders")
    assert "have changed since the run" in json.dumps(why("q:2")["warnings"])


def test_a_reproduction_reads_its_few_records_as_the_run_did() -> None:
    Path("t.csv").write_text("zip,n\n12,1\nx,2\n")
    Path(".q.sql").write_text("select zip from t")
    write_pipeline({"t": "t.csv"}, q={"inputs": ["t"], "sql_file": ".q.sql"})
    objects("run")
    objects("export", "q:1", "--repro", "small")
    assert objects("run", "-f", "small/pipeline.toml") == [{"zip": "12"}]


def test_a_sidecar_runs_a_query_on_a_pipe() -> None:
    flags = ["--pipeline", "p", "--run", "r", "--operator", "q", "--spool", "spool", "--flush-deadline", "1ms"]
    flags += ["--collector", "http://127.0.0.1:1", "--input", "o", "--input-format", "csv", "--types", "o.id=text"]
    query = ["--relations", "o=shop.orders", "--sql", "-- The largest.\nselect id from shop.orders where total > 7"]
    done = attempt("wrap", *flags, *query, program="prober-sidecar", input=ORDERS)
    assert (done.returncode, done.stdout) == (0, '{"id":"1"}\n')
