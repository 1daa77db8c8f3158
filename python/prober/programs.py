"""Finding and starting Prober's programs."""

import os
import shutil
import socket
import subprocess
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from pathlib import Path

from prober.errors import Error


def find(program: str) -> str:
    """The one that was installed with this package, or else the one on PATH."""
    package = Path(__file__).resolve().parent
    # A prefix has lib/python3.N/site-packages beside bin, and `pip install --target` has bin beside the package.
    own = [package.parent / "bin", *(prefix / "bin" for prefix in package.parents[3:4]), sysconfig.get_path("scripts")]
    found = shutil.which(program, path=os.pathsep.join(map(str, own))) or shutil.which(program)
    if not found:
        raise Error(f"cannot find the program {program}: install the wheel prober-provenance, or put it on PATH")
    return found


def environment(added: Mapping[str, str]) -> dict[str, str]:
    """Queries and functions then run in this Python, which is known to have the package."""
    return {"PROBER_PYTHON": sys.executable, **os.environ, **added}


def start_detached(command: Sequence[str], variables: Mapping[str, str]) -> socket.socket:
    """Gives the other end of the program's stdin and stdout. It is to end when that is closed.

    It is no child of this process and has a session of its own, so `os.wait` does not see it and Ctrl-C does not end it.
    """
    ours, theirs = socket.socketpair()
    with theirs:
        theirs.setblocking(True)
        shell = ["/bin/sh", "-c", 'exec 3<&0; "$@" <&3 3<&- &', "sh", *command]
        try:
            end = theirs.fileno()
            subprocess.run(shell, stdin=end, stdout=end, env=variables, start_new_session=True, check=True)
        except BaseException:
            ours.close()
            raise
    return ours
