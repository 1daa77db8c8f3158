"""A decorated function, with its keys."""

import hashlib
import inspect
import re
import sys
import types
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

from prober import values
from prober.function import shapes, tables


class Keys(TypedDict, total=False):
    """Those of an operator in a pipeline file. docs/pipeline-file.md says what they mean."""

    name: str
    inputs: Sequence[str] | Mapping[str, str]
    outputs: Sequence[str]
    foreign_keys: Mapping[str, str] | Sequence[Mapping[str, str]]
    ignore: Sequence[str]
    redact: Sequence[str]
    properties: Sequence[str]
    env: Sequence[str]
    version: str | int
    replay: bool
    warm: bool
    isolate: bool
    timeout: str | float
    max_output: str | int
    partition: str | Callable[[], object]


class Definition:
    def __init__(self, function: Callable[..., Any], keys: Keys) -> None:
        if unknown := set(keys) - set(Keys.__annotations__):
            raise TypeError(f"{min(unknown)} is no key of a function: use {', '.join(Keys.__annotations__)}")
        if inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("an async function cannot be an operator: decorate the plain one that it calls")
        self.function, self.keys, self.signature = function, keys, inspect.signature(function)
        self.name = keys.get("name") or getattr(function, "__name__", "")
        self.outputs = _listed(keys.get("outputs", ()))
        self.datasets = self.outputs or [self.name]
        self.redact = _listed(keys.get("redact", ()))
        self.code = code_digest(function)
        self._parameters = [
            it
            for at, it in enumerate(self.signature.parameters.values())
            if it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD) and (at or it.name not in ("self", "cls"))
        ]
        if not self._parameters:
            raise TypeError(f"{self.name} takes no input: give it a parameter for each dataset that it reads")
        self._inputs = self._declared(keys["inputs"]) if "inputs" in keys else None
        for name in [*self.datasets, *(self._inputs or {}).values()]:
            check_name(name)
        if repeated := set(self.datasets) & set((self._inputs or {}).values()):
            raise ValueError(f"{min(repeated)} names both an input and an output: rename one")
        self._flags = self._make_flags()

    def _declared(self, inputs: Sequence[str] | Mapping[str, str]) -> dict[str, str]:
        parameters = [it.name for it in self._parameters]
        declared = dict(inputs) if isinstance(inputs, Mapping) else match_inputs(parameters, _listed(inputs))
        if not declared or not set(declared) <= set(parameters) or len(set(declared.values())) < len(declared):
            raise ValueError(f"`inputs` must give {self.name}'s parameters a dataset each: it has {parameters}")
        return declared

    def inputs_of(self, arguments: Mapping[str, Any]) -> dict[str, str]:
        """By parameter, the datasets that a call reads."""
        if self._inputs is not None:
            return self._inputs
        first, *others = self._parameters
        required = [it.name for it in others if it.default is it.empty]
        names = [name for name in [first.name, *required] if shapes.container_of(arguments.get(name))]
        return {name: name for name in names or [first.name]}

    def partition(self) -> str:
        key = self.keys.get("partition", "")
        return str(key() if callable(key) else key)

    def flags(self, dataset: str, inputs: Iterable[str] = ()) -> tuple[str, ...]:
        """The arguments of the sidecar for one of its datasets."""
        return ("feed", f"--operator={dataset}", *(f"--input={name}" for name in inputs), *self._flags)

    def _make_flags(self) -> list[str]:
        keys = self.keys
        foreign = keys.get("foreign_keys", {})
        pairs = foreign.items() if isinstance(foreign, Mapping) else [(it["field"], it["references"]) for it in foreign]
        flags = {
            "version": [f"{self.code} {keys.get('version', '')}"],
            "ignore": [tables.POSITIONS, *_listed(keys.get("ignore", ()))],
            "foreign-key": [f"{field}={references}" for field, references in pairs],
            "redact": self.redact,
            "properties": _listed(keys.get("properties", ())),
            "env": _listed(keys.get("env", ())),
            "timeout": [str(keys["timeout"])] if "timeout" in keys else [],
            "replay-max-output": [str(keys["max_output"])] if "max_output" in keys else [],
        }
        switches = {
            "--no-replay": not keys.get("replay", True),
            "--no-warm": not keys.get("warm", True),
            "--isolate": keys.get("isolate", False),
        }
        given = [f"--{flag}={value}" for flag, listed in flags.items() for value in listed]
        return given + [switch for switch, is_on in switches.items() if is_on]


def check_name(name: str) -> None:
    if not re.fullmatch(r"[\w.:-]{1,128}", name):
        raise ValueError(f"{name!r} cannot be a name in a pipeline: give one of letters, digits, _ and -")


def _listed(given: Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def match_inputs(parameters: Sequence[str], datasets: Sequence[str]) -> dict[str, str]:
    """A dataset goes to the parameter of its name, and the others go to the rest in order. Empty if there are too few."""
    named = {dataset: dataset.replace("-", "_") for dataset in datasets if dataset.replace("-", "_") in parameters}
    free = (parameter for parameter in parameters if parameter not in named.values())
    return {named.get(it) or next(free): it for it in datasets} if len(datasets) <= len(parameters) else {}


def code_digest(function: Any) -> str:
    """Of its file as it is now or, in a notebook, of its code and that of the functions that it names."""
    function = inspect.unwrap(function)
    digest = hashlib.sha256(getattr(function, "__qualname__", "").encode())
    code = getattr(function, "__code__", None)
    try:
        digest.update(Path(getattr(code, "co_filename", "")).read_bytes())
    except OSError:
        digest.update(repr(code and _outline(code, function.__globals__, set())).encode())
    # The functions that a factory makes differ only in these.
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(Exception):
            digest.update(values.encode(cell.cell_contents, most_parts=1000))
    return digest.hexdigest()[:32]


def _outline(code: types.CodeType, scope: Mapping[str, Any], seen: set[types.CodeType]) -> list[Any]:
    named = [scope.get(name) for name in code.co_names]
    helpers = [it.__code__ for it in named if isinstance(it, types.FunctionType) and it.__globals__ is scope]
    seen.add(code)
    parts: list[Any] = [code.co_code, code.co_names]
    for part in [*code.co_consts, *helpers]:
        if not isinstance(part, types.CodeType):
            parts.append(sorted(map(repr, part)) if isinstance(part, frozenset) else part)
        elif part not in seen:
            parts.append(_outline(part, scope, seen))
    return parts


def address_of(function: Any) -> tuple[str, str] | None:
    """Its module and its name there, if another process can import it."""
    module, name = getattr(function, "__module__", None) or "", getattr(function, "__qualname__", "<unnamed>")
    is_importable = module not in ("__main__", "__mp_main__") and getattr(sys.modules.get(module), "__file__", None)
    return (module, name) if is_importable and "<" not in name and not inspect.ismethod(function) else None


# By `address_of` their functions. Another decorator may stand between a module and these.
defined: dict[tuple[str, str], list[Definition]] = {}
# The latest of each name, wherever it was defined.
by_name: weakref.WeakValueDictionary[str, Definition] = weakref.WeakValueDictionary()
