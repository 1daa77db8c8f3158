"""Runs a pipeline and asks about it, in the store beside its file or in a collector."""

import copy
import datetime
import os
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, overload

from prober import answers, command, values
from prober.answers import Change, Difference, Index, Listing, Place, Preview, Profile, Record, Run, Stream, Why
from prober.errors import Error

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

FileName = str | os.PathLike[str]
# `"orders:17"`, a record of an earlier answer, or just a dataset.
Target = str | Place
Duration = float | str | datetime.timedelta
Loaded = TypeVar("Loaded", bound=answers.Item)


class Access(TypedDict, total=False):
    token: str
    token_file: FileName
    tls_ca: FileName
    tls_client_cert: FileName
    tls_client_key: FileName
    redact_key_file: FileName


class Budget(TypedDict, total=False):
    max_executions: int
    max_tokens: int
    timeout: Duration
    jobs: int
    fresh: bool


class Selection(TypedDict, total=False):
    where: str
    trace_id: str


class Question(Budget, Selection, total=False):
    """The flags of `prober why`."""

    kind: answers.Kind
    k: int
    max_size: int
    back_to: str
    on: str | Sequence[str]
    holds: str
    within: bool | answers.Grain
    confidence: float
    verify: bool
    fails: bool
    with_: Target
    same: str | int | Sequence[str | int]
    since: str | Run


def access_variables(access: Access) -> dict[str, str]:
    """Variables rather than flags, since other users can see a command line."""
    if unknown := set(access) - set(Access.__annotations__):
        raise TypeError(f"unexpected argument {min(unknown)}: use {', '.join(Access.__annotations__)}")
    given = {name: str(value) for name, value in access.items() if value is not None}
    return {f"PROBER_{name.upper()}": it if name == "token" else os.path.abspath(it) for name, it in given.items()}


def _word(value: Any) -> Any:
    return value.run if isinstance(value, Run) else value


