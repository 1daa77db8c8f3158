"""Imports DuckDB once for a run of many queries, and forks for each. That import takes longer than most queries do.

- Its stdin is a listening socket, on which `start` passes its own streams, folder and environment.
- A fork, with whatever it has started, ends when that `start` does. So timeouts and Ctrl-C work as for any command.
- It ends when nothing reads its stdout any more.
"""

import fcntl
import importlib
import json
import os
import select
import signal
import socket
import sys
from typing import NoReturn

import duckdb

from . import run
from .start import STARTED


def main(arguments: list[str]) -> int:
    """The arguments name more modules that the queries will need."""
    for name in arguments:
        importlib.import_module(name)
    # The first connection costs twice as much as a later one.
    duckdb.connect(config={"threads": 1, "async_threads": 0}).close()
    listener, waiting = socket.socket(fileno=os.dup(0)), select.poll()
    waiting.register(listener, select.POLLIN)
    waiting.register(sys.stdout, select.POLLERR)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdout.fileno() not in dict(waiting.poll()):
        with listener.accept()[0] as link:
            if os.fork() == 0:
                listener.close()
                _serve(link)
    return 0


def _serve(link: socket.socket) -> NoReturn:
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        os.setpgid(0, 0)
        *streams, lifeline = socket.recv_fds(link, 1, 4)[1]
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        folder, variables, arguments = json.loads(link.makefile("rb").readline())
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(variables)
        # When the pipe's other end closes, SIGIO ends this whole group.
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
        link.sendall(STARTED)
        link.sendall(bytes([run.main(arguments)]))
    finally:
        os._exit(0)
