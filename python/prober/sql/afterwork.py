"""Lets an operator do more once it has succeeded, at no risk to its output or its status.

The work is done in a child, which reports its success before it goes on. The child is forked before DuckDB has any thread.
"""

import os
import select
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import NoReturn

# The rest is given up after so many seconds, and so many times what the work took. It has stricter limits of its own.
SECONDS = 20
TIMES_WORK = 5


def run(work: Callable[[], Callable[[], None]]) -> int:
    """Does the work, and then the rest, which the work gives. Gives the status of the work alone."""
    started, (reports, to_parent) = time.monotonic(), os.pipe()
    if (child := os.fork()) == 0:
        _as_child(work, to_parent)
    os.close(to_parent)
    passed_on = [signal.SIGHUP, signal.SIGINT, signal.SIGTERM]
    for number in passed_on:
        signal.signal(number, lambda number, _: os.kill(child, number))
    if has_succeeded := os.read(reports, 1):
        select.select([reports], [], [], SECONDS + TIMES_WORK * (time.monotonic() - started))
        os.kill(child, signal.SIGKILL)
    for number in passed_on:
        signal.signal(number, signal.SIG_DFL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return 0 if has_succeeded else status if status > 0 else 128 - status


def _as_child(work: Callable[[], Callable[[], None]], to_parent: int) -> NoReturn:
    try:
        rest = work()
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, sys.stdout.fileno())
        if "debug" not in os.environ.get("PROBER_LOG", ""):
            os.dup2(nowhere, sys.stderr.fileno())
        os.write(to_parent, b".")
        rest()
    except SystemExit as ending:
        print(ending.code, file=sys.stderr)
    except BaseException:  # noqa: BLE001
        traceback.print_exc()
    finally:
        os._exit(1)
