"""Offering decorated functions to the collector for replays. They run in workers, and never in this process."""

import functools
import hashlib
import inspect
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prober import programs, values
from prober.errors import Error, UsageError
from prober.function.decorator import ATTRIBUTE
from prober.function.definition import Definition, address_of
from prober.function.destination import Destination
from prober.function.link import Connection

ATTACH_SECONDS = 60


@dataclass
class Served:
    """What a worker is told, in a file that only this user can read."""

    path: list[str]
    # Where it can be imported from, or else its pickle.
    function: tuple[str, str] | bytes
    code: str
    dataset: str
    outputs: list[str]
    # Pickled arguments, by parameter and by `Destination.hold`. A string says why one could not be pickled.
    supplied: dict[str, bytes | str]
    held: dict[str, bytes | str]
    # As `values.classes_met`, pickled.
    classes: list[bytes | str]


def pickled(value: Any) -> bytes | str:
    try:
        import cloudpickle
    except ImportError:
        try:
            found = pickle.dumps(value)
            if b"__main__" not in found:
                return found
        except Exception:  # noqa: BLE001, S110
            pass
        return "can reach a worker only with cloudpickle: install 'prober-provenance[functions]'"
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:  # noqa: BLE001
        return f"cannot be pickled for a worker ({error}): have the function open or load that itself"


def definition_of(function: Any) -> tuple[Definition, dict[str, Any]]:
    """Also the arguments that a `functools.partial` or a bound method supplies."""
    args: tuple[Any, ...] = ()
    keywords: dict[str, Any] = {}
    if isinstance(function, functools.partial):
        function, args, keywords = function.func, function.args, function.keywords
    if inspect.ismethod(function):
        function, args = function.__func__, (function.__self__, *args)
    definition = getattr(function, ATTRIBUTE, None)
    if not isinstance(definition, Definition):
        raise UsageError(f"{function!r} is no operator: decorate it with @prober.operator")
    return definition, dict(definition.signature.bind_partial(*args, **keywords).arguments)


@contextmanager
def serving(
    operators: Iterable[tuple[Definition, Mapping[str, Any]]],
    destination: Destination,
    on_unserved: Callable[[str], None],
) -> Iterator[None]:
    """Begins once the collector has accepted them all."""
    held = {token: pickled(value) for token, value in list(destination.held.values())}
    classes = [pickled(kind) for kind in sorted(values.classes_met, key=repr)]
    path = [os.path.abspath(folder) for folder in sys.path]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="prober-")))
        connections: list[Connection] = []
        for definition, arguments in operators:
            if not definition.keys.get("replay", True):
                continue
            function = address_of(definition.function) or pickled(definition.function)
            if isinstance(function, str):
                on_unserved(f"{definition.name} is in no module that can be imported, and {function}")
                continue
            supplied = {name: pickled(value) for name, value in arguments.items()}
            for dataset in definition.datasets:
                served = Served(path, function, definition.code, dataset, definition.outputs, supplied, held, classes)
                connection = _start(definition, served, folder / str(len(connections)), destination)
                connections.append(stack.enter_context(closing(connection)))
        deadline = time.monotonic() + ATTACH_SECONDS
        for connection in connections:
            if (reply := connection.receive(deadline)) != "serving":
                cause = reply or ("the collector does not answer" if connection.is_open else "its sidecar has ended")
                raise Error(f"cannot serve replays of {connection.operator}: {cause}")
        yield


def _start(definition: Definition, served: Served, file: Path, destination: Destination) -> Connection:
    file.write_bytes(state := pickle.dumps(served))
    variables = {**destination.environment(), "PROBER_PYTHON": sys.executable, "PROBER_SERVED": str(file)}
    if isinstance(served.function, bytes) or served.supplied or served.held:
        # Objects may have changed since the call. In another environment, the collector checks a replica against
        # the capture, and remembers its replays apart.
        variables["SERVED_TO_PROBER"] = hashlib.sha256(state).hexdigest()
    # It captures nothing, so any run will do.
    command = [programs.find("prober-sidecar"), *definition.flags(served.dataset), "--replay", "--run=none"]
    return Connection(served.dataset, [*command, "--replay-cache=256MiB"], variables)
