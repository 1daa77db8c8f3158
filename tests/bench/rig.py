"""What the benchmarks share: made-up records, timed processes, a collector, and the lines of the table."""

import itertools
import json
import os
import random
import shlex
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parents[1] / "examples"
WORDS = [
    "amber",
    "basket",
    "copper",
    "delta",
    "ember",
    "fabric",
    "garden",
    "harbor",
    "island",
    "jacket",
    "kettle",
    "ladder",
    "marble",
    "needle",
    "orchard",
]

Command = Sequence[str | Path]


class Broken(Exception):
    """A measurement could not be made, or something was lost."""


@dataclass(frozen=True)
class Line:
    what: str
    measured: str
    result: str
    target: str = ""
    met: bool | None = None


def at_most(what: str, measured: str, ratio: float, limit: float) -> Line:
    return Line(what, measured, f"{ratio:.3g}×", f"≤ {limit:g}×", ratio <= limit)


def at_least(what: str, measured: str, ratio: float, limit: float) -> Line:
    return Line(what, measured, f"{ratio:.3g}×", f"≥ {limit:g}×", ratio >= limit)


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


@dataclass(frozen=True)
class Rig:
    scratch: Path
    scale: float
    repeats: int
    data: Path | None

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.scale))

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def records(self, count: int) -> Path:
        """A file of distinct JSON lines of about 200 bytes."""
        path = self.scratch / f"records-{count}.jsonl"
        if not path.exists():
            rng = random.Random(count)
            with path.open("w") as file:
                file.writelines(
                    f'{{"id":{n},"stage":0,"user":"u{rng.getrandbits(20)}","session":"{rng.getrandbits(96):024x}",'
                    f'"time":{1_700_000_000 + n},"amount":{rng.getrandbits(16)},'
                    f'"note":"{" ".join(rng.choices(WORDS, k=12))}"}}\n'
                    for n in range(1, count + 1)
                )
                file.flush()
                os.fsync(file.fileno())  # Or the first measurement would pay for writing it.
        return path

    def data_file(self, name: str) -> Path:
        if not self.data or not (self.data / name).is_file():
            raise Broken(f"needs {name}: set DATA to the folder that docs/evaluation.md describes")
        return (self.data / name).resolve()


def output(command: Command, cwd: Path | None = None) -> str:
    done = subprocess.run(command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
    if done.returncode:
        raise Broken(f"{shlex.join(map(str, command))}: {done.stderr.strip()}")
    return done.stdout


@contextmanager
def background(command: Command, **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """A process that is ended, with its children, on the way out."""
    with subprocess.Popen(command, start_new_session=True, **{"stdin": subprocess.DEVNULL, **options}) as process:
        try:
            yield process
        finally:
            stop(process)


def stop(process: "subprocess.Popen[bytes]") -> None:
    for how in (signal.SIGTERM, signal.SIGKILL):
        if process.poll() is None:
            os.killpg(process.pid, how)
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)


def wait_until(what: str, ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not ready():
        if time.monotonic() > deadline:
            raise Broken(f"gave up waiting for {what}")
        time.sleep(0.02)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def peak_bytes(pid: int) -> int:
    """The most that a process has had resident, or 0 once it has ended."""
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return 0


@dataclass(frozen=True)
class Timing:
    seconds: float
    # Of the largest of the pipeline's own processes, sampled ten times a second.
    peak_bytes: int


def pipe(commands: Sequence[Command], source: Path) -> Timing:
    """Times `a < source | b | c > /dev/null`."""
    start, peak = time.perf_counter(), 0
    processes: list[subprocess.Popen[bytes]] = []
    with source.open("rb") as first:
        for number, command in enumerate(commands, 1):
            stdin = processes[-1].stdout if processes else first
            stdout = subprocess.DEVNULL if number == len(commands) else subprocess.PIPE
            processes.append(subprocess.Popen(command, stdin=stdin, stdout=stdout))
            if stdin:
                stdin.close()
    for polls in itertools.count():
        if all(process.poll() is not None for process in processes):
            break
        if polls % 20 == 0:
            peak = max(peak, *(peak_bytes(process.pid) for process in processes if process.returncode is None), 0)
        time.sleep(0.005)
    if failed := [process.args for process in processes if process.returncode]:
        raise Broken(f"failed: {failed}")
    return Timing(time.perf_counter() - start, peak)


@dataclass(frozen=True)
class Collector:
    url: str
    pid: int
    folder: Path

    def sidecar(self, verb: str, pipeline: str, operator: str) -> list[str | Path]:
        return ["prober-sidecar", verb, "--collector", self.url, "--pipeline", pipeline, "--operator", operator]

    def wrap(self, pipeline: str, operator: str, reads: str, command: Command, *flags: str) -> Command:
        """It exits only once everything is acknowledged, and never drops."""
        capture: Command = ["--run", "bench", "--input", reads, "--spool", self.folder / "spool"]
        patient = ["--on-full", "block", "--flush-deadline", "10m"]
        return [*self.sidecar("wrap", pipeline, operator), *capture, *patient, *flags, "--", *command]

    def datasets(self, pipeline: str) -> dict[str, dict[str, int]]:
        return dict(json.loads(output(["bench-probe", "datasets", self.url, pipeline])))

    def check_holds(self, pipeline: str, count: int) -> None:
        for dataset, held in self.datasets(pipeline).items():
            if held["records"] != count or held["gaps"]:
                raise Broken(f"{dataset} should hold {count} records, but the collector has {held}")

    def ask(self, pipeline: str, dataset: str, count: int) -> list[float]:
        return list(json.loads(output(["bench-probe", "ask", self.url, pipeline, dataset, str(count)])))


@contextmanager
def collector(rig: Rig) -> Iterator[Collector]:
    """A collector with an empty store."""
    with tempfile.TemporaryDirectory(dir=rig.scratch) as name:
        folder = Path(name)
        loopback = ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]
        command: Command = ["prober-collector", "--data", folder / "data", *loopback]
        with (folder / "log").open("w") as log, background(command, stdout=subprocess.PIPE, stderr=log) as process:
            greeting = process.stdout.readline().decode() if process.stdout else ""
            if not (urls := [word for word in greeting.split() if "://" in word]):
                raise Broken(f"the collector did not start: {(folder / 'log').read_text()}")
            yield Collector(urls[0], process.pid, folder)
