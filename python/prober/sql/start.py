"""The command of a SQL operator. It hands its work to `forks` if the run has that, and so imports little itself."""

import _socket
import json
import os
import struct

STARTED = b"+"


def main(arguments: list[str]) -> int:
    address = json.loads(os.environ["PROBER_SQL_LAYOUTS"])["forks"]
    if address and (status := _in_fork(address, arguments)) is not None:
        return status
    from . import run

    return run.main(arguments)


def _in_fork(address: str, arguments: list[str]) -> int | None:
    """Gives `None` if no fork has touched its streams."""
    link = _socket.socket(_socket.AF_UNIX)
    # Nothing is written to this pipe. It closes when this process ends, and that ends the fork.
    lifeline, _ = os.pipe()
    try:
        link.connect(address)
        link.sendmsg([b" "], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("4i", 0, 1, 2, lifeline))])
        link.sendall(json.dumps([os.getcwd(), dict(os.environ), arguments]).encode() + b"\n")
        if link.recv(1) != STARTED:
            return None
    except OSError:
        return None
    return (link.recv(1) or b"\x01")[0]
