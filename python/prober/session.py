"""Capturing this process's decorated functions, and serving their replays."""

import json
import logging
import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any

from prober import programs
from prober.client import Access, Client, FileName, access_variables
from prober.errors import Error, UsageError
from prober.function import link, serving
from prober.function.definition import Definition, by_name, check_name
from prober.function.destination import Destination, chosen, name_by_time

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

REPLAYING = ("why", "why-not", "trace", "profile", "index", "export")


def _connect(pipeline: str, collector: str | None, folder: FileName, access: Access) -> Destination:
    """To a collector, or else to the store in `folder`, which stays open while the result is in use."""
    variables = {"PROBER_PIPELINE": pipeline, **access_variables(access)}
    destination = Destination(variables, remembers=True)
    if collector := collector or os.environ.get("PROBER_COLLECTOR"):
        variables["PROBER_COLLECTOR"] = collector
        return destination
    command = [programs.find("prober"), "embedded-lease", os.path.abspath(folder)]
    lease = programs.start_detached(command, os.environ)
    # At exit it must outlast the last flush, so it is left for the system to close.
    weakref.finalize(destination, lease.close).atexit = False
    with lease.makefile("rb") as lines:
        address = json.loads(lines.readline() or "null")
    if not address:
        raise Error(f"cannot open the store in {os.path.abspath(folder)}/.prober: the cause is on stderr")
    variables.update(PROBER_COLLECTOR=address["grpc_url"], PROBER_TOKEN=address["token"])
    return destination


class Capture(Client):
    """One run of this process's decorated functions. It is a client for that run, which serves its own replays."""

    def __init__(self, destination: Destination) -> None:
        self._destination, self._variables = destination, dict(destination.variables)

    @property
    def variables(self) -> dict[str, str]:
        """The environment variables with which another process captures into this run."""
        return dict(self._destination.variables)

    def stop(self) -> None:
        """Captures no more calls, and waits a little for the collector. Questions can still be asked."""
        with suppress(ValueError):
            chosen.remove(self._destination)
        link.close(self._destination)

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *ending: object) -> None:
        self.stop()

    def _prepared(self, verb: str) -> AbstractContextManager[object]:
        link.flush()
        if verb not in REPLAYING:
            return nullcontext()
        operators: list[Any] = [(definition, {}) for definition in self._definitions()]
        return serving.serving(operators, self._destination, logging.getLogger("prober").warning)

    def _definitions(self) -> list[Definition]:
        """Those that this process called, and those of its own that only others did, such as a pool's workers."""
        called = list(self._destination.definitions.values())
        served = {dataset for it in called for dataset in it.datasets}
        others = [it for it in list(by_name.values()) if served.isdisjoint(it.datasets)]
        written: set[str] = set()
        # The question itself says best what is wrong with the run.
        with suppress(Error):
            written = {it.dataset for it in self.describe().datasets if not it.source} if others else written
        return called + [it for it in others if written.intersection(it.datasets)]


def capture(
    pipeline: str,
    *,
    run: str | None = None,
    collector: str | None = None,
    folder: FileName = ".",
    **access: "Unpack[Access]",
) -> Capture:
    """Captures the calls of decorated functions as one run, until `stop` or the end of a `with` block.

    Records go to `collector` or PROBER_COLLECTOR, and otherwise to the store `.prober` in `folder`.
    """
    if "PROBER_REPLAY" in os.environ or None in chosen:
        raise UsageError('a worker cannot capture: put `prober.capture` under `if __name__ == "__main__":`')
    run = run or os.environ.get("PROBER_RUN") or name_by_time()
    for name in (pipeline, run):
        check_name(name)
    destination = _connect(pipeline, collector, folder, access)
    destination.variables["PROBER_RUN"] = run
    chosen.append(destination)
    return Capture(destination)


@contextmanager
def serve(
    *functions: Callable[..., Any],
    pipeline: str | None = None,
    collector: str | None = None,
    folder: FileName = ".",
    **access: "Unpack[Access]",
) -> Iterator[None]:
    """Serves the replays of decorated functions to whoever asks, for the length of a `with` block.

    A bound method or a `functools.partial` supplies the arguments that were not stored with a call.
    """
    if not (pipeline := pipeline or os.environ.get("PROBER_PIPELINE")):
        raise UsageError("say which pipeline: give `pipeline`, or set PROBER_PIPELINE")
    operators = [serving.definition_of(function) for function in functions]
    with serving.serving(operators, _connect(pipeline, collector, folder, access), _refuse):
        yield


def _refuse(cause: str) -> None:
    raise Error(cause)
