"""The capture of one call. Its methods do not raise: what cannot be captured becomes a gap."""

import json
import math
import os
import re
import threading
import time
import traceback
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from prober import values
from prober.function import link, shapes, tables
from prober.function.definition import Definition
from prober.function.destination import Destination
from prober.function.specs import Statements

# Records are sent once there are this many bytes of them, or with the first that comes this long after the last were.
BATCH_BYTES = 64 << 10
BATCH_SECONDS = 0.1
MOST_ARGUMENT_PARTS, MOST_ARGUMENT_BYTES = 1000, 16 << 10
# The status of a program whose reader has left.
STOPPED = 141

_CREDENTIAL = r"passw|pwd|passphrase|secret|token|credential|auth(?!or\b)|cookie|(api|access|private|account)_?key|dsn"
_names_credential = re.compile(_CREDENTIAL, re.IGNORECASE).search
_holds_credential = re.compile(rf'({_CREDENTIAL})\w*"?\s*[:=]|://[^/"]*@|bearer '.encode(), re.IGNORECASE).search


@dataclass
class Port:
    """An input or an output."""

    dataset: str
    # As `shapes.kind_of` its first item.
    kind: str | None = None
    has_positions: bool = False
    count: int = 0
    unsent: list[bytes] = field(default_factory=list)
    # The captures that it is part of, each with its number there.
    places: list[tuple[link.Connection, int]] = field(default_factory=list)

    def meet(self, item: Any) -> None:
        if self.kind is None:
            self.kind, self.has_positions = shapes.kind_of(item), tables.has_positions(item)


class Call:
    def __init__(self, definition: Definition, destination: Destination, arguments: Mapping[str, Any]) -> None:
        self._definition, self._number, self._process = definition, link.next_number(), os.getpid()
        datasets = definition.inputs_of(arguments)
        self.inputs = {parameter: Port(dataset) for parameter, dataset in datasets.items()}
        self.outputs = [Port(dataset) for dataset in definition.datasets]
        self.containers = {parameter: shapes.container_of(arguments.get(parameter)) for parameter in datasets}
        self.statements = Statements(definition.name, list(datasets.values()))
        self._links = [destination.link_for(definition, it.dataset, datasets.values()) for it in self.outputs]
        self._others = _describe({k: v for k, v in arguments.items() if k not in datasets}, definition, destination)
        try:
            self._partition = definition.partition()
        except Exception as error:  # noqa: BLE001
            self._partition = ""
            link.warn(definition.name, "is captured with no partition key", repr(error))
        self._lock, self._has_begun, self._has_ended = threading.RLock(), False, False
        self._unsent_specs: list[bytes] = []
        self._unsent_bytes, self._due = 0, 0.0

    def read_inputs(self, arguments: Mapping[str, Any]) -> None:
        """Those that are not lazy, before the function can change them."""
        eager = {it: arguments.get(it) for it, container in self.containers.items() if not shapes.is_lazy(container)}
        for parameter, value in eager.items():
            with suppress(Exception):
                self.inputs[parameter].meet(next(iter(shapes.items_of(value))))
        for parameter, value in eager.items():
            if self.containers[parameter] or value is None:
                self.add(self.inputs[parameter], value)
            else:
                self.lose(self.inputs[parameter], f"a {type(value).__name__} is no DataFrame, list or iterator")

    def read_result(self, result: Any) -> None:
        try:
            parts = shapes.divide(result, self._definition.outputs) if self._definition.outputs else [result]
        except Exception as error:  # noqa: BLE001
            parts = []
            for port in self.outputs:
                self.lose(port, error)
        for port, part in zip(self.outputs, parts, strict=False):
            if shapes.is_lazy(shapes.container_of(part)):
                self.lose(port, "one of several outputs cannot be an iterator: return a list")
            else:
                self.add(port, part)

    def add(self, port: Port, whole: Any) -> None:
        """Takes a table or a collection."""
        try:
            self.add_items(port, list(shapes.items_of(whole)), whole)
        except Exception as error:  # noqa: BLE001
            self.lose(port, error)

    def add_items(self, port: Port, items: Iterable[Any], whole: object = None) -> None:
        if self._is_over():
            return
        with self._lock:
            first = port.count + 1
            for item in items:
                self._add(port, item)
            if self.statements.pending and port is self.outputs[0] and len(self.outputs) == 1:
                try:
                    self._unsent_specs.append(self.statements.settle(first, port.count + 1 - first, whole))
                except Exception as error:  # noqa: BLE001
                    link.warn(port.dataset, "has specifications that are left out", error)
            if time.monotonic() >= self._due:
                self._send_unsent()

    def _add(self, port: Port, item: Any) -> None:
        count = 1
        try:
            is_table = tables.kind_of(item) is not None
            count = len(item) if is_table else 1
            port.meet(item)
            if is_table != (port.kind != shapes.RECORD):
                raise values.Unwritable("it has both tables and single records")
            if is_table:
                for rows, parquet in tables.parquet_pieces(item, port.has_positions, _secret(self._definition)):
                    self._send(port, "table", parquet, rows)
                    port.count, count = port.count + rows, count - rows
            else:
                port.unsent.append(values.encode(item))
                self._unsent_bytes += len(port.unsent[-1]) + 1
                if self._unsent_bytes >= BATCH_BYTES:
                    self._send_unsent()
            port.count += count
        except Exception as error:  # noqa: BLE001
            self.lose(port, error, count)

    def lose(self, port: Port, cause: object, count: int = 1) -> None:
        if self._is_over():
            return
        link.warn(self._definition.name, f"has a gap in {port.dataset}", cause)
        with self._lock, suppress(Exception):
            port.count += count
            self._send(port, "gap", b"", count)

    def end(self, error: BaseException | None) -> None:
        """With GeneratorExit, its caller wanted no more."""
        if self._is_over():
            return
        with self._lock, suppress(Exception):
            self._has_ended = True
            self._send_unsent()
            status = 0 if error is None else STOPPED if isinstance(error, GeneratorExit) else 1
            said = describe_failure(error).encode(errors="replace") if error and status == 1 else b""
            for port, sidecar in zip(self.outputs, self._links, strict=True):
                for connection, _ in port.places:
                    connection.send(self._number, "end", said, status=status)
                    if not connection.is_open:
                        sidecar.connection()  # A new one tells the collector of the gap.

    def _is_over(self) -> bool:
        return self._has_ended or self._process != os.getpid()

    def _send(self, port: Port, event: str, body: bytes | memoryview, count: int) -> None:
        self._send_unsent()
        for connection, number in port.places:
            connection.send(self._number, event, body, port=number, count=count)

    def _send_unsent(self) -> None:
        """Inputs go first, since the sidecar takes an output to come from no input that it has not yet seen."""
        if not self._has_begun:
            self._begin()
        self._unsent_bytes, self._due = 0, math.inf
        for port in [*self.inputs.values(), *self.outputs]:
            lines, port.unsent = port.unsent, []
            for connection, number in port.places if lines else ():
                connection.send(self._number, "lines", b"\n".join(lines) + b"\n", port=number, count=len(lines))
        specs, self._unsent_specs = b"".join(self._unsent_specs), []
        for connection, _ in self.outputs[0].places if specs else ():
            connection.send(self._number, "specs", specs)
        self._due = time.monotonic() + BATCH_SECONDS

    def _begin(self) -> None:
        """It waits for the first item, which tells what an iterator holds."""
        self._has_begun = True
        inputs = [
            {"parameter": name, "dataset": it.dataset, "container": self.containers[name]}
            | {"kind": it.kind, "has_positions": it.has_positions}
            for name, it in self.inputs.items()
        ]
        for output, sidecar in zip(self.outputs, self._links, strict=True):
            if connection := sidecar.connection():
                for number, port in enumerate([output, *self.inputs.values()]):
                    port.places.append((connection, number))
                envelope = json.dumps({"inputs": inputs, **self._others}).encode()
                connection.send(self._number, "begin", envelope, partition=self._partition)


