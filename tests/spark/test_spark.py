"""The Spark example on two executor processes, with tasks that fail after their sidecar is done, and before."""

import json
import os
import random
import shlex
import subprocess
import sys
import tempfile
import time
import unittest
from collections import Counter
from pathlib import Path

import job
import pyspark

ORDERS, SHOPS, MAP_TASKS, REDUCE_TASKS = 4000, 100, 8, 4


def made_up_orders():
    rng = random.Random(0)
    statuses = rng.choices(["paid", "refunded"], [19, 1], k=ORDERS)
    return [f"o{n} shop{rng.randrange(SHOPS)} {status}" for n, status in enumerate(statuses)]


def fail_once(rdd, log):
    """Notes what each attempt wrote and which executor ran it, and fails the first attempt at partition 1."""

    def attempt(records):
        records, task = list(records), pyspark.TaskContext.get()
        note = {"partition": task.partitionId(), "executor": os.getcwd(), "records": records}
        with open(log, "a") as file:
            file.write(json.dumps(note) + "\n")
        if task.partitionId() == 1 and task.attemptNumber() == 0:
            raise RuntimeError("this task was made to fail once")
        return records

    return rdd.mapPartitions(attempt)


def fail_halfway(rdd):
    """Fails the first attempt at the last partition after half of its records. The retry gives them in another order."""
    last = rdd.getNumPartitions() - 1

    def attempt(records):
        records, task = list(records), pyspark.TaskContext.get()
        if task.partitionId() == last and task.attemptNumber() == 0:
            yield from records[: len(records) // 2]
            raise RuntimeError("this task was made to fail halfway")
        yield from reversed(records)

    return rdd.mapPartitions(attempt)


def piped_in_the_jvm(rdd, url, run, partition, log):
    """Collects what Scala's and Java's `pipe` gives, which closes the command's input when its own input fails.

    Each attempt notes how many records it read, and how the sidecar ended.
    """
    sidecar = ["prober-sidecar", "wrap", "--partition", partition, "--collector", url, "--pipeline", "halves"]
    command = [*sidecar, "--run", run, "--operator", "refunds", "--input", "orders", "--", "python3"]
    # Spark closes the pipe once it has read a line of the failed attempt, so the output waits in a file.
    attempt = f'fed=$(mktemp {log}.XXXXXX); tee "$fed" | "$@" >"$fed.out"; status=$?; '
    attempt += f'echo $status $(wc -l <"$fed") >>{log}; cat "$fed.out"'
    # Spark ends the outer shell when it sees the failure, and the inner one goes on to write its note.
    words = ["sh", "-c", f"({attempt}; exit $status); exit $?", "sh", *command, str(job.HERE / "refunds.py")]
    output = list(rdd._to_java_object_rdd().pipe(words, {"PATH": os.environ["PATH"]}).collect())
    for _ in range(300):
        if len(log.read_text().splitlines()) > rdd.getNumPartitions():
            break
        time.sleep(0.2)
    return output


def local_cluster(folder, more=None):
    home = str(Path(pyspark.__file__).parent)
    os.environ.update(SPARK_HOME=home, SPARK_SCALA_VERSION="2.13", PYSPARK_PYTHON=sys.executable)
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="127.0.0.1", SPARK_LOCAL_DIRS=str(folder))
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.executor.memory": "512m",
        # Wait for both executors, or the first to start would do everything.
        "spark.cores.max": "2",
        "spark.scheduler.minRegisteredResourcesRatio": "1",
        "spark.scheduler.maxRegisteredResourcesWaitingTime": "300s",
    }
    conf = pyspark.SparkConf().setAll((settings | (more or {})).items())
    return pyspark.SparkContext("local-cluster[2,1,512]", "shops", conf=conf)


