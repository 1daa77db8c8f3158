"""The worker that makes a call of a decorated function again, on subsets of its inputs.

The process that serves the function says which it is. The collector only says what the call's arguments were.
"""

import functools
import importlib
import inspect
import json
import os
import pickle
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from prober import values
from prober.function import shapes, tables, worker
from prober.function.call import describe_failure
from prober.function.definition import code_digest, defined
from prober.function.serving import Served

# A class that nothing refers to is collected.
_loaded_classes: list[type | None] = []


def main(arguments: list[str]) -> int:
    return worker.serve(prepare)


def prepare() -> Callable[[BinaryIO], int]:
    served: Served = pickle.loads(Path(os.environ["PROBER_SERVED"]).read_bytes())
    sys.path[:] = served.path
    envelope = json.loads(worker.beside_specs("envelope").read_text() or "null")
    if not envelope:
        sys.exit("this call was not captured, so it cannot be replayed")
    function = load_function(served)
    for kind in served.classes:
        with suppress(Exception):
            _loaded_classes.append(pickle.loads(kind) if isinstance(kind, bytes) else None)
    arguments = {name: held_argument(served, name, token) for name, token in envelope["held"].items()}
    arguments |= {name: values.decode(record.encode()) for name, record in envelope["stored"].items()}
    tables.preload([described["kind"] for described in envelope["inputs"]])
    return functools.partial(replay, served, function, arguments, envelope["inputs"])


def load_function(served: Served) -> Any:
    if isinstance(served.function, bytes):
        return pickle.loads(served.function)
    importlib.import_module(served.function[0])
    found = defined.get(served.function)
    function = found[0].function if found else worker.look_up(*served.function)
    if (found[0].code if found else code_digest(function)) != served.code:
        sys.exit(f"the module {served.function[0]} has changed since it was imported: import it anew, and run it again")
    return function


def held_argument(served: Served, name: str, token: str) -> Any:
    pickled = served.supplied.get(name) or served.held.get(token)
    if isinstance(pickled, bytes):
        return pickle.loads(pickled)
    example = "INSTANCE.METHOD" if name in ("self", "cls") else f"functools.partial(FUNCTION, {name}=...)"
    sys.exit(f"its argument `{name}` {pickled or f'was not stored: give it with prober.serve({example})'}")


def read_input(described: Mapping[str, Any], kinds: list[str]) -> Any:
    subset, kind = Path(worker.input_file(described["dataset"])).read_bytes(), described["kind"]
    if not described["container"]:
        sys.exit(f"its input {described['dataset']} was not captured")
    if not subset.startswith(b"PAR1"):
        items = [values.decode(line) for line in subset.split(b"\n")[:-1]]
    elif kind == shapes.RECORD:
        items = tables.rows_of(tables.read_arrow(subset))
    else:
        # An iterator that had not been read when the capture began is taken to be like the other inputs.
        usual = "pandas.DataFrame" if "pandas" in sys.modules else "pyarrow.RecordBatch"
        kind = kind or next((it for it in kinds if it in tables.KINDS), usual)
        items = [tables.from_parquet(subset, kind, described["has_positions"] or not described["kind"])]
    return shapes.contain(items, described["container"])


def replay(
    served: Served, function: Any, others: dict[str, Any], inputs: list[dict[str, Any]], stdout: BinaryIO
) -> int:
    kinds = [described["kind"] for described in inputs]
    arguments = others | {described["parameter"]: read_input(described, kinds) for described in inputs}
    bound = inspect.BoundArguments(inspect.signature(function), arguments)
    try:
        result = function(*bound.args, **bound.kwargs)
        if served.outputs:
            result = shapes.divide(result, served.outputs)[served.outputs.index(served.dataset)]
        found = []
        for item in shapes.items_of(result):
            if shapes.kind_of(item) != shapes.RECORD:
                found.append(item.copy() if shapes.kind_of(item).startswith("pandas") else item)
                continue
            # It was a gap in the run too.
            with suppress(values.Unwritable):
                stdout.write(values.encode(item) + b"\n")
    except Exception as error:  # noqa: BLE001
        sys.stderr.write(describe_failure(error))
        return 1
    if found:
        # With positions, so that these rows and captured ones that have them fit one schema.
        stdout.write(tables.to_parquet([it for it in found if len(it)] or found[:1], keeps_positions=True))
    return 0
