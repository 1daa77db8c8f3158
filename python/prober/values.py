"""Python values as records, and back.

A string is a line of text and a dict is a JSON object. What JSON has no type for is written as Parquet's rows are, and
the field `$types` says what it was. A value's record depends on nothing else, so its writer and its reader agree.
"""

import collections
import dataclasses
import datetime
import enum
import functools
import importlib
import json
import math
import re
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from pathlib import PosixPath
from typing import Any

TYPES = "$types"
JSON_TYPES = frozenset({str, int, float, bool, type(None)})
SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}

# It would be taken for an object, a table or several lines, or cannot be written as UTF-8.
_is_no_line = re.compile(r"^(\s*\{|\ufeff|PAR1)|[\r\n\ud800-\udfff]").search
_dumps = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), allow_nan=False, check_circular=False).encode


# Those that records have named. A worker must load them before it can make such values again.
classes_met: weakref.WeakSet[type] = weakref.WeakSet()


class Unwritable(TypeError):
    """A value that no record can stand for."""


def _duration(value: datetime.timedelta) -> Decimal:
    return Decimal(value // datetime.timedelta(microseconds=1)).scaleb(-6)


def _float(value: float) -> float | str:
    return value if math.isfinite(value) else json.dumps(value)


def _library(name: str) -> Any:
    return importlib.import_module(name)


# By type: its tag, how it is written, and how it is read.
SCALARS: dict[Any, tuple[str, Callable[[Any], Any], Callable[[Any], Any]]] = {
    float: ("float", _float, float),
    Decimal: ("decimal", lambda it: it if it.is_finite() else str(it), lambda it: Decimal(str(it))),
    datetime.date: ("date", datetime.date.isoformat, datetime.date.fromisoformat),
    datetime.time: ("time", datetime.time.isoformat, datetime.time.fromisoformat),
    datetime.datetime: ("datetime", datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    datetime.timedelta: (
        "seconds",
        _duration,
        lambda it: datetime.timedelta(microseconds=int(Decimal(str(it)) * 10**6)),
    ),
    uuid.UUID: ("uuid", str, uuid.UUID),
    bytes: ("hex", bytes.hex, bytes.fromhex),
    PosixPath: ("path", str, PosixPath),
    "pandas.Timestamp": ("Timestamp", lambda it: it.isoformat(), lambda it: _library("pandas").Timestamp(it)),
    "pandas.Timedelta": ("Timedelta", lambda it: it.isoformat(), lambda it: _library("pandas").Timedelta(it)),
    "pandas.NaTType": ("NaT", lambda _: None, lambda _: _library("pandas").NaT),
    "pandas.NAType": ("NA", lambda _: None, lambda _: _library("pandas").NA),
}
_READERS = {tag: read for tag, _, read in SCALARS.values()}
_is_numpy_number = re.compile(r"bool_?|u?int\d+|float(16|32|64)|str_").fullmatch


class Flattener:
    """Takes a value apart into what JSON can hold and a tag, which is None if that says it all."""

    def __init__(self, most_parts: float = math.inf, is_exact: bool = False) -> None:
        self.room, self.is_exact = most_parts, is_exact

    def flatten(self, value: Any) -> tuple[Any, Any]:
        kind = type(value)
        self.room -= 1
        if self.room < 0:
            raise Unwritable("it is too large")
        if kind in JSON_TYPES and (kind is not float or math.isfinite(value)):
            return value, None
        library = kind.__module__.partition(".")[0]
        if scalar := SCALARS.get(kind) or SCALARS.get(f"{library}.{kind.__name__}"):
            zone = getattr(getattr(value, "tzinfo", None), "key", None)
            return scalar[1](value), ["zone", zone, scalar[0]] if zone and hasattr(value, "astimezone") else scalar[0]
        if library == "numpy" and _is_numpy_number(kind.__name__):
            return self.flatten(value.item())[0], ["numpy", kind.__name__]
        if isinstance(value, enum.Enum):
            classes_met.add(kind)
            plain, tag = self.flatten(value.value)
            return plain, ["enum", kind.__name__, tag]
        if kind is dict or (isinstance(value, dict) and not self.is_exact):
            if TYPES not in value and all(type(key) is str for key in value):
                return self.flatten_fields(value)
            plain, tag = self.flatten(list(value.items()))
            return plain, ["pairs", tag]
        if kind in SEQUENCES.values():
            parts = [self.flatten(item) for item in value]
            if isinstance(value, set | frozenset):
                parts.sort(key=repr)
            tags = [tag for _, tag in parts] if any(tag for _, tag in parts) else []
            return [plain for plain, _ in parts], [kind.__name__, *tags] if tags or kind is not list else None
        names = _fields_of(kind)
        if names is None or not set(getattr(value, "__dict__", ())) <= set(names):
            raise Unwritable(f"a record cannot hold a {kind.__name__}")
        classes_met.add(kind)
        plain, tag = self.flatten_fields({name: getattr(value, name) for name in names})
        return plain, ["namedtuple" if isinstance(value, tuple) else "dataclass", kind.__name__, tag]

    def flatten_fields(self, fields: Mapping[str, Any]) -> tuple[Any, Any]:
        parts = {name: self.flatten(value) for name, value in fields.items()}
        tags = {name: tag for name, (_, tag) in parts.items() if tag}
        return {name: plain for name, (plain, _) in parts.items()}, tags or None


def _fields_of(kind: Any) -> tuple[str, ...] | None:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", None) if issubclass(kind, tuple) else None


def dumps(plain: Any) -> str:
    """As `json.dumps`, but a decimal keeps its digits."""
    if isinstance(plain, dict):
        return "{" + ",".join(f"{_dumps(name)}:{dumps(value)}" for name, value in plain.items()) + "}"
    if isinstance(plain, list):
        return "[" + ",".join(map(dumps, plain)) + "]"
    return str(plain) if isinstance(plain, Decimal) else _dumps(plain)


def encode(value: Any, most_parts: float = math.inf) -> bytes:
    """The record of a value, with no line end."""
    if type(value) is str and not _is_no_line(value):
        return value.encode()
    is_flat = type(value) is dict and len(value) < most_parts and JSON_TYPES.issuperset(map(type, value.values()))
    if is_flat and TYPES not in value and {str}.issuperset(map(type, value)):
        try:
            return _dumps(value).encode()
        except ValueError:
            pass  # It holds a NaN or half a surrogate pair.
    plain, tag = Flattener(most_parts).flatten(value)
    if not isinstance(plain, dict):
        plain, tag = {"value": plain}, ["value", tag] if tag else "value"
    return dumps({**plain, TYPES: tag} if tag else plain).encode(errors="backslashreplace")


def decode(record: bytes) -> Any:
    """The value of a record, whatever wrote it."""
    text = record.decode(errors="surrogateescape")
    if text.lstrip().startswith("{"):
        try:
            return restore(json.loads(text, parse_float=Decimal), True) if TYPES in text else json.loads(text)
        except ValueError:
            pass
    return text


def restore(fields: dict[str, Any], makes_classes: bool) -> Any:
    """The value that a record's fields stand for. Unless it `makes_classes`, a dataclass is left as a dict."""
    return _restore({name: value for name, value in fields.items() if name != TYPES}, fields.get(TYPES), makes_classes)


def _restore(plain: Any, tag: Any, makes_classes: bool) -> Any:
    if isinstance(tag, list) or (isinstance(tag, str) and tag):
        try:
            return _build(plain, tag if isinstance(tag, list) else [tag], makes_classes)
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, ImportError):
            pass  # A masked value, for one, no longer has its type.
    if isinstance(plain, dict):
        tags = tag if isinstance(tag, dict) else {}
        return {name: _restore(value, tags.get(name), makes_classes) for name, value in plain.items()}
    if isinstance(plain, list):
        return [_restore(value, None, makes_classes) for value in plain]
    return float(plain) if isinstance(plain, Decimal) else plain


def _build(plain: Any, tag: list[Any], makes_classes: bool) -> Any:
    match tag:
        case ["value", *inner]:
            return _restore(plain["value"], inner[0] if inner else None, makes_classes)
        case [name, *tags] if name in SEQUENCES and isinstance(plain, list):
            tags = tags or [None] * len(plain)
            return SEQUENCES[name](_restore(item, tag, makes_classes) for item, tag in zip(plain, tags, strict=True))
        case ["pairs", inner]:
            return dict(_restore(plain, inner, makes_classes))
        case ["zone", zone, inner]:
            return _READERS[inner](plain).astimezone(_library("zoneinfo").ZoneInfo(zone))
        case ["numpy", name] if _is_numpy_number(name):
            return getattr(_library("numpy"), name)(_restore(plain, None, False))
        case ["enum" | "namedtuple" | "dataclass" as family, name, inner]:
            parts = _restore(plain, inner, makes_classes)
            return _instance(family, name, parts) if makes_classes else parts
        case _:
            return _READERS[tag[0]](plain)


def _instance(family: str, name: str, parts: Any) -> Any:
    kind = _class_named(family, name, None if family == "enum" else tuple(parts))
    if family == "enum":
        return kind(parts)
    if family == "namedtuple":
        return tuple.__new__(kind, parts.values())
    instance = object.__new__(kind)
    for field, value in parts.items():
        object.__setattr__(instance, field, value)
    return instance


@functools.cache
def _class_named(family: str, name: str, fields: tuple[str, ...] | None) -> Any:
    """A record can only name a class that is loaded already, so it never makes a replay import anything."""
    base = {"enum": enum.Enum, "namedtuple": tuple}.get(family, object)
    found = [kind for kind in _subclasses(base, set()) if kind.__name__ == name and _fields_of(kind) == fields]
    if found or fields is None:
        # A dataclass with slots is made twice, and the later is the one in use.
        return found[-1]
    if family == "namedtuple":
        return collections.namedtuple(name, fields, rename=True)
    return dataclasses.make_dataclass(name, fields, unsafe_hash=True)


def _subclasses(base: type, seen: set[int]) -> Iterator[type]:
    direct: list[type] = type.__subclasses__(base)
    for kind in direct:
        if id(kind) not in seen:
            seen.add(id(kind))
            yield kind
            yield from _subclasses(kind, seen)