class SparkExample(unittest.TestCase):
    @classmethod
    def start(cls, command, **options):
        process = cls.enterClassContext(subprocess.Popen(command, cwd=cls.folder, text=True, **options))
        cls.addClassCleanup(process.terminate)
        return process

    @classmethod
    def setUpClass(cls):
        cls.folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        for name in [name for name in os.environ if name.startswith(("PROBER_", "OTEL_", "OPENLINEAGE_"))]:
            del os.environ[name]
        os.environ.update(XDG_STATE_HOME=str(cls.folder / "state"), PROBER_LOG="warn")
        loopback = ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]
        collector = cls.start(["prober-collector", "--data", "data", *loopback], stdout=subprocess.PIPE)
        cls.url = next(word for word in collector.stdout.readline().split() if "://" in word)

        cls.orders = made_up_orders()
        with local_cluster(cls.folder) as spark:
            orders = spark.parallelize(cls.orders, MAP_TASKS)
            cls.partitions = {"refunds": orders.glom().collect()}
            refunds = fail_once(job.wrapped(orders, "refunds", "orders", cls.url, "one"), cls.folder / "refunds.tasks")
            shuffled = job.by_shop(refunds, REDUCE_TASKS)
            flagged = job.wrapped(shuffled, "flagged", "refunds", cls.url, "one")
            cls.flagged = fail_once(flagged, cls.folder / "flagged.tasks").collect()
            cls.partitions["flagged"] = shuffled.glom().collect()
            cls.halves = {}
            for run, tasks in (("auto", MAP_TASKS), ("key", 1)):
                failing = fail_halfway(spark.parallelize(cls.orders, tasks))
                cls.halves[run] = piped_in_the_jvm(failing, cls.url, run, run, cls.folder / f"{run}.fed")

    def prober(self, *args, pipeline="shops"):
        command = ["prober", *args, "--collector", self.url, "--pipeline", pipeline, "--json"]
        return [json.loads(line) for line in subprocess.check_output(command, cwd=self.folder).splitlines()]

    def values(self, dataset, *args, **options):
        values = (record["value"] for record in self.prober("records", dataset, *args, **options))
        return sorted(value if isinstance(value, str) else json.dumps(value) for value in values)

    def attempts(self, operator):
        return [json.loads(line) for line in (self.folder / f"{operator}.tasks").read_text().splitlines()]

    def serve_replays(self, operator):
        """The replica's `python3` keeps a copy of what each replay is fed. Gives the folder of those copies."""
        folder = self.folder / operator
        (folder / "fed").mkdir(parents=True)
        tee = f"tee {shlex.quote(str(folder / 'fed'))}/$$"
        (folder / "python3").write_text(f'#!/bin/sh\n{tee} | {shlex.quote(sys.executable)} "$@"\n')
        (folder / "python3").chmod(0o755)
        sidecar = ["prober-sidecar", "replay", "--collector", self.url, "--pipeline", "shops", "--operator", operator]
        env = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}
        self.start([*sidecar, "--", "python3", job.HERE / f"{operator}.py"], env=env)
        return folder / "fed"

    def test_two_executors_ran_and_a_task_in_each_stage_was_retried(self):
        for operator, tasks in (("refunds", MAP_TASKS), ("flagged", REDUCE_TASKS)):
            attempts = self.attempts(operator)
            self.assertEqual(sorted(a["partition"] for a in attempts), sorted([1, *range(tasks)]))
            self.assertTrue(all(a["records"] for a in attempts))
        self.assertEqual(len({a["executor"] for a in self.attempts("refunds")}), 2)

    def test_retried_tasks_do_not_double_their_records(self):
        refunded = [line.split() for line in self.orders if line.endswith("refunded")]
        counts = Counter(shop for _, shop, _ in refunded)
        self.assertCountEqual(self.flagged, [json.dumps({"shop": shop}) for shop in counts if counts[shop] >= 3])
        self.assertEqual(self.values("orders"), sorted(self.orders))
        self.assertEqual(self.values("refunds"), sorted(json.dumps({"shop": s, "order": o}) for o, s, _ in refunded))
        self.assertEqual(self.values("flagged"), sorted(self.flagged))

    def test_an_attempt_that_succeeded_on_half_a_partition_gives_way_to_its_retry(self):
        for run, tasks in (("auto", MAP_TASKS), ("key", 1)):
            with self.subTest(partition=run):
                attempts = [line.split() for line in (self.folder / f"{run}.fed").read_text().splitlines()]
                self.assertEqual([status for status, _ in attempts], ["0"] * (tasks + 1))
                half, *whole = sorted(int(count) for _, count in attempts)
                self.assertTrue(0 < half < min(whole) and sum(whole) == ORDERS, attempts)

                self.assertEqual(self.values("orders", "--run", run, pipeline="halves"), sorted(self.orders))
                self.assertEqual(self.values("refunds", "--run", run, pipeline="halves"), sorted(self.halves[run]))
                self.assertEqual(len(self.halves[run]), sum(line.endswith("refunded") for line in self.orders))

    def test_why_crosses_the_shuffle_and_searches_only_the_partitions_that_matter(self):
        copies = {operator: self.serve_replays(operator) for operator in ("refunds", "flagged")}
        # A shop from the reduce task that was retried.
        shop = json.loads(next(a for a in self.attempts("flagged") if a["partition"] == 1)["records"][0])["shop"]
        for _ in range(100):
            [answer] = self.prober("why", "flagged", "--where", f"r.shop == '{shop}'")
            if not any(warning["code"] == "replay_unavailable" for warning in answer["warnings"]):
                break
            time.sleep(0.2)

        self.assertEqual((answer["complete"], answer["minimal"], answer["warnings"]), (True, True, []))
        [found] = answer["sets"]
        self.assertEqual({record["dataset"] for record in found}, {"orders"})
        self.assertEqual([record["value"].split()[1:] for record in found], [[shop, "refunded"]] * 3)
        self.assertEqual(len({record["value"] for record in found}), 3)

        for operator, mark in (("refunds", f" {shop} refunded"), ("flagged", f'"{shop}"')):
            matter = [set(lines) for lines in self.partitions[operator] if any(mark in line for line in lines)]
            self.assertLess(len(matter), len(self.partitions[operator]))
            replays = [set(path.read_text().splitlines()) for path in copies[operator].iterdir()]
            self.assertTrue(any(replays))
            for fed in replays:
                self.assertTrue(any(fed <= partition for partition in matter), f"{operator} was fed {sorted(fed)[:5]}")


if __name__ == "__main__":
    unittest.main()
