"""Serves the replays of decorated functions until Ctrl-C. The other PROBER_* variables apply as they do to a sidecar."""

import argparse
import importlib
import os
import signal
import sys
from contextlib import suppress
from typing import Any

from prober.errors import Error, UsageError
from prober.function import destination, worker
from prober.function.decorator import ATTRIBUTE
from prober.session import serve


def functions_in(reference: str) -> list[Any]:
    module, _, name = reference.partition(":")
    if module.endswith(".py"):
        folder, module = os.path.split(os.path.abspath(module.removesuffix(".py")))
        sys.path.insert(0, folder)
    try:
        members = [worker.look_up(module, name)] if name else list(vars(importlib.import_module(module)).values())
    except (ImportError, AttributeError) as error:
        raise UsageError(f"cannot load {reference}: {error}") from None
    found = members if name else [it for it in members if hasattr(it, ATTRIBUTE)]
    if not found:
        raise UsageError(f"{reference} has no function with @prober.operator: name a method as {reference}:OBJECT.NAME")
    return found


def main() -> int:
    parser = argparse.ArgumentParser("python -m prober", description=__doc__)
    parser.add_argument("verb", choices=["serve"])
    parser.add_argument("functions", nargs="+", metavar="MODULE[:NAME]", help="a module or a .py file, or one function")
    parser.add_argument("--pipeline", metavar="NAME", help="the pipeline's name [default: PROBER_PIPELINE]")
    parser.add_argument("--collector", metavar="URL", help="[default: PROBER_COLLECTOR, else the store in .prober/]")
    args = parser.parse_args()
    # What a module does as it is imported is no part of any run.
    destination.chosen.append(None)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        functions = [function for reference in args.functions for function in functions_in(reference)]
        with suppress(KeyboardInterrupt), serve(*functions, pipeline=args.pipeline, collector=args.collector):
            print(f"serving replays of {', '.join(args.functions)}", file=sys.stderr, flush=True)
            while True:
                signal.pause()
    except Error as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
