"""The worker for `function = "module:name"`, in a run and in its replays."""

import functools
import inspect
import json
import os
import re
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, BinaryIO

from prober.function import formats, shapes, specs, tables, worker
from prober.function.decorator import ATTRIBUTE
from prober.function.definition import match_inputs

# What an annotation must say for its parameter to be given a table.
ANNOTATIONS = {
    r"\b(polars|pl)\b.*\b(Data|Lazy)Frame\b": "polars.DataFrame",
    r"\bDataFrame\b": "pandas.DataFrame",
    r"\b(pyarrow|pa)\b.*\bTable\b": "pyarrow.Table",
    r"\bRecordBatch\b": "pyarrow.RecordBatch",
}


def main(arguments: list[str]) -> int:
    return worker.serve(functools.partial(prepare, arguments[0]))


def prepare(reference: str) -> Callable[[BinaryIO], int]:
    layouts = json.loads(os.environ["PROBER_SQL_LAYOUTS"])
    if worker.beside_specs("column-types").exists():
        saved = json.loads(worker.beside_specs("column-types").read_text() or "null")
        if not saved:
            sys.exit("its run did not get as far as reading its inputs: run the pipeline again")
        layouts |= {"inputs": saved["inputs"], "format": saved["format"]}
        for output in layouts["outputs"]:
            output["format"] = saved["formats"][output["name"]]
    function = load(reference)
    parameters = inspect.signature(function).parameters
    named = [name for name, it in parameters.items() if it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)]
    datasets = [layout["name"] for layout in layouts["inputs"]]
    if not (inputs := match_inputs(named, datasets)):
        sys.exit(f"{reference} must have a parameter for each of its inputs: {', '.join(datasets)}")
    for name in named:
        if name not in inputs and parameters[name].default is inspect.Parameter.empty:
            sys.exit(f"nothing is given for the parameter `{name}` of {reference}: add an input, or give it a default")
    annotations = {name: annotation_of(function, parameters[name]) for name in inputs}
    tables.preload([kind_of(annotation) for annotation in annotations.values()])
    return functools.partial(execute, function, annotations, layouts)


def load(reference: str) -> Any:
    module, _, name = reference.partition(":")
    sys.path.insert(0, os.getcwd())
    try:
        __import__(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        sys.exit(f"there is no module {module}: put it beside the pipeline file, or install it for {sys.executable}")
    function: Any = None
    with suppress(AttributeError):
        function = worker.look_up(module, name)
    if not callable(function):
        sys.exit(f"{sys.modules[module].__file__ or module} has no function {name}: check the key `function`")
    # Its statements are then heard here, and the keys that count are those of the pipeline file.
    if not hasattr(function, ATTRIBUTE):
        return function
    inner = getattr(function, ATTRIBUTE).function
    own = types.MethodType(inner, function.__self__) if inspect.ismethod(function) else inner
    return own if getattr(function, "__wrapped__", None) is inner else function


def annotation_of(function: Any, parameter: inspect.Parameter) -> str:
    # The text of an annotation may use any name for a library.
    with suppress(Exception):
        parameter = inspect.signature(function, eval_str=True).parameters[parameter.name]
    return str(parameter.annotation)


def kind_of(annotation: str) -> str | None:
    return next((kind for pattern, kind in ANNOTATIONS.items() if re.search(pattern, annotation)), None)


def argument(file: BinaryIO, layout: formats.Layout, annotation: str) -> Any:
    is_lazy = re.match(r"[\w.]*\b(Iterator|Generator)\b", annotation)
    if not (kind := kind_of(annotation)):
        records = formats.read_records(file, layout)
        return records if is_lazy else list(records)
    table = formats.read_table(file, layout, kind)
    if is_lazy or re.match(r"[\w.]*\b(Iterable|Sequence|[lL]ist)\b", annotation):
        return shapes.contain([table], shapes.ITERATOR if is_lazy else "list")
    return table.lazy() if "LazyFrame" in annotation else table


def execute(function: Any, annotations: dict[str, str], layouts: dict[str, Any], stdout: BinaryIO) -> int:
    outputs = layouts["outputs"]
    with ExitStack() as files:
        arguments = {
            name: argument(files.enter_context(open(worker.input_file(layout["name"]), "rb")), layout, annotation)
            for (name, annotation), layout in zip(annotations.items(), layouts["inputs"], strict=True)
        }
        if "PROBER_REPLAY" not in os.environ:
            # A query that reads this operator looks in `output` for the types of its columns.
            saved = {**layouts, "output": {}, "formats": {output["name"]: output["format"] for output in outputs}}
            with suppress(OSError):
                worker.beside_specs("column-types").write_text(json.dumps(saved))
        statements = specs.Statements("", [layout["name"] for layout in layouts["inputs"]])
        if len(outputs) <= 1 and "PROBER_REPLAY" not in os.environ:
            specs.current.set(statements)
        spec_file = files.enter_context(open(os.environ.get("PROBER_SPEC", os.devnull), "ab"))
        bound = inspect.signature(function).bind_partial()
        bound.arguments.update(arguments)
        try:
            result = function(*bound.args, **bound.kwargs)
            if not outputs:
                formats.write(stated(result, statements, spec_file), layouts["format"], stdout)
            elif result is not None:
                for output, part in zip(outputs, shapes.divide(result, [it["name"] for it in outputs]), strict=True):
                    with open(output["file"], "wb") as file:
                        formats.write(stated(part, statements, spec_file), output["format"], file)
        except Exception as error:
            frames = error.__traceback__
            while frames and os.path.dirname(frames.tb_frame.f_code.co_filename) == os.path.dirname(__file__):
                frames = frames.tb_next
            if isinstance(error, ModuleNotFoundError) and not frames:
                raise
            traceback.print_exception(type(error), error, frames)
            return 1
    return 0


def stated(result: Any, statements: specs.Statements, spec_file: BinaryIO) -> Iterator[Any]:
    """The items of a result. What the function stated about each goes to the file."""
    if type(result).__name__ == "LazyFrame":
        result = result.collect()
    is_lazy, position = shapes.is_lazy(shapes.container_of(result)), 1
    for items in ([item] for item in result) if is_lazy else [list(shapes.items_of(result))]:
        count = sum(1 if shapes.kind_of(item) == shapes.RECORD else len(item) for item in items)
        try:
            spec_file.write(statements.settle(position, count, result))
        except ValueError as error:
            print(f"some specifications are left out: {error}", file=sys.stderr)
        position += count
        yield from items
