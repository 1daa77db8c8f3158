"""Iterators that are watched as they are read, and are never read ahead."""

import functools
import sys
import types
from collections.abc import Callable, Generator
from typing import Any, cast

from prober.function import shapes

# Is given the function that gets the next item, and gives that item.
Step = Callable[[Callable[[], Any]], Any]


def watch(iterator: Any, step: Step, on_bypass: Callable[[str], None], on_close: Callable[[], None]) -> Any:
    """Something that stands in for `iterator`. Dropping it closes nothing, since others may go on reading that."""
    if shapes.container_of(iterator) == shapes.READER:
        batches = watch_own((batch for batch in iterator), step)
        return sys.modules["pyarrow"].RecordBatchReader.from_batches(iterator.schema, batches)
    specials = frozenset(name for name in _SPECIALS if getattr(type(iterator), name, None))
    return _proxy_with(specials)(iterator, step, on_bypass, on_close)


def watch_own(generator: Any, step: Step) -> Generator[Any, Any, Any]:
    """A true generator, for one that nothing else refers to."""
    watched: Any = _generator(generator, step)
    watched.__name__, watched.__qualname__ = generator.__name__, generator.__qualname__
    return cast(Generator[Any, Any, Any], watched)


def _generator(inner: Generator[Any, Any, Any], step: Step) -> Generator[Any, Any, Any]:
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
            inner.close()
            raise
        except BaseException as thrown:  # noqa: BLE001
            advance = _bound(inner.throw, thrown)


def _bound(method: Callable[[Any], Any], argument: Any) -> Callable[[], Any]:
    return lambda: method(argument)


class _Proxy:
    """Keeps the rest of an iterator's interface, such as a file's `name` or a `csv.DictReader`'s `fieldnames`."""

    def __init__(self, inner: Any, step: Step, on_bypass: Callable[[str], None], on_close: Callable[[], None]) -> None:
        vars(self).update(_inner=inner, _step=step, _on_bypass=on_bypass, _on_close=on_close, _has_ended=False)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return self._inner.__class__

    def __iter__(self) -> Any:
        other = iter(self._inner)
        return self if other is self._inner else watch(other, self._step, self._on_bypass, self._on_close)

    def __next__(self) -> Any:
        try:
            item = self._step(self._inner.__next__)
        except StopIteration:
            vars(self)["_has_ended"] = True
            raise
        if self._has_ended:
            vars(self)["_has_ended"] = False
            self._on_bypass("an iterator that starts again cannot be replayed: pass a list")
        return item

    def __getattr__(self, name: str) -> Any:
        found = getattr(vars(self)["_inner"], name)
        if name == "close" and callable(found):
            return functools.partial(self._close, found)
        if name in ("send", "throw") and isinstance(self._inner, types.GeneratorType):
            return lambda *args: self._step(lambda: found(*args))
        if callable(found):
            self._on_bypass(f"records that are read by `{name}` cannot be seen: iterate instead")
        return found

    def _close(self, close: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        try:
            return close(*args, **kwargs)
        finally:
            self._on_close()

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._inner, name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        self._on_bypass("a copy of an iterator cannot be seen: pass a list")
        return self._inner.__reduce_ex__(protocol)


# Python looks for these on the type, so `__getattr__` does not pass them on. The first show no records.
_HARMLESS = "len length_hint bool repr str format dir hash eq ne enter exit fspath delattr"
_READING = "contains reversed call array bytes add or ror"
_SPECIALS = {f"__{name}__": name in _READING.split() for name in f"{_HARMLESS} {_READING}".split()}


@functools.cache
def _proxy_with(specials: frozenset[str]) -> type[_Proxy]:
    def forwarded(name: str) -> Callable[..., Any]:
        def method(self: _Proxy, /, *args: Any, **kwargs: Any) -> Any:
            if _SPECIALS[name]:
                self._on_bypass(f"records that are read by `{name}` cannot be seen: iterate instead")
            given = [self._inner if it is self else it for it in args]
            result = getattr(self._inner, name)(*given, **kwargs)
            return self if result is self._inner else result

        return method

    return type("_Proxy", (_Proxy,), {name: forwarded(name) for name in specials})
