"""The sidecars of this process, and what is sent to them. sidecar/src/feed/wire.rs is the other end.

- Nothing is queued here and no thread is started, so what was sent outlives even a process that is killed.
- A sidecar reads as fast as it is written to. One that does not is given up for good, and another is started.
- A fork forgets its parent's sidecars, and starts its own.
"""

import atexit
import collections
import itertools
import json
import logging
import os
import select
import socket
import threading
import time
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from prober import programs

# How long a sidecar may read nothing before it is taken for dead. It takes milliseconds to start.
PATIENCE = 5.0
LONGEST_PAUSE = 60.0
# A little over the sidecar's own wait for a collector. It goes on by itself after this.
WAIT_AT_EXIT = 15.0

_numbers = itertools.count(1)
_warned: set[tuple[str, str]] = set()


def warn(operator: str, trouble: str, cause: object) -> None:
    """Once for each kind of trouble."""
    if (operator, trouble) not in _warned:
        _warned.add((operator, trouble))
        logging.getLogger("prober").warning("prober: %s %s: %s", operator, trouble, cause)


def next_number() -> int:
    return next(_numbers)


class Connection:
    """One sidecar process."""

    def __init__(self, operator: str, command: Sequence[str], variables: Mapping[str, str]) -> None:
        self.operator, self.since, self.is_open = operator, time.monotonic(), True
        self._socket = programs.start_detached(command, variables)
        self._socket.settimeout(PATIENCE)
        self._sending, self._is_sending = threading.RLock(), False
        self._outbox: collections.deque[bytes | memoryview] = collections.deque()
        self._receiving, self._received = threading.Lock(), b""

    def send(self, call: int, event: str, body: bytes | memoryview = b"", **fields: Any) -> None:
        if not self.is_open:
            return
        head = json.dumps({"call": call, "event": event, "bytes": len(body), **fields}).encode() + b"\n"
        with self._sending:
            self._outbox.extend((head, body))
            # A finaliser or a signal handler may send in the middle of a message, and must not cut into it.
            while self._outbox and not self._is_sending:
                self._is_sending = True
                try:
                    self._write(memoryview(self._outbox.popleft()))
                except BaseException as error:
                    self.close()
                    if not isinstance(error, OSError):
                        raise
                    warn(self.operator, "has lost its sidecar, so some records are a gap", error)
                finally:
                    self._is_sending = False

    def _write(self, rest: memoryview) -> None:
        while rest:
            rest = rest[self._socket.send(rest, socket.MSG_NOSIGNAL) :]

    def receive(self, deadline: float, start: str = "") -> str | None:
        """The next reply that begins with `start`. None if the sidecar has ended, or time is up."""
        while self.is_open:
            line, end, rest = self._received.partition(b"\n")
            if end:
                self._received = rest
                if line.startswith(start.encode()):
                    return line.decode(errors="replace")
                continue
            if time.monotonic() >= deadline:
                return None
            try:
                readable = select.poll()
                readable.register(self._socket, select.POLLIN)
                if not readable.poll(100):
                    continue
                more = self._socket.recv(4096)
            except (OSError, ValueError):
                more = b""
            self._received += more
            if not more:
                self.close()
        return None

    def flush(self, deadline: float) -> bool:
        with self._receiving:
            number = next_number()
            self.send(number, "flush")
            return self.receive(deadline, f"{number} ") == f"{number} delivered"

    def close(self) -> None:
        self.is_open = False
        self._outbox.clear()
        self._socket.close()


class Link:
    """One operator's sidecar, which is replaced if it dies."""

    def __init__(self, operator: str, arguments: Sequence[str], variables: Mapping[str, str]) -> None:
        self._operator, self._arguments, self._variables = operator, arguments, variables
        self._lock = threading.RLock()
        self._connection: Connection | None = None
        self._pause, self._next_start = 0.0, 0.0
        # The collector has not been told of calls that were lost.
        self._owes_gap = False

    def connection(self) -> Connection | None:
        """For a call. With None, it is lost."""
        with self._lock:
            now, last = time.monotonic(), self._connection
            if last and last.is_open:
                return last
            if last:
                self._connection, self._owes_gap = None, True
                self._pause = 0 if now - last.since > LONGEST_PAUSE else self._pause
            if now >= self._next_start:
                self._next_start, self._pause = now + self._pause, min(2 * self._pause + 1, LONGEST_PAUSE)
                try:
                    command = [programs.find("prober-sidecar"), *self._arguments]
                    self._connection = Connection(self._operator, command, self._variables)
                except Exception as error:  # noqa: BLE001
                    warn(self._operator, "is not captured", error)
            if self._connection and self._owes_gap:
                self._connection.send(0, "missed")
            self._owes_gap = self._connection is None
            return self._connection

    def flush(self, deadline: float) -> bool:
        connection = self._connection
        is_delivered = connection is not None and connection.flush(deadline)
        if connection is None or not connection.is_open:
            self._next_start = 0
            if connection := self.connection():
                connection.flush(deadline)
        return is_delivered

    def close(self) -> None:
        if self._connection:
            self._connection.close()


# By where they capture to, and their arguments.
links: dict[tuple[Hashable, tuple[str, ...]], Link] = {}


def flush(timeout: float = 60) -> bool:
    """Waits until the collector has every call that has ended in this process, and tells whether it does."""
    deadline = time.monotonic() + timeout
    return False not in [link.flush(deadline) for link in list(links.values())]


def close(destination: Hashable) -> None:
    deadline = time.monotonic() + WAIT_AT_EXIT
    for key in [key for key in list(links) if key[0] == destination]:
        # One that is still at work is kept, so that a later flush waits for it.
        if (link := links.get(key)) and (link.flush(deadline) or time.monotonic() < deadline):
            links.pop(key, link).close()


def _forget() -> None:
    for link in links.values():
        link.close()
    links.clear()


os.register_at_fork(after_in_child=_forget)
atexit.register(flush, WAIT_AT_EXIT)
