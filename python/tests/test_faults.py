"""No fault in capture reaches the caller. Each leaves a gap, or a spool to deliver later."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pandas as pd
import prober
import pytest
from prober.function import link
from servers import sidecars


@prober.operator
def copied(rows):
    return rows.copy()


def test_what_cannot_be_written_keeps_its_position() -> None:
    looped = []
    looped.append(looped)
    rows, mixed = ["first", object(), looped, "last"], pd.DataFrame({"odd": [1, "a", object()]})
    with prober.capture("odd") as run:
        assert copied(rows) == rows
        prober.flush()
        assert copied(mixed).equals(mixed)
        assert copied({"no": "dataset"}) == {"no": "dataset"}
    assert [str(record) for record in run.why("copied", "last").sets[0]] == ["rows:4"]
    assert run.describe()["copied"].gaps == 2 * (2 + 3) + 1


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_frozen_sidecar_is_replaced(fault: int, folder: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(link, "PATIENCE", 1.0)
    many = [f"word {number:0>100}" for number in range(50_000)]
    with prober.capture("faults") as run:
        copied(["before"])
        assert prober.flush()
        (sidecar,) = sidecars(folder)
        os.kill(sidecar, fault)
        # Python ignores this signal, but many programs restore it.
        usual = signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        try:
            assert copied(many) == many
        finally:
            signal.signal(signal.SIGPIPE, usual)
            if fault == signal.SIGSTOP:
                os.kill(sidecar, signal.SIGKILL)
        copied(["after"])
    assert {"before", "after"} <= {record.value for record in run.records("copied")}
    assert "gap" in [warning.code for warning in run.why_not("copied", many[0]).warnings]


def test_a_sidecar_that_cannot_start_is_only_a_warning(monkeypatch: pytest.MonkeyPatch, capfd) -> None:
    with prober.capture("faults", collector="http://127.0.0.1:1", token_file="missing"):
        assert [copied([number]) for number in range(100)] == [[number] for number in range(100)]
        assert not prober.flush()
    assert "missing" in capfd.readouterr().err


def test_a_frozen_collector_holds_up_no_call(collector, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("PROBER_FLUSH_DEADLINE", "200ms")
    many = [f"word {number:0>100}" for number in range(100_000)]
    collector.send_signal(signal.SIGSTOP)
    with prober.capture("faults", collector=collector.url) as run:
        assert copied(many) == many and not prober.flush()
    collector.send_signal(signal.SIGCONT)
    deadline = time.monotonic() + 60
    while list(Path("state/prober/spool").glob("*/*")) and time.monotonic() < deadline:
        subprocess.run(["prober-sidecar", "flush", "--collector", collector.url], check=False)
    assert (run.describe()["copied"].records, run.describe().gaps) == (len(many), 0)


@pytest.mark.parametrize("limit", ["PROBER_SPOOL_SIZE", "PROBER_FEED_BUFFER"])
def test_no_room_leaves_a_gap(limit: str, collector, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv(limit, "300KiB")
    frame = pd.DataFrame({"noise": [os.urandom(500).hex() for _ in range(40_000)]})
    collector.send_signal(signal.SIGSTOP)
    with prober.capture("faults", collector=collector.url) as run:
        assert copied(frame).equals(frame)
        prober.flush(3)
        collector.send_signal(signal.SIGCONT)
    assert run.describe().gaps > 0
