"""The decorated pandas functions of the Spark example, on two executor processes, with a task that fails once."""

import json
import os
import subprocess
import tempfile
import time
import unittest
from collections import Counter
from pathlib import Path

import frames
import prober
import pyspark
from pyspark.sql import SparkSession
from test_spark import MAP_TASKS, REDUCE_TASKS, local_cluster, made_up_orders


def fail_once(frame, log):
    """Notes which executor ran each attempt, and fails the first at partition 1 after the step before has ended."""

    def attempt(batches):
        batches, task = list(batches), pyspark.TaskContext.get()
        with open(log, "a") as file:
            file.write(json.dumps({"partition": task.partitionId(), "executor": os.getcwd()}) + "\n")
        if task.partitionId() == 1 and task.attemptNumber() == 0:
            raise RuntimeError("this task was made to fail once")
        yield from batches

    return frame.mapInArrow(attempt, frame.schema)


class Frames(unittest.TestCase):
    def test_why_crosses_the_shuffle_and_a_retried_task_counts_once(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        for name in [name for name in os.environ if name.startswith(("PROBER_", "OTEL_", "OPENLINEAGE_"))]:
            del os.environ[name]
        os.environ["XDG_STATE_HOME"] = str(folder / "state")
        command = ["prober-collector", "--data", folder / "data", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]
        collector = self.enterContext(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
        self.addCleanup(collector.terminate)
        url = next(word for word in collector.stdout.readline().decode().split() if "://" in word)

        orders = [line.split() for line in made_up_orders()]
        batches = {"spark.sql.execution.arrow.maxRecordsPerBatch": "200", "spark.sql.warehouse.dir": str(folder)}
        with local_cluster(folder, frames.settings(url, "one") | batches) as context:
            rows = context.parallelize(orders, MAP_TASKS)
            table = SparkSession(context).createDataFrame(rows, "order string, shop string, status string")
            found = fail_once(frames.find_refunds(table), folder / "tasks")
            flagged = [row.shop for row in frames.flag_shops(found, REDUCE_TASKS).collect()]

        attempts = [json.loads(line) for line in (folder / "tasks").read_text().splitlines()]
        self.assertEqual(sorted(it["partition"] for it in attempts), sorted([1, *range(MAP_TASKS)]))
        self.assertEqual(len({it["executor"] for it in attempts}), 2)
        counts = Counter(shop for _, shop, status in orders if status == "refunded")
        self.assertCountEqual(flagged, [shop for shop in counts if counts[shop] >= 3])

        # The sidecars outlive Spark's workers.
        client, deadline = prober.Client(collector=url, pipeline="frames"), time.monotonic() + 120
        wanted = {"orders": len(orders), "refunds": counts.total(), "flagged": len(flagged)}
        while time.monotonic() < deadline:
            run = client.describe()
            if (held := {it.dataset: it.records for it in run.datasets}) == wanted:
                break
            time.sleep(0.2)
        self.assertEqual((held, run.gaps), (wanted, 0))

        with prober.serve(frames.refunds, frames.flagged, pipeline="frames", collector=url):
            answer = client.why("flagged", where=f"r.shop == '{flagged[0]}'")
        self.assertEqual((answer.complete, answer.minimal, answer.warnings), (True, True, ()))
        said = [(record.dataset, record["shop"], record["status"]) for record in answer.sets[0]]
        self.assertEqual(said, [("orders", flagged[0], "refunded")] * 3)


if __name__ == "__main__":
    unittest.main()