class Client:
    """Each method is the `prober` command of its name, and its keyword arguments are that command's flags.

    `file` is a pipeline file or its folder. With a `collector`, it is needed only to run the pipeline and to serve its
    replays. What is not given comes from the `PROBER_*` variables. Questions are about the latest run, unless `run` or
    `at` names another.
    """

    def __init__(
        self,
        file: FileName | None = None,
        *,
        collector: str | None = None,
        pipeline: str | None = None,
        run: str | None = None,
        **access: "Unpack[Access]",
    ) -> None:
        given = {"FILE": file and os.path.abspath(file), "COLLECTOR": collector, "PIPELINE": pipeline, "RUN": run}
        self._variables = {f"PROBER_{name}": str(it) for name, it in given.items() if it} | access_variables(access)

    def at(self, run: str | Run) -> "Self":
        """A client for the same pipeline, whose questions are about that run."""
        other = copy.copy(self)
        other._variables = {**self._variables, "PROBER_RUN": _word(run)}
        return other

    def run(self, name: str | None = None, *, sources: Mapping[str, FileName] | None = None) -> Run:
        """Runs the pipeline and captures every record. `records` then gives any operator's output."""
        overrides = [f"{source}={os.path.abspath(path)}" for source, path in (sources or {}).items()]
        return self._one(Run, "run", [], {"run": name, "source": overrides})

    def runs(self) -> Listing[Run]:
        """Latest first."""
        return Listing(self._load(Run, "runs", [], {}, any_run=True))

    def describe(self) -> Run:
        """The run, with its datasets."""
        run = self._variables.get("PROBER_RUN") or os.environ.get("PROBER_RUN") or next(iter(self.runs()), None)
        if not run:
            raise Error("the pipeline has no runs: run it first")
        return self._one(Run, "runs", [], {"run": _word(run)})

    def records(
        self, dataset: Target, text: str | None = None, *, limit: int | None = None, **selection: "Unpack[Selection]"
    ) -> Stream[Record]:
        """A dataset's records, or those that contain `text` and satisfy the CEL expression `where`."""

        def listed() -> Iterator[Record]:
            try:
                yield from self._load(Record, "records", [dataset, text], {"limit": limit, **selection})
            except Error as error:
                # To the command it is a failure if nothing matches.
                if not str(error).startswith("no record of "):
                    raise

        return Stream(listed)

    def why(
        self,
        target: Target,
        text: str | None = None,
        *,
        on_preview: Callable[[Preview], object] | None = None,
        **question: "Unpack[Question]",
    ) -> Why:
        """The source records behind the first record that matches or, with `fails`, behind an operator's failure.

        `on_preview` is given the first set that is seen to yield the target, while that is still being minimised.
        """
        limit = None if question.get("fails") else 1
        (answer,) = self.why_each(target, text, limit=limit, on_preview=on_preview, **question)
        return answer

    def why_each(
        self,
        target: Target,
        text: str | None = None,
        *,
        limit: int | None = None,
        on_preview: Callable[[Preview], object] | None = None,
        **question: "Unpack[Question]",
    ) -> Stream[Why]:
        """As `why`, for every record that matches. Each answer comes as soon as it is found."""

        def ask() -> Iterator[Why]:
            options = {"limit": limit, "preview": on_preview is not None, **question}
            with closing(self._lines("why", [target, text], options)) as lines:
                for printed in map(answers.parse, lines):
                    if on_preview and "preview" in printed:
                        on_preview(answers.load(Preview, printed["preview"]))
                    else:
                        yield answers.load(Why, printed)

        return Stream(ask)

    def why_not(
        self,
        dataset: str,
        value: str | Mapping[str, Any] | None = None,
        *,
        where: str | None = None,
        from_: Target | None = None,
        **budget: "Unpack[Budget]",
    ) -> answers.WhyNot:
        """What keeps a record out of a dataset: that `value`, one that satisfies `where`, or what comes `from_` one."""
        text = values.dumps(values.Flattener().flatten(dict(value))[0]) if isinstance(value, Mapping) else value
        options = {"value": text, "where": where, "from": from_, **budget}
        return self._one(answers.WhyNot, "why-not", [dataset], options)

    def trace(self, record: Target, **budget: "Unpack[Budget]") -> answers.Trace:
        """What depends on a record, and where its effect stops."""
        return self._one(answers.Trace, "trace", [record], budget)

    def profile(self, operator: str | None = None, **budget: "Unpack[Budget]") -> Listing[Profile]:
        """Learns by sampling how one operator behaves, or all of them."""
        return Listing(self._load(Profile, "profile", [operator], budget))

    def index(self, operator: str | None = None, **budget: "Unpack[Budget]") -> Listing[Index]:
        """Attributes all the outputs of one operator, or of all, so that later questions are cheap."""
        return Listing(self._load(Index, "index", [operator], budget))

    @overload
    def diff(self, old: str | Run, new: str | Run, *, timeout: Duration | None = None) -> Listing[Difference]: ...
    @overload
    def diff(
        self, old: str | Run, new: str | Run, dataset: str, *, limit: int | None = None, timeout: Duration | None = None
    ) -> Stream[Change]: ...

    def diff(self, old: str | Run, new: str | Run, dataset: str | None = None, **options: Any) -> Any:
        """How each dataset differs between two runs or, for one `dataset`, the records that were added and removed."""
        if dataset is None:
            return Listing(self._load(Difference, "diff", [old, new], options, any_run=True))
        return Stream(lambda: self._load(Change, "diff", [old, new, dataset], options, any_run=True))

    def export(
        self,
        target: Target,
        text: str | None = None,
        *,
        format: Literal["prov", "dot", "mermaid"] = "prov",
        **question: "Unpack[Question]",
    ) -> str:
        """An answer as a graph for other tools."""
        return b"".join(self._lines("export", [target, text], {"format": format, **question, "json": False})).decode()

    def repro(self, folder: FileName, target: Target, text: str | None = None, **question: "Unpack[Question]") -> Path:
        """Writes a new folder with just an answer's source records and the pipeline."""
        list(self._lines("export", [target, text], {"repro": folder, **question}))
        return Path(folder)

    def delete(self, run: str | Run) -> None:
        list(self._lines("delete", [], {"run": run}))

    def _prepared(self, verb: str) -> AbstractContextManager[object]:
        """What must hold while a command runs."""
        return nullcontext()

    def _lines(
        self, verb: str, operands: list[Any], options: Mapping[str, Any], any_run: bool = False
    ) -> Generator[bytes, None, None]:
        given = command.flags({"json": True, **{name: _word(value) for name, value in options.items()}})
        arguments = [verb, *given, "--", *(str(_word(operand)) for operand in operands if operand is not None)]
        with self._prepared(verb):
            yield from command.lines(arguments, self._variables, without="PROBER_RUN" if any_run else None)

    def _load(
        self, kind: type[Loaded], verb: str, operands: list[Any], options: Mapping[str, Any], any_run: bool = False
    ) -> Iterator[Loaded]:
        with closing(self._lines(verb, operands, options, any_run)) as lines:
            yield from (answers.load(kind, answers.parse(line)) for line in lines)

    def _one(self, kind: type[Loaded], verb: str, operands: list[Any], options: Mapping[str, Any]) -> Loaded:
        (only,) = self._load(kind, verb, operands, options)
        return only
