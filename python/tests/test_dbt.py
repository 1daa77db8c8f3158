"""One made-up project of odd names, types and kinds of node, built by dbt itself on DuckDB and on PostgreSQL."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import duckdb
import psycopg2
import pytest
import yaml
from dbt_projects import ODD, PASSWORD, dbt, postgres, remarks, source_rows, write
from sql_pipeline import attempt, objects, values

# The last has a value of each odd type as text, after it has passed through two datasets.
COMPARED = {
    "totals": '"main_Marts"."select"',
    "noted": "main.noted",
    "promised": "main.promised",
    "as_text": "main.as_text",
}


def capture(project: Path, *flags: str) -> dict[str, Any]:
    file = str(project / "pipeline.toml")
    [summary] = objects("init", "--dbt", str(project), "-f", file, "--json", "--force")
    done = attempt("run", "-f", file, *flags)
    assert done.returncode == 0, done.stderr
    return summary | {"project": project, "said": done.stderr}


@pytest.fixture(scope="module")
def duck(tmp_path_factory: pytest.TempPathFactory) -> dict[str, Any]:
    project = write(tmp_path_factory.mktemp("it's a project"), ODD)
    dbt(project, "build")
    before = (project / "odd-shop.duckdb").read_bytes()
    return capture(project) | {"database": before}


@pytest.fixture(scope="module")
def server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[dict[str, Any]]:
    with postgres() as sockets, pytest.MonkeyPatch.context() as patch:
        patch.setenv("ODD_SOCKETS", str(sockets))
        patch.setenv("DBT_ENV_SECRET_ODD", PASSWORD)
        project = write(tmp_path_factory.mktemp("server"), ODD)
        dbt(project, "build", "--target", "server")
        yield capture(project)


@pytest.fixture(params=["duck", "server"])
def built(request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> dict[str, Any]:
    found: dict[str, Any] = request.getfixturevalue(request.param)
    monkeypatch.chdir(found["project"])
    return found | {"target": request.param}


def copy_of(built: dict[str, Any], folder: Path) -> None:
    shutil.copytree(built["project"], folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".prober"))
    os.chdir(folder)


def connect(target: str) -> Any:
    if target == "duck":
        return duckdb.connect("odd-shop.duckdb", read_only=True)
    return psycopg2.connect(host=os.environ["ODD_SOCKETS"], user="owner", password=PASSWORD, dbname="postgres")


def stored(target: str, query: str) -> list[tuple[Any, ...]]:
    with closing(connect(target)) as connection:
        cursor = connection.cursor()
        cursor.execute(query)
        return list(cursor.fetchall())


def refusal(*arguments: str) -> str:
    done = attempt(*arguments)
    assert done.returncode in (1, 2) and "Traceback" not in done.stderr, done.stderr
    return done.stderr


def test_each_node_is_a_dataset_or_is_accounted_for(built: dict[str, Any]) -> None:
    is_source = {it["name"]: it["is_source"] for it in built["datasets"]}
    sources = {"orders", "notes", "east_orders", "west_orders", "kinds", "days", "drawn", "hooked", "history"}
    sources |= {"rates_2024", "scored"} if built["target"] == "duck" else set()
    assert {name for name in is_source if is_source[name]} == sources
    assert {"priced", "everyone", "totals", "helpers_totals", "remarks", "grown", "no_refunds"} < is_source.keys()
    said = remarks(built)
    causes = {
        "absent": "no such table",
        "drawn": "random()",
        "hooked": "hook",
        "history": "snapshot",
        "stamped": "clock",
    }
    assert all(cause in said[name] for name, cause in causes.items()), said
    assert said.keys() - causes.keys() <= {"days", "grown", "scored"} and "off" not in is_source


def test_models_have_the_rows_that_dbt_made(built: dict[str, Any]) -> None:
    def texts(rows: Any) -> list[list[str]]:
        return sorted([str(value) for value in row] for row in rows)

    for name, table in COMPARED.items():
        assert texts(row.values() for row in values(name)) == texts(stored(built["target"], f"select * from {table}"))
    assert values("orders")[0]["zip"] == "00501"


def test_a_failing_test_is_told_of_and_leads_to_its_source_rows(built: dict[str, Any]) -> None:
    told = {name for name in ["no_refunds", "small_totals", "unique_noted_id", "five_totals"] if name in built["said"]}
    assert told == {"no_refunds", "small_totals", "unique_noted_id"}
    assert source_rows("no_refunds") == {("orders", 4)}
    assert source_rows("unique_noted_id") == {("orders", 2), ("notes", 2)}
    assert source_rows("totals", "ann", "--on", "customer,total") == {("orders", 1), ("orders", 3)}
    assert source_rows("totals", "wes", "--on", "total") == {("west_orders", 8)}


def test_a_model_that_reads_the_clock_is_replayed(built: dict[str, Any]) -> None:
    assert source_rows("stamped", "--where", "r.id == 3", "--verify") == {("orders", 3)}


def test_a_reproduction_runs(built: dict[str, Any], folder: Path) -> None:
    objects("export", "no_refunds:1", "--repro", str(folder / "report"), "--json")
    assert attempt("run", "-f", str(folder / "report")).returncode == 0
    assert len(objects("records", "no_refunds", "-f", str(folder / "report"), "--json")) == 1


def test_dbt_runs_the_unit_tests_and_rewrites_the_manifest(built: dict[str, Any], folder: Path) -> None:
    targets = ["no_refunds:1", "unique_noted_id:1", "as_text:1", "grown:1", "priced:1"]
    if built["target"] == "duck":
        targets.append("typed:1")
    else:
        assert "bytea" in attempt("export", "typed:1", "--dbt-unit-test", str(folder / "bytes.yml")).stderr
    files = [folder / "tests" / f"{at}.yml" for at in range(len(targets))]
    for target, file in zip(targets, files):
        objects("export", target, "--dbt-unit-test", str(file), "--json")
    assert "already there" in refusal("export", "typed:1", "--dbt-unit-test", str(files[0]))
    assert "--repro" in refusal("export", "drawn:1", "--dbt-unit-test", str(folder / "other.yml"))
    assert "package helpers" in refusal("export", "helpers_totals:1", "--dbt-unit-test", str(folder / "other.yml"))
    [wrong] = yaml.safe_load(files[1].read_text())["unit_tests"]
    assert {it["input"]: len(it["rows"]) for it in wrong["given"]} == {
        "ref('orders')": 1,
        "source('loaded', 'remarks')": 2,
    }
    wrong["name"], wrong["expect"]["rows"] = "mended", wrong["expect"]["rows"][:1]
    files[0].with_name("mended.yml").write_text(json.dumps({"unit_tests": [wrong]}))

    copy_of(built, folder / "copy")
    shutil.copytree(folder / "tests", "models/written")
    said = dbt(Path(), "test", "--select", "test_type:unit", "--target", built["target"], status=1)
    results = json.loads(Path("target/run_results.json").read_text())["results"]
    statuses = {it["unique_id"].split(".")[-1]: it["status"] for it in results if it["unique_id"].startswith("unit")}
    assert statuses == {f"prober_{it.replace(':', '_')}": "pass" for it in targets} | {"mended": "fail"}, said
    assert "`dbt test` rewrote it: run `dbt compile`" in refusal("init", "--dbt", ".", "--force")


def test_the_duckdb_file_is_only_read(duck: dict[str, Any]) -> None:
    assert (duck["project"] / "odd-shop.duckdb").read_bytes() == duck["database"]
    assert [it.name for it in duck["project"].glob("odd-shop*")] == ["odd-shop.duckdb"]


def test_a_locked_database_is_named(duck: dict[str, Any], folder: Path) -> None:
    copy_of(duck, folder)
    holding = "import duckdb; held = duckdb.connect('odd-shop.duckdb'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", holding], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout and holder.stdout.readline()
        said = [refusal("run"), refusal("init", "--dbt", ".", "--force")]
        holder.communicate(b"\n")
    assert all("odd-shop.duckdb is locked" in it for it in said), said


def test_a_changed_table_is_refused(duck: dict[str, Any], folder: Path) -> None:
    copy_of(duck, folder)
    with duckdb.connect("odd-shop.duckdb") as connection:
        connection.execute("alter table notes add column more integer")
    assert "the columns of `notes`" in refusal("run")


def test_an_increment_stops_answers_and_an_uncompiled_model_is_left_out(duck: dict[str, Any], folder: Path) -> None:
    copy_of(duck, folder)
    dbt(folder, "run", "--select", "grown", "as_text")
    said = remarks(objects("init", "--dbt", ".", "--force", "--json")[0])
    assert "reads its own earlier rows" in said["grown"]
    assert "did not compile it, so answers stop" in said["typed"] and "left out" in said["totals"]


def test_what_may_differ_from_dbt_is_told_of(duck: dict[str, Any], folder: Path) -> None:
    copy_of(duck, folder)
    added = {
        "macros/listed.sql": """
            {% macro listed(it) %} {{ adapter.get_columns_in_relation(it) | map(attribute='name') | join(', ') }} {% endmacro %}
        """,
        "models/keyed.sql": "select row_number() over (order by id) as key, {{ listed(ref('notes')) }} from {{ ref('notes') }}",
        "tests/few.sql": "{{ config(severity='warn', warn_if='> 9') }} select * from {{ ref('notes') }}",
        "tests/small.sql": "{{ config(severity='warn', warn_if='> 9', fail_calc='max(id)') }} from {{ ref('notes') }}",
    }
    dbt(write(folder, added), "build", "--select", "keyed", "few", "small")
    summary = capture(folder)
    assert "rows that tie" in remarks(summary)["keyed"] and "`warn_if`" in remarks(summary)["few"]
    assert not values("small")
    assert "`overrides`" in attempt("export", "keyed:1", "--dbt-unit-test", "models/keyed.yml").stderr


def test_the_clock_stops_at_the_last_command_though_it_parsed_nothing(duck: dict[str, Any], folder: Path) -> None:
    copy_of(duck, folder)
    manifest = json.loads(Path("target/manifest.json").read_text())
    manifest["metadata"]["generated_at"] = "2031-02-03T04:05:06.7Z"
    Path("target/manifest.json").write_text(json.dumps(manifest))
    assert "2031-02-03 04:05:06" in remarks(objects("init", "--dbt", ".", "--force", "--json")[0])["stamped"]


def test_what_is_no_usable_project_is_refused(duck: dict[str, Any], folder: Path) -> None:
    assert "has no dbt_project.yml" in refusal("init", "--dbt", ".")
    copy_of(duck, folder)
    manifest, again = Path("target/manifest.json"), ["init", "--dbt", ".", "--force"]
    Path("profiles.yml").write_text(f"odd: {{password: {PASSWORD}")
    assert "is not YAML" in (said := refusal(*again)) and PASSWORD not in said
    manifest.write_text(manifest.read_text().replace('"adapter_type": "duckdb"', '"adapter_type": "snowflake"'))
    assert "compiled for snowflake" in refusal(*again)
    manifest.write_text(manifest.read_text()[:1000])
    assert "not a whole manifest" in refusal(*again)
    manifest.unlink()
    assert "run `dbt build`" in refusal(*again)


def test_replays_take_no_lock_and_leave_no_password(server: dict[str, Any], monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(server["project"])
    with closing(connect("server")) as connection:
        connection.cursor().execute('lock table main.orders, east.orders, "main_Marts"."select"')
        assert source_rows("small_totals", "--on", "customer", "--fresh") == {("orders", 1)}
    files = [Path("pipeline.toml"), *filter(Path.is_file, Path(".prober").rglob("*"))]
    assert not [file for file in files if PASSWORD.encode() in file.read_bytes()]


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("select nextval('east.numbers') from notes", "read-only transaction"),
        ("select 1) as it; commit; delete from main.notes; select (1", "several statements"),
        ("select * from notes, east.orders", "none of its inputs"),
    ],
)
def test_a_query_cannot_change_or_read_the_server(server: dict[str, Any], sql: str, cause: str) -> None:
    Path("pipeline.toml").write_text(f"""
        name = "made-up"
        dbt = {{ project = {json.dumps(str(server["project"]))}, adapter = "postgres", target = "server" }}
        sources.notes = {{ table = ["main", "notes"], columns = {{ id = "integer", note = "text" }} }}
        operators.query = {{ inputs = ["notes"], sql = {json.dumps(sql)} }}
    """)
    assert cause in refusal("run")
    assert stored("server", "select is_called, (select count(*) from main.notes) from east.numbers") == [(False, 3)]


def test_the_example_leads_to_its_bad_ride(folder: Path) -> None:
    generated = shutil.ignore_patterns("target", "*.duckdb", ".prober")
    shutil.copytree(Path(os.environ["CHECKOUT"], "examples/dbt"), folder, dirs_exist_ok=True, ignore=generated)
    dbt(folder, "build", status=1)
    assert "prober why no_negative_bills" in capture(folder)["said"]
    assert source_rows("no_negative_bills") == {("raw_rides", 106), ("raw_riders", 3), ("raw_tariffs", None)}
