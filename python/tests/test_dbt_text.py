"""What is done to compiled SQL, judged by DuckDB."""

from datetime import UTC, date, datetime

import duckdb
import pytest
from prober.dbt import clock, ties
from prober.dbt.tokens import names

MOMENT = datetime(2020, 6, 15, 12, tzinfo=UTC)


def test_names_are_found_only_outside_strings_and_comments() -> None:
    text = """/* a /* b */ c */ 'd''e' E'f\\'g' $h$ i $$ $h$ "J""k".L . É -- m"""
    assert [name.values for name in names(text)] == [('J"k', "l", "É")]


@pytest.mark.parametrize("reading", ["current_date", "TODAY ( )", "now()", "Current_Timestamp", "localtimestamp"])
def test_a_stopped_clock_keeps_its_type(reading: str) -> None:
    query = f"select typeof({reading}), cast({reading} as date), '{reading}', now from (select 1) t(now)"
    with duckdb.connect() as connection:
        connection.execute("set timezone = 'UTC'")
        [(kind, *_)] = connection.execute(query).fetchall()
        assert connection.execute(clock.stopped(query, MOMENT)).fetchall() == [(kind, date(2020, 6, 15), reading, 1)]


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("select age(coalesce(a, b))", "age()"),
        ("select age(a, f(b)), random, 'random()', cast(a as uuid) where b = 'now'", None),
        ("select 'now'::timestamp", "'now'"),
        ("select date 'today'", "'today'"),
        ("from a using sample 5", "a sample"),
    ],
)
def test_what_differs_each_time_is_found(text: str, found: str | None) -> None:
    assert clock.unrepeatable(text) == found


@pytest.mark.parametrize(
    ("text", "matter"),
    [
        ("select row_number() over (order by k) as id, v from t", True),
        ("select row_number() over (order by k, v) as id, v from t", False),
        ("select k, row_number() over (order by k) as id from t", False),
        ("select * from t qualify row_number() over (partition by k order by k) = 1", True),
        ("select k from (select *, row_number() over (partition by k) as n from (from t)) where n = 1", False),
        ("select v, lag(v) over (order by count(*)) as before from t group by v", True),
        ("select v, rank() over (order by k) as place from t", False),
    ],
)
def test_ties_matter_only_if_they_change_the_rows(text: str, matter: bool) -> None:
    with duckdb.connect() as connection:
        connection.execute("create table t as from (values (1, 'a'), (1, null), (2, 'c')) t(k, v)")
        assert ties.matter(connection, text) == matter
