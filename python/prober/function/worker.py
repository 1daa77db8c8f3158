"""What the two workers share: `run` for a pipeline file's functions, and `replay` for decorated ones."""

import functools
import importlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from prober import resident
from prober.function import destination


def beside_specs(name: str) -> Path:
    """A file in the folder that the sidecar made for this execution."""
    return Path(os.environ.get("PROBER_SPEC", os.devnull)).with_name(name)


def input_file(dataset: str) -> str:
    return os.environ.get("PROBER_IN_" + dataset.upper().translate(str.maketrans("-.:", "___")), "/dev/stdin")


def look_up(module: str, name: str) -> Any:
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


@contextmanager
def own_stdout() -> Iterator[BinaryIO]:
    """Gives stdout, and sends what the user's code prints meanwhile to stderr, where it cannot pass for records."""
    sys.stdout.flush()
    with open(os.dup(1), "wb") as records:
        os.dup2(2, 1)
        try:
            yield records
        finally:
            sys.stdout.flush()
            os.dup2(records.fileno(), 1)


def serve(prepare: Callable[[], Callable[[BinaryIO], int]]) -> int:
    """`prepare` does what all replays share, and gives what each does with its stdout."""

    def execute() -> int:
        with own_stdout() as stdout:
            return work(stdout)

    destination.chosen.append(None)
    try:
        with own_stdout():
            work = prepare()
        return resident.serve(execute)
    except ModuleNotFoundError as error:
        if error.name != "pyarrow":
            raise
        sys.exit(f"{sys.executable} needs pyarrow to read and write tables: install 'prober-provenance[functions]'")
