"""`prober.operator`."""

import functools
import inspect
import types
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar, overload

from prober.function import destination, lazy, link, shapes, specs
from prober.function.call import Call, Port
from prober.function.definition import Definition, Keys, address_of, by_name, defined

if TYPE_CHECKING:
    from typing_extensions import Unpack

Function = TypeVar("Function", bound=Callable[..., Any])
ATTRIBUTE = "__prober__"


@overload
def operator(function: Function, /, **keys: "Unpack[Keys]") -> Function: ...
@overload
def operator(**keys: "Unpack[Keys]") -> Callable[[Function], Function]: ...


def operator(function: Any = None, /, **keys: "Unpack[Keys]") -> Any:
    """Makes an operator of a function from iterables or DataFrames to the same. Each call is one execution.

    Calls are captured within `prober.capture`, or if PROBER_COLLECTOR and PROBER_PIPELINE are set. Otherwise the
    function runs as before. Its dataset has its name, and its inputs have those of its parameters, unless `name` and
    `inputs` say otherwise. The other keys are those of an operator in a pipeline file.
    """
    if function is None:
        return functools.partial(operator, **keys)
    if isinstance(function, staticmethod | classmethod):
        return type(function)(operator(function.__func__, **keys))
    if not callable(function):
        raise TypeError(f"give keys by name, as in @prober.operator(name={function!r})")
    definition = Definition(function, keys)
    by_name[definition.name] = definition
    if address := address_of(function):
        defined[address] = [*(it for it in defined.get(address, []) if it.name != definition.name), definition]

    @functools.wraps(function)
    def decorated(*args: Any, **kwargs: Any) -> Any:
        return _call(definition, args, kwargs)

    setattr(decorated, ATTRIBUTE, definition)
    return decorated


def _call(definition: Definition, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    outer, target, call, bound = specs.current.get(), destination.current(), None, None
    # A function that calls itself is still one execution.
    if target and not (outer and outer.operator == definition.name):
        # The function itself says best what is wrong with its arguments.
        with suppress(TypeError):
            bound = definition.signature.bind(*args, **kwargs)
    if target and bound:
        try:
            call = Call(definition, target, bound.arguments)
            call.read_inputs(bound.arguments)
            for parameter in [it for it, container in call.containers.items() if shapes.is_lazy(container)]:
                bound.arguments[parameter] = _watch_input(call, call.inputs[parameter], bound.arguments[parameter])
                args, kwargs = bound.args, bound.kwargs
        except Exception as error:  # noqa: BLE001
            link.warn(definition.name, "has a call that is not captured", error)
            call = None
    if call is None and outer is None:
        return definition.function(*args, **kwargs)

    # What an inner function states is not about the outer one's records.
    statements = call.statements if call else specs.Statements(definition.name, [])
    result = _step(call, statements, lambda: definition.function(*args, **kwargs), is_item=False)
    if shapes.is_lazy(shapes.container_of(result)) and len(definition.datasets) == 1:
        return _watch_output(call, statements, result, inspect.isgeneratorfunction(definition.function))
    if call:
        call.read_result(result)
        call.end(None)
    return result


def _step(call: Call | None, statements: specs.Statements, work: Callable[[], Any], is_item: bool) -> Any:
    """Runs some of the function's own code. StopIteration is a failure, unless an item was asked for."""
    token = specs.current.set(statements)
    try:
        return work()
    except BaseException as error:
        if call:
            call.end(None if is_item and isinstance(error, StopIteration) else error)
        raise
    finally:
        specs.current.reset(token)


def _watch_input(call: Call, port: Port, iterator: Any) -> Any:
    def step(advance: Callable[[], Any]) -> Any:
        item = advance()
        call.add_items(port, [item])
        return item

    return lazy.watch(iterator, step, functools.partial(call.lose, port), lambda: None)


def _watch_output(call: Call | None, statements: specs.Statements, iterator: Any, is_own: bool) -> Any:
    def step(advance: Callable[[], Any]) -> Any:
        item = _step(call, statements, advance, is_item=True)
        if call:
            call.add_items(call.outputs[0], [item])
        return item

    def on_bypass(cause: str) -> None:
        if call:
            call.lose(call.outputs[0], cause)

    def on_close() -> None:
        if call:
            call.end(GeneratorExit())

    # Only the iterator refers to `step`, and a generator lets go of it as it is closed.
    weakref.finalize(step, on_close)
    if is_own and type(iterator) is types.GeneratorType:
        return lazy.watch_own(iterator, step)
    return lazy.watch(iterator, step, on_bypass, on_close)
