"""Iterators that are watched as they are read, and are never read ahead."""

import sys
import types
from collections.abc import Callable, Generator
from typing import Any

from prober.function import shapes

# Is given the function that gets the next item, and gives that item.
Step = Callable[[Callable[[], Any]], Any]


def watch(iterator: Any, step: Step, on_bypass: Callable[[str], None], closes: bool) -> Any:
    """Something that stands in for `iterator`. Unless it `closes`, the caller can go on reading that afterwards."""
    if isinstance(iterator, types.GeneratorType):
        return _generator(iterator, step, closes)
    if shapes.container_of(iterator) == shapes.READER:
        batches = _generator((batch for batch in iterator), step, closes)
        return sys.modules["pyarrow"].RecordBatchReader.from_batches(iterator.schema, batches)
    return _Proxy(iterator, step, on_bypass)


def _generator(inner: Generator[Any, Any, Any], step: Step, closes: bool) -> Generator[Any, Any, Any]:
    advance: Callable[[], Any] = inner.__next__
    while True:
        try:
            item = step(advance)
        except StopIteration as end:
            return end.value
        try:
            sent = yield item
            advance = inner.__next__ if sent is None else _bound(inner.send, sent)
        except GeneratorExit:
            if closes:
                inner.close()
            raise
        except BaseException as thrown:  # noqa: BLE001
            advance = _bound(inner.throw, thrown)


def _bound(method: Callable[[Any], Any], argument: Any) -> Callable[[], Any]:
    return lambda: method(argument)


class _Proxy:
    """Keeps the rest of an iterator's interface, such as a file's `name` or a `csv.DictReader`'s `fieldnames`."""

    def __init__(self, inner: Any, step: Step, on_bypass: Callable[[str], None]) -> None:
        vars(self).update(_inner=inner, _step=step, _on_bypass=on_bypass)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return type(self._inner)

    def __iter__(self) -> "_Proxy":
        return self

    def __next__(self) -> Any:
        return self._step(self._inner.__next__)

    def __enter__(self) -> Any:
        entered = self._inner.__enter__()
        return self if entered is self._inner else entered

    def __exit__(self, *ending: object) -> Any:
        return self._inner.__exit__(*ending)

    def __getattr__(self, name: str) -> Any:
        found = getattr(vars(self)["_inner"], name)
        if callable(found) and name != "close":
            self._on_bypass(f"records that are read by `{name}` cannot be seen: iterate instead")
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._inner, name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        self._on_bypass("a copy of an iterator cannot be seen: pass a list")
        return self._inner.__reduce_ex__(protocol)
