"""Writes the specification that is derived from a query: for each output, the input records that it was made from.

A rewritten query can cost far more than the original, so the process is first given limits, and may die of them. By then
its output is whole and its status is settled: see `afterwork`.
"""

import contextlib
import resource
import shutil
import signal
import time

from .database import one, quoted
from .lineage import Table, Tracer
from .query import Query
from .syntax import unparse

# A record's number is its position, plus its input's place shifted by so many bits.
POSITION_BITS = 40
MOST_FOR_OUTPUT = 1 << 20
# All outputs together may name so many records, and so many more for each record that was read or written.
MOST_IN_ALL = 1 << 20
MOST_FOR_RECORD = 8
# Deriving may take so many seconds of processor time, and so many times what the operator has taken.
SECONDS = 1
TIMES_OPERATOR = 3
# It may take so many more bytes of address space, and so many times the operator's peak of memory.
BYTES = 512 << 20
TIMES_PEAK = 2
LINES = "specification"


def write(query: Query, result: str, inputs: dict[str, tuple[str, ...]], to: str) -> None:
    """`result` is the table of the query's rows, and `inputs` has each input's relation. It may end the process."""
    if query.tree is None or not one(query.connection, f"SELECT count(*) FROM {quoted(result)}"):
        return
    _limit_process()
    derive(query, result, inputs)
    signal.setitimer(signal.ITIMER_PROF, 0)
    with open(LINES, "rb") as lines, open(to, "ab") as specification:
        shutil.copyfileobj(lines, specification)


def _limit_process() -> None:
    signal.setitimer(signal.ITIMER_PROF, SECONDS + TIMES_OPERATOR * time.process_time())
    room = BYTES + TIMES_PEAK * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(OSError, ValueError), open("/proc/self/statm") as sizes:
        most = int(sizes.read().split()[0]) * resource.getpagesize() + room
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
    # If the machine runs short before that, this is the process to lose.
    with contextlib.suppress(OSError), open("/proc/self/oom_score_adj", "w") as score:
        score.write("1000")


def derive(query: Query, result: str, inputs: dict[str, tuple[str, ...]]) -> None:
    """Writes the lines to the file `LINES`."""
    connection, twins, records = query.connection, {}, one(query.connection, f"SELECT count(*) FROM {quoted(result)}")
    for place, relation in enumerate(inputs.values()):
        twin = Table(f"__prober_input_{place}", f"__prober_record_{place}", is_input=True)
        number = f"{place << POSITION_BITS} + row_number() OVER () AS {twin.column}"
        connection.execute(f"CREATE OR REPLACE TEMP VIEW {twin.name} AS SELECT *, {number} FROM {quoted(*relation)}")
        twins[tuple(map(str.lower, relation))] = twin
        records += one(connection, f"SELECT count(*) FROM {quoted(*relation)}")
    assert query.tree is not None
    traced = unparse(connection, Tracer(connection, twins).traced(query.tree, "__prober_records", {}))

    # Rows are matched by value, so one that the rewritten query does not give alike goes without a specification.
    columns = ", ".join(f"c{at}" for at in range(len(query.columns)))
    positions = ", ".join(
        f"{quoted(name)} := [it & {(1 << POSITION_BITS) - 1} FOR it IN records IF it >> {POSITION_BITS} = {place}]"
        for place, name in enumerate(inputs)
    )
    connection.execute(f"""
        CREATE OR REPLACE TEMP TABLE __prober_traced AS
        SELECT hash({columns}) AS value, list_sort(list_distinct(records)) AS records
        FROM (SELECT * EXCLUDE (__prober_records), __prober_records FROM ({traced})) AS traced({columns}, records)
    """)
    connection.execute(f"""
        COPY (
            WITH written AS (
                SELECT output, value, row_number() OVER (PARTITION BY value ORDER BY output) AS copy
                FROM (SELECT row_number() OVER () AS output, hash({columns}) AS value FROM {quoted(result)} t({columns}))
            ), traced AS (
                SELECT value, records, row_number() OVER (PARTITION BY value ORDER BY rowid) AS copy
                FROM __prober_traced
            ), kept AS (
                SELECT output, coalesce(records, []) AS records FROM written JOIN traced USING (value, copy)
                WHERE coalesce(len(records), 0) <= {MOST_FOR_OUTPUT}
                QUALIFY coalesce(sum(len(records)) OVER (ORDER BY output), 0) <= {MOST_IN_ALL + MOST_FOR_RECORD * records}
            )
            SELECT output, struct_pack({positions}) AS derived FROM kept ORDER BY output
        ) TO '{LINES}' (FORMAT json, USE_TMP_FILE false)
    """)
