"""The side of the resident protocol that Prober's own workers speak. docs/warm-replays.md describes it."""

import os
import signal
import sys
import traceback
from collections.abc import Callable
from typing import NoReturn


def serve(work: Callable[[], int]) -> int:
    """Does `work`, which gives an exit status: once, or in a fork for each replay if the sidecar asks for a resident.

    Whatever the replays share must have been done before, without touching stdin or an input.
    """
    requests = os.environ.pop("PROBER_RESIDENT", "")
    if not requests:
        return work()
    sys.stdout.flush()
    sys.stderr.flush()
    # The sidecar sees each replay's status itself, so nothing here has to wait for one.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with open(requests, "rb", buffering=0) as lines:
        for line in lines:
            folder, _, traceparent = os.fsdecode(line.rstrip(b"\n")).partition(" ")
            if os.fork() == 0:
                lines.close()
                _replay(work, folder, traceparent)
    return 0


def _replay(work: Callable[[], int], folder: str, traceparent: str) -> NoReturn:
    status = 1
    try:
        for number, name in enumerate(["stdin", "stdout", "stderr"]):
            opened = os.open(os.path.join(folder, name), os.O_WRONLY if number else os.O_RDONLY)
            os.dup2(opened, number)
            os.close(opened)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        if traceparent:
            os.environ["TRACEPARENT"] = traceparent
        status = work()
    except SystemExit as ending:
        if isinstance(ending.code, int | None):
            status = ending.code or 0
        else:
            print(ending.code, file=sys.stderr)
    except BaseException:  # noqa: BLE001
        traceback.print_exc()
    finally:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(status)
