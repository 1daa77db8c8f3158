"""Runs in SmokedDuck's own Python: `smoked.py TABLES` lists the queries, and `smoked.py TABLES N REPEATS` explains one.

The answer is the last line of stdout, since SmokedDuck prints there too.
"""

import json
import re
import statistics
import sys
import time
from pathlib import Path

import smokedduck

connection = smokedduck.prov_connect()
queries = dict(connection.execute("select query_nr, query from tpch_queries()").fetchall())
answer: object = queries
if sys.argv[2:]:
    query, seconds = queries[int(sys.argv[2])], []
    files = [file for file in Path(sys.argv[1]).glob("*.parquet") if re.search(rf"\b{file.stem}\b", query)]
    for file in files:
        connection.execute(f"create table {file.stem} as select * from read_parquet(?)", parameters=[str(file)])
    connection.execute(query, capture_lineage="lineage").df()
    for _ in range(int(sys.argv[3])):
        start = time.perf_counter()
        lineage = connection.backward([0]).df()
        seconds.append(time.perf_counter() - start)
    # A table that is scanned twice has the columns `lineitem` and `lineitem_2`.
    columns = [(name.partition("_")[0], name) for name in lineage.columns if name != "out_index"]
    records = {(table, row) for table, name in columns for row in lineage[name].dropna().unique()}
    answer = {"seconds": statistics.median(seconds), "records": len(records)}
print("\n" + json.dumps(answer))
