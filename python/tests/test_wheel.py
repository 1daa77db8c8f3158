"""The wheel, installed as a user would install it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

STEPS = """
import datetime, prober

@prober.operator
def years(days):
    return [day.year for day in days]

def ask():
    with prober.capture("days") as run:
        years([datetime.date(2023, 1, 1), datetime.date(2024, 1, 1)])
    print(*run.why("years:2").sets[0])
"""


def python_of(version: str) -> str | None:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [*map(str, pyenv.glob(f"versions/{version}.*/bin/python")), shutil.which(f"python{version}")]
    works = (c for c in candidates if c and subprocess.run([c, "-V"], check=False, capture_output=True).returncode == 0)
    return next(works, None)


@pytest.mark.parametrize("version", ["3.10", "3.11", "3.12", "3.13"])
def test_a_fresh_environment_with_no_rust_answers_a_question(version: str, folder: Path) -> None:
    python = python_of(version) or pytest.skip(f"this machine has no Python {version}")
    subprocess.run([python, "-m", "venv", "--without-pip", "venv"], check=True)
    pip = [sys.executable, "-m", "pip", "--python", "venv/bin/python"]
    subprocess.run([*pip, "install", "--quiet", "--no-index", os.environ["WHEEL"]], check=True)
    Path("app.log").write_text("INFO up\nERROR disk\n")
    Path("steps.py").write_text(STEPS)
    script = """
        prober-collector --version && prober-sidecar --version && python -c 'import steps; steps.ask()' &&
        prober init 'grep ERROR app.log' && prober run && prober why grep:1 --json
    """
    said = subprocess.check_output(["sh", "-c", script], env={"PATH": f"{folder}/venv/bin:/usr/bin:/bin"}, text=True)
    assert "days:2" in said.splitlines() and '"sets":[[{"dataset":"app","position":2,' in said


def test_importing_loads_no_dataframe_library() -> None:
    loaded = subprocess.check_output([sys.executable, "-c", "import prober, sys; print(*sys.modules)"], text=True)
    assert not {"numpy", "pandas", "polars", "pyarrow", "duckdb"} & set(loaded.split())


def test_code_generated_from_the_protos_is_still_found() -> None:
    Path("generated/prober/v1").mkdir(parents=True)
    Path("generated/prober/v1/record_pb2.py").touch()
    subprocess.run([sys.executable, "-c", "import prober.v1.record_pb2"], env={"PYTHONPATH": "generated"}, check=True)


def test_the_first_example_of_the_manual_runs() -> None:
    manual = Path(os.environ["CHECKOUT"], "docs/python.md").read_text()
    subprocess.run([sys.executable, "-c", manual.split("```python\n")[1].split("```")[0]], check=True)
