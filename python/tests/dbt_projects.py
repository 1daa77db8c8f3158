"""Made-up dbt projects, dbt itself, and a PostgreSQL server of the tests' own."""

import os
import pwd
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sql_pipeline import objects

PASSWORD = "made-up-password-41"
PROFILES = """
odd:
  target: duck
  outputs:
    duck: {type: duckdb, path: odd-shop.duckdb}
    server:
      type: postgres
      host: "{{ env_var('ODD_SOCKETS') }}"
      port: "{{ env_var('ODD_PORT', '5432') | as_number }}"
      user: owner
      password: "{{ env_var('DBT_ENV_SECRET_ODD') }}"
      dbname: postgres
      schema: main
"""
# It builds on both adapters.
ODD = {
    "profiles.yml": PROFILES,
    "dbt_project.yml": """
name: odd
profile: odd
flags: {send_anonymous_usage_stats: false}
on-run-start: "{{ load_sources() }}"
seeds:
  odd:
    +quote_columns: true
    orders: {+column_types: {zip: varchar(5), price: "numeric(20, 4)"}}
models:
  odd: {scored: {+enabled: "{{ (target.type == 'duckdb') | as_bool }}"}}
""",
    "packages.yml": "packages: [{local: helpers}]",
    "dbt_packages/helpers/dbt_project.yml": "name: helpers",
    "dbt_packages/helpers/models/totals.sql": """
{{ config(alias='their_totals') }} select 2 * id as id from main.notes -- {{ ref('notes') }}
""",
    "seeds/orders.csv": """id,customer,zip,price,order,Unit Cost
1,ann,00501,1234567890123456.7891,2024-01-31,1.5
2,bob,10001,2.5,2024-02-01,
3,ann,00501,0.0001,2024-02-02,2.25
4,it's {{ 7 * 7 }} \\n %s,99950,-8,2024-02-03,0.1
""",
    "seeds/notes.csv": "id,note\n1,late\n2,fine\n2,twice\n",
    "macros/load.sql": """
{% macro load_sources() %}
  create schema if not exists east;
  create schema if not exists "West Coast";
  create table if not exists east.orders as select 7 as id, 'eve' as customer;
  create table if not exists "West Coast"."Or.ders" as select 8 as id, 'wes' as customer;
  create sequence if not exists east.numbers;
  create table if not exists east.kinds as select
    cast('2024-03-04 05:06:07.123456+02' as timestamptz) as zoned, cast('1 month 2 days 3.000004 seconds' as interval) as span,
    cast('NaN' as float8) as odd, cast('0.1' as float8) / 3 as third, array[1, null, 3] as list, '' as blank,
    cast('{"a":[1,"x"]}' as json) as document, cast('\\x00' as bytea) as bytes, cast('23:59:59.5' as time) as late,
    cast('00000000-0000-0000-0000-00000000002a' as uuid) as key, cast(9223372036854775807 as bigint) as most,
    'two' || chr(10) || 'lines é' as words, cast(null as date) as nothing;
{% endmacro %}
{% test at_most(model, column_name, most) %} select * from {{ model }} where {{ column_name }} > {{ most }} {% endtest %}
{% test has_rows(model, count) %}
  {{ config(fail_calc='sum(missing)') }} select {{ count }} - count(*) as missing from {{ model }}
{% endtest %}
""",
    "models/schema.yml": """
sources:
  - {name: east, tables: [{name: orders}, {name: kinds}, {name: absent}]}
  - name: west
    schema: West Coast
    quoting: {schema: true, identifier: true}
    tables: [{name: orders, identifier: Or.ders}]
  - {name: loaded, schema: main, tables: [{name: remarks, identifier: notes}]}
  - name: files
    config: {enabled: "{{ target.type == 'duckdb' }}"}
    tables: [{name: "rates 2024", config: {external_location: "files/rates.csv"}}]
models:
  - name: totals
    data_tests: [{has_rows: {name: five_totals, arguments: {count: 5}}}]
    columns:
      - name: total
        data_tests: [{at_most: {name: small_totals, arguments: {most: 1000}, config: {severity: warn}}}]
  - name: noted
    columns: [{name: id, data_tests: [{unique: {config: {severity: warn}}}]}]
  - name: promised
    config: {materialized: table, contract: {enforced: true}}
    columns: [{name: customer, data_type: text}, {name: id, data_type: integer}]
""",
    "files/rates.csv": "id,rate\n1,0.5\n",
    "models/rated.sql": """
{{ config(enabled=target.type == 'duckdb') }}
select * from {{ source('files', 'rates 2024') }} join {{ ref('orders') }} using (id)
""",
    "models/priced.sql": """
{{ config(materialized='ephemeral') }}
select id, customer, zip, price, "order" from {{ ref('orders') }} where customer not like '%zz%' -- now(); it's "so
""",
    "models/everyone.sql": """
{{ config(materialized='ephemeral') }}
with orders as (select id, customer, price from {{ ref('priced') }})
select * from orders
union all select orders.id, {{ source('east', 'orders') }}.customer, 1 from {{ source('east', 'orders') }}
union all select west.*, 2 from {{ source('west', 'orders') }} west
""",
    "models/totals.sql": """
{{ config(materialized='table', schema='Marts', alias='select') }}
select customer, sum(price) as total, rank() over (order by sum(price) desc) as place
from {{ ref('everyone') }} group by customer
""",
    "models/noted.sql": """
select orders.*, note as "100% true"
from {{ ref('orders') }} as orders join {{ source('loaded', 'remarks') }} as notes using (id)
""",
    "models/typed.sql": "select * from {{ source('east', 'kinds') }}",
    "models/as_text.sql": """
select {% for name in 'zoned span odd third list blank document bytes late key most words nothing'.split() %}
  cast({{ name }} as text) as {{ name }}, {% endfor %} cast(pg_typeof(span) as text) as kind from {{ ref('typed') }}
""",
    "models/promised.sql": "select id, cast(customer as text) as customer from {{ ref('orders') }}",
    "models/stamped.sql": "select id, now() as seen, current_date as day from {{ ref('orders') }}",
    "models/drawn.sql": "{{ config(materialized='table') }} select id, random() as luck from {{ ref('orders') }}",
    "models/days.sql": "{{ config(materialized='ephemeral') }} select 1 as id union all select 2",
    "models/daily.sql": "select * from {{ ref('days') }} as days join {{ ref('drawn') }} using (id)",
    "models/grown.sql": """
{{ config(materialized='incremental') }}
select id from {{ ref('orders') }} {% if is_incremental() %} where id > (select max(id) from {{ this }}) {% endif %}
""",
    "models/hooked.sql": """
{{ config(materialized='table', post_hook='delete from {{ this }} where id = 1') }} select id from {{ ref('orders') }}
""",
    "models/off.sql": "{{ config(enabled=false) }} select 1 as id",
    "models/scored.py": "def model(dbt, session):\n    dbt.config(materialized='table')\n    return dbt.ref('orders')\n",
    "snapshots/history.sql": """
{% snapshot history %}
{{ config(unique_key='id', strategy='check', check_cols=['zip']) }} select id, zip from {{ ref('orders') }}
{% endsnapshot %}
""",
    "tests/no_refunds.sql": "{{ config(severity='warn') }} select customer from {{ ref('odd', 'totals') }} where total < 0",
}


