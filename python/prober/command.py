"""Running the `prober` program, which asks the questions and serves a pipeline file's replays."""

import datetime
import os
import subprocess
import sys
import tempfile
from collections.abc import Generator, Iterable, Mapping
from typing import Any

from prober import programs
from prober.errors import Error, UsageError


def flags(options: Mapping[str, Any]) -> list[str]:
    """With `=`, so that no value can pass for a flag."""
    words = []
    for name, value in options.items():
        flag = f"-{name}" if len(name) == 1 else "--" + name.rstrip("_").replace("_", "-")
        if value is True:
            words.append(flag)
        elif isinstance(value, datetime.timedelta):
            words.append(f"{flag}={value.total_seconds()}")
        elif isinstance(value, list | tuple):
            words += [f"{flag}={item}" for item in value]
        elif value is not None and value is not False:
            words.append(f"{flag}={os.fspath(value) if isinstance(value, os.PathLike) else value}")
    return words


def lines(arguments: Iterable[str], variables: Mapping[str, str], without: str | None) -> Generator[bytes, None, None]:
    """What it prints, as it prints it. Closing this, or Ctrl-C, ends it and its replays."""
    command, environment = [programs.find("prober"), *arguments], programs.environment({**variables, "NO_COLOR": "1"})
    environment.pop(without or "", None)
    with tempfile.TemporaryFile() as errors:
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors, env=environment
            )
        except (OSError, ValueError) as error:
            raise Error(f"cannot start {command[0]}: {error}") from None
        with process:
            try:
                yield from process.stdout or ()
            except BaseException:
                process.terminate()
                raise
        errors.seek(0)
        said = errors.read().decode(errors="replace")
    if process.returncode:
        message = said.strip().removeprefix("error: ") or f"prober ended with status {process.returncode}"
        raise UsageError(message) if process.returncode == 2 else Error(message)
    sys.stderr.write(said)
