"""Explains a pipeline's output record by the smallest set of source records that produces it.

`Client` runs a pipeline file and asks questions. `operator` makes a function part of a pipeline, and `capture` records
the calls of such functions. The types of answers are in `prober.answers`.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING

# Code generated from the .proto files is the package `prober.v1`, and must stay importable beside this one.
__path__ = extend_path(__path__, __name__)
__all__ = ["Capture", "Client", "Error", "UsageError", "any_of", "capture", "flush", "operator", "serve", "used"]

if TYPE_CHECKING:
    from prober.client import Client
    from prober.errors import Error, UsageError
    from prober.function.decorator import operator
    from prober.function.link import flush
    from prober.function.specs import any_of, used
    from prober.session import Capture, capture, serve
else:
    # Each worker imports this package, and pays only for what it uses.
    _MODULES = {
        "client": ["Client"],
        "errors": ["Error", "UsageError"],
        "function.decorator": ["operator"],
        "function.link": ["flush"],
        "function.specs": ["any_of", "used"],
        "session": ["Capture", "capture", "serve"],
    }

    def __getattr__(name):
        for module in [module for module, names in _MODULES.items() if name in names]:
            return globals().setdefault(name, getattr(import_module(f"prober.{module}"), name))
        raise AttributeError(f"module 'prober' has no attribute {name!r}")

    def __dir__():
        return __all__