def write(folder: Path, files: dict[str, str]) -> Path:
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def dbt(project: Path, *arguments: str, status: int = 0) -> str:
    ours = {name: value for name, value in os.environ.items() if not name.startswith("DBT_") or "_SECRET_" in name}
    variables = ours | {"DBT_SEND_ANONYMOUS_USAGE_STATS": "false", "DO_NOT_TRACK": "1"}
    command = [f"{os.environ['DBT_TOOLS']}/bin/dbt", "--no-use-colors", *arguments]
    done = subprocess.run(command, cwd=project, env=variables, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


def remarks(summary: dict[str, Any]) -> dict[str, str]:
    """What `init --json` said of each dataset."""
    return {name: remark["message"] for remark in summary["remarks"] for name in remark["datasets"]}


def source_rows(*question: str) -> set[tuple[str, Any]]:
    """The dataset and the `id` of each row in the first answer's set."""
    answer = objects("why", *question, "--json", "--limit", "1")[0]
    assert answer["complete"] and answer["minimal"], answer
    return {(record["dataset"], record["value"].get("id")) for record in answer["sets"][0]}


@contextmanager
def postgres() -> Iterator[Path]:
    """Gives the folder of its socket. It has no TCP port."""
    # Debian keeps the server's programs off PATH.
    programs = Path(shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"))).parent
    with tempfile.TemporaryDirectory(prefix="pg-", dir="/tmp") as name:
        folder, who = Path(name), dict[str, Any]()
        (folder / "password").write_text(PASSWORD)
        # It refuses to run as root.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            who = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for path in [folder, *folder.rglob("*")]:
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        variables = {"PATH": os.defpath, "LC_ALL": "C"}

        def run(program: str, *arguments: str) -> None:
            command = [programs / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, env=variables, stdout=subprocess.DEVNULL, check=True, **who)

        run("initdb", "-U", "owner", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8", "--no-sync")
        run("pg_ctl", "start", "-t", "600", "-l", "log", "-o", f"-c listen_addresses= -c fsync=off -k {folder}")
        try:
            yield folder
        finally:
            run("pg_ctl", "stop", "-t", "600", "-m", "immediate")
