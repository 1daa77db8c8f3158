"""Finds whether a query's rows depend on how its windows order rows that tie, which dbt and Prober each do their own way."""

from ..sql.database import Connection, one, quoted
from ..sql.steady import tie_breakers, windows
from ..sql.syntax import Unsupported, ascending, parse, unparse, walk

BY_PLACE = ("row_number", "ntile", "lag", "lead", "first_value", "first", "last_value", "last", "nth_value")


def matter(connection: Connection, query: str) -> bool:
    """It runs the query twice, with its ties in opposite orders."""
    try:
        tree = parse(connection, query)
    except Unsupported:
        return False
    added = []
    for select in [node for node in walk(tree) if "select_list" in node]:
        for window in windows([select["select_list"], select["qualify"]], *BY_PLACE):
            orders = [ascending(it) for it in tie_breakers(connection, select)]
            window["orders"] += orders
            added += orders
    if not added:
        return False
    rows = connection.sql(f"SELECT * FROM (\n{query}\n)")
    # The last bits of a sum differ from one run to the next.
    values = [
        f"TRY_CAST({quoted(name)} AS FLOAT)" if str(kind) == "DOUBLE" else quoted(name)
        for name, kind in zip(rows.columns, rows.types)
    ]
    digests = set()
    for direction in ("ASCENDING", "DESCENDING"):
        for order in added:
            order.update(type=direction, null_order="NULLS LAST" if direction == "ASCENDING" else "NULLS FIRST")
        digest = f"sum(hash(CAST(row({', '.join(values)}) AS VARCHAR)))"
        digests.add(one(connection, f"SELECT {digest} FROM ({unparse(connection, tree)})"))
    return len(digests) > 1
