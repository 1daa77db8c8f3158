"""A Spark job whose two steps are decorated pandas functions, with a shuffle between them.

usage: spark-submit frames.py ORDERS COLLECTOR_URL RUN
"""

import sys
from collections.abc import Iterator
from typing import Any

import pandas as pd
import prober


def partition() -> int:
    """Of a task's attempts, only one then counts."""
    from pyspark import TaskContext

    task: Any = TaskContext.get()
    return int(task.partitionId())


@prober.operator(partition=partition)
def refunds(orders: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    for batch in orders:
        yield batch.loc[batch["status"] == "refunded", ["shop", "order"]]


@prober.operator(partition=partition)
def flagged(refunds: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    if batches := list(refunds):
        counts = pd.concat(batches).groupby("shop", as_index=False).size()
        yield counts.loc[counts["size"] >= 3, ["shop"]]


def settings(collector: str, run: str) -> dict[str, str]:
    variables = {"PROBER_COLLECTOR": collector, "PROBER_PIPELINE": "frames", "PROBER_RUN": run}
    return {f"spark.executorEnv.{name}": value for name, value in variables.items()}


def find_refunds(orders: Any) -> Any:
    return orders.mapInPandas(refunds, "shop string, order string")


def flag_shops(found: Any, partitions: int) -> Any:
    return found.repartition(partitions, "shop").mapInPandas(flagged, "shop string")


def main(path: str, collector: str, run: str) -> None:
    from pyspark.sql import SparkSession

    with SparkSession.builder.appName("frames").config(map=dict(settings(collector, run))).getOrCreate() as spark:
        orders = spark.read.csv(path, "order string, shop string, status string", sep=" ").repartition(8, "order")
        print(*(row.shop for row in flag_shops(find_refunds(orders), 4).collect()), sep="\n")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
