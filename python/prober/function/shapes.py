"""What a function takes and gives: a table, or a collection or an iterator of records or of tables."""

import collections
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from prober.function import tables

TABLE, ITERATOR, READER, RECORD = "table", "iterator", "reader", "record"
COLLECTIONS: dict[str, Any] = {
    "list": list,
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "deque": collections.deque,
}
_LIKE_LISTS: tuple[type, ...] = (list, range, type({}.keys()), type({}.values()), type({}.items()))


def container_of(value: Any) -> str | None:
    """None for a single record, and for what cannot be read without the caller noticing."""
    if tables.kind_of(value):
        return TABLE
    if isinstance(value, _LIKE_LISTS):
        return "list"
    if type(value) in COLLECTIONS.values():
        return type(value).__name__
    if isinstance(value, getattr(sys.modules.get("pyarrow"), "RecordBatchReader", ())):
        return READER
    # One that is also a sequence may be read by its index.
    return ITERATOR if isinstance(value, Iterator) and not hasattr(type(value), "__getitem__") else None


def is_lazy(container: str | None) -> bool:
    return container in (ITERATOR, READER)


def items_of(value: Any) -> Iterable[Any]:
    """The records or the tables in what a function gave."""
    if value is None:
        return ()
    return [value] if container_of(value) in (TABLE, None) else value


def kind_of(item: Any) -> str:
    return tables.kind_of(item) or RECORD


def contain(items: list[Any], container: str) -> Any:
    """The opposite of `items_of`."""
    if container == TABLE:
        return items[0]
    if container == READER:
        return sys.modules["pyarrow"].RecordBatchReader.from_batches(items[0].schema, items)
    # Spark, for one, never gives a function an empty table.
    items = [item for item in items if kind_of(item) == RECORD or len(item)]
    return (item for item in items) if container == ITERATOR else COLLECTIONS[container](items)


def divide(result: Any, outputs: Sequence[str]) -> list[Any]:
    """What a function gave for each of several datasets."""
    if isinstance(result, Mapping) and set(result) == set(outputs):
        return [result[name] for name in outputs]
    if isinstance(result, tuple) and len(result) == len(outputs):
        return list(result)
    if len(outputs) == 1:
        return [result]
    raise TypeError(f"it must return a tuple, or a dict, with one item for each of its outputs: {', '.join(outputs)}")