def _secret(definition: Definition) -> list[str]:
    fields = [*definition.redact, *os.environ.get("PROBER_REDACT", "").split(",")]
    return [name for field in fields for name in (field.strip(), field.strip().partition(".")[0]) if name]


def _describe(arguments: Mapping[str, Any], definition: Definition, destination: Destination) -> dict[str, Any]:
    """The arguments that are no inputs: small plain values as they are, and for each other a name or nothing."""
    stored, held, secret = {}, {}, _secret(definition)
    for name, value in arguments.items():
        with suppress(Exception):
            record = values.encode(value, MOST_ARGUMENT_PARTS)
            # A `defaultdict`, for one, would come back as a dict.
            values.Flattener(is_exact=True).flatten(value)
            is_redacted = any(name == field or json.dumps(field).encode() in record for field in secret)
            is_secret = is_redacted or _names_credential(name) or _holds_credential(record)
            if len(record) <= MOST_ARGUMENT_BYTES and not is_secret:
                stored[name] = record.decode()
        if name not in stored:
            held[name] = destination.hold(value)
    return {"stored": stored, "held": held}


def describe_failure(error: BaseException) -> str:
    """A traceback that reads the same in the live process and in a worker."""
    own = os.path.dirname(__file__)
    frames = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    places = [
        f'  File "{os.path.basename(code.co_filename)}", line {line}, in {code.co_name}\n'
        for code, line in frames
        if os.path.dirname(code.co_filename) != own
    ]
    last = traceback.format_exception_only(type(error), error)
    return "".join(["Traceback (most recent call last):\n", *places, *last])[-(16 << 10) :]
