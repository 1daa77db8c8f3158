"""Where this process's calls are captured to, if anywhere."""

import datetime
import os
import secrets
from collections.abc import Iterable
from typing import Any

from prober import programs
from prober.function import link
from prober.function.definition import Definition

MOST_HELD = 32

# They describe one operator, so they are not for all the functions of a process.
_NOT_INHERITED = {f"PROBER_{name}" for name in ("FOREIGN_KEY", "IGNORE", "PROPERTIES", "SERVE_REPLAYS", "METRICS")}


def name_by_time() -> str:
    return datetime.datetime.now(datetime.timezone.utc).strftime("%Y%m%dT%H%M%S.%f")[:-3] + "Z"


class Destination:
    def __init__(self, variables: dict[str, str], remembers: bool) -> None:
        self.variables, self._remembers = variables, remembers
        # What the process needs to serve replays of its own calls.
        self.definitions: dict[tuple[str, ...], Definition] = {}
        self.held: dict[int, tuple[str, Any]] = {}

    def environment(self) -> dict[str, str]:
        variables = programs.environment(self.variables)
        return {name: value for name, value in variables.items() if name not in _NOT_INHERITED}

    def link_for(self, definition: Definition, dataset: str, inputs: Iterable[str]) -> link.Link:
        if self._remembers:
            self.definitions[definition.flags(definition.name)] = definition
        key = (self, definition.flags(dataset, inputs))
        return link.links.get(key) or link.links.setdefault(key, link.Link(dataset, key[1], self.environment()))

    def hold(self, argument: Any) -> str:
        """Keeps an argument that is not stored, and gives a name for it. That is empty if nothing is kept."""
        if not self._remembers:
            return ""
        held = self.held.pop(id(argument), (secrets.token_hex(8), argument))
        self.held[id(argument)] = held
        for oldest in list(self.held)[:-MOST_HELD]:
            self.held.pop(oldest, held)
        return held[0]


# The innermost `prober.capture` is last. None stands for a worker, which captures nothing.
chosen: list[Destination | None] = []
_by_variables: dict[tuple[str, ...], Destination] = {}
_first_run = name_by_time()


def current() -> Destination | None:
    if "PROBER_REPLAY" in os.environ:
        return None
    for last in chosen[-1:]:
        return last
    if not (collector := os.environ.get("PROBER_COLLECTOR")):
        return None
    if not (pipeline := os.environ.get("PROBER_PIPELINE")):
        link.warn("this process", "is not captured", "PROBER_COLLECTOR is set, so set PROBER_PIPELINE too")
        return None
    key = (collector, pipeline, os.environ.get("PROBER_RUN") or _first_run)
    if key not in _by_variables:
        names = ("PROBER_COLLECTOR", "PROBER_PIPELINE", "PROBER_RUN")
        _by_variables.setdefault(key, Destination(dict(zip(names, key, strict=True)), remembers=False))
    return _by_variables[key]
