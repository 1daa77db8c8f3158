"""Questions about dbt projects, beside the time that dbt takes to build them."""

import json
import os
import random
import shutil
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from rig import Broken, Command, Line, Rig, at_most, duration, output

QUIET = ["env", "DBT_SEND_ANONYMOUS_USAGE_STATS=false", "DO_NOT_TRACK=1"]
REGIONS = 9


def timed(command: Command, folder: Path, repeats: int = 1) -> tuple[float, str]:
    """With dbt's Python, and Prober's package from the checkout."""
    tools, package = Path(os.environ["DBT_TOOLS"]), Path(__file__).resolve().parents[2] / "python"
    variables = [f"PATH={tools}/bin:{os.environ['PATH']}", f"PROBER_PYTHON={tools}/bin/python", f"PYTHONPATH={package}"]
    times, printed = [], ""
    for _ in range(repeats):
        start = time.perf_counter()
        printed = output([*QUIET, *variables, *command], folder)
        times.append(time.perf_counter() - start)
    return statistics.median(times), printed


def compare(rig: Rig, what: str, folder: Path, question: list[str], rows: int) -> Iterator[Line]:
    build, _ = timed(["dbt", "build"], folder, rig.repeats)
    init, _ = timed(["prober", "init", "--dbt", "."], folder)
    run, _ = timed(["prober", "run"], folder)
    why, printed = timed(["prober", "why", *question, "--json", "--fresh"], folder, rig.repeats)
    if len(found := json.loads(printed)["sets"][0]) != rows:
        raise Broken(f"the answer has {len(found)} rows, and should have {rows}")
    yield at_most(f"{what}: a question, against `dbt build`", f"{duration(why)}, {duration(build)}", why / build, 0.25)
    both = f"{duration(init)} and {duration(run)}, {duration(build)}"
    yield Line(f"{what}: `init --dbt` and `run`, against `dbt build`", both, f"{(init + run) / build:.3g}×")


def jaffle(rig: Rig) -> Iterator[Line]:
    folder = rig.folder() / "shop"
    original = rig.data_file("jaffle-shop/dbt_project.yml").parent
    for file in filter(Path.is_file, original.rglob("*")):
        (folder / file.relative_to(original)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, folder / file.relative_to(original))
    with (folder / "seeds/raw_payments.csv").open("a") as payments:
        payments.write("9001,1,credit_card,9900000\n")
    wrong = "r.customer_lifetime_value > 10000"
    question = ["customers", "--where", wrong, "--holds", wrong]
    yield from compare(rig, "jaffle-shop with a made-up bad payment", folder, question, 3)


def large(rig: Rig) -> Iterator[Line]:
    folder = rig.folder()
    for name, text in large_project(max(20, rig.scaled(1000))).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    question = ["leaders", "--where", "r.total > 900000", "--holds", "r.total > 900000"]
    yield from compare(rig, "60 made-up models and 150 tests", folder, question, 3)


def large_project(sales: int) -> dict[str, str]:
    """Six models for each region, and six over them all. One sale is far too large."""
    rng, regions = random.Random(1), range(REGIONS)
    files = {
        "dbt_project.yml": "name: large\nprofile: large\nmodels: {large: {+materialized: table}}\n",
        "profiles.yml": "large: {target: dev, outputs: {dev: {type: duckdb, path: large.duckdb, threads: 4}}}\n",
        "macros/units.sql": "{% macro units(cents) %} cast({{ cents }} / 100 as decimal(12, 2)) {% endmacro %}",
        "seeds/products.csv": "id,family\n" + "".join(f"{n},f{n % 7}\n" for n in range(50)),
        "seeds/people.csv": "id,name\n" + "".join(f"{n},p{n}\n" for n in range(200)),
    }
    models = {
        "stg_products": "{{ config(materialized='view') }} select id as product, family from {{ ref('products') }}",
        "stg_people": "{{ config(materialized='view') }} select id as person, name from {{ ref('people') }}",
        "all_spend": " union all ".join(f"select * from {{{{ ref('spend_{n}') }}}}" for n in regions),
        "all_days": " union all ".join(f"select * from {{{{ ref('running_{n}') }}}}" for n in regions),
        "lifetime": "select name, sum(total) as total from {{ ref('all_spend') }} "
        "join {{ ref('stg_people') }} using (person) group by name",
        "leaders": "select *, rank() over (order by total desc) as place from {{ ref('lifetime') }} qualify place <= 20",
    }
    tests = {"stg_products": "product", "stg_people": "person", "lifetime": "name"}
    for n in regions:
        rows = [(sale, rng.randrange(200), rng.randrange(50), rng.randrange(1, 29)) for sale in range(sales)]
        cents = [99_000_000 if (n, sale) == (4, 17) else rng.randrange(100, 9000) for sale in range(sales)]
        lines = [f"{a},{b},{c},2025-01-{day:02},{amount}\n" for (a, b, c, day), amount in zip(rows, cents, strict=True)]
        files[f"seeds/sales_{n}.csv"] = "id,person,product,day,cents\n" + "".join(lines)
        region = {
            "stg_N": "{{ config(materialized='view') }} select * exclude (cents), {{ units('cents') }} as amount "
            "from {{ ref('sales_N') }}",
            "latest_N": "{{ config(materialized='ephemeral') }} select * from {{ ref('stg_N') }} "
            "qualify row_number() over (partition by id order by day desc) = 1",
            "lines_N": "select * from {{ ref('latest_N') }} join {{ ref('stg_products') }} using (product)",
            "spend_N": "select person, sum(amount) as total from {{ ref('lines_N') }} group by person",
            "daily_N": "select day, sum(amount) as total from {{ ref('lines_N') }} group by day",
            "running_N": "select day, sum(total) over (order by day) as total from {{ ref('daily_N') }}",
        }
        models |= {name.replace("_N", f"_{n}"): sql.replace("_N", f"_{n}") for name, sql in region.items()}
        keys = {"stg": "id", "latest": "id", "lines": "id", "spend": "person", "daily": "day", "running": "day"}
        tests |= {f"{name}_{n}": key for name, key in keys.items()}
    described = []
    for model, key in tests.items():
        columns = [{"name": key, "data_tests": ["unique", "not_null"]}]
        if model.startswith(("stg_", "lines_")) and key == "id":
            known = {"relationships": {"arguments": {"to": "ref('stg_people')", "field": "person"}}}
            columns.append({"name": "person", "data_tests": ["not_null", known]})
        described.append({"name": model, "columns": columns})
    return (
        files
        | {f"models/{name}.sql": sql for name, sql in models.items()}
        | {"models/schema.yml": json.dumps({"models": described})}
    )
