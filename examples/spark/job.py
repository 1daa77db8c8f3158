"""A Spark job that pipes through two wrapped programs, with a shuffle between them.

usage: spark-submit job.py ORDERS COLLECTOR_URL RUN
"""

import json
import os
import shlex
import sys
from pathlib import Path
from typing import Any

from pyspark import SparkContext  # type: ignore[import-not-found, unused-ignore]

HERE = Path(__file__).resolve().parent
# `pipe` gives its command no environment at all. These are passed on from the driver's.
PASSED_ON = ("PATH", "HOME", "XDG_STATE_HOME")


def wrapped(rdd: Any, operator: str, reads: str, collector: str, run: str) -> Any:
    """Pipes each partition through OPERATOR.py, as one execution. Of a task's attempts, only one counts."""
    sidecar = ["prober-sidecar", "wrap", "--partition", "auto", "--collector", collector, "--pipeline", "shops"]
    names = ["--run", run, "--operator", operator, "--input", reads]
    command = shlex.join([*sidecar, *names, "--", "python3", str(HERE / f"{operator}.py")])
    return rdd.pipe(command, env={name: os.environ[name] for name in PASSED_ON if name in os.environ}, checkCode=True)


def by_shop(refunds: Any, partitions: int) -> Any:
    return refunds.keyBy(lambda line: json.loads(line)["shop"]).partitionBy(partitions).values()


def main(orders: str, collector: str, run: str) -> None:
    with SparkContext(appName="shops") as spark:
        refunds = wrapped(spark.textFile(orders, 8), "refunds", "orders", collector, run)
        print(*wrapped(by_shop(refunds, 4), "flagged", "refunds", collector, run).collect(), sep="\n")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
