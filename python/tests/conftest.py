"""Each test runs in an empty folder, with none of the caller's settings."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest
from servers import Collector


@pytest.fixture(autouse=True)
def folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Path:
    for name in [name for name in os.environ if name.startswith(("PROBER_", "OTEL_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def collector(folder: Path) -> Iterator[Collector]:
    with Collector(folder) as started:
        yield started
