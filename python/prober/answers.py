"""Records and answers. Their fields are those of docs/json.md, and `json` has whatever a later release adds."""

import dataclasses
import functools
import itertools
import json
import types
import typing
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Generic, Literal, TypeVar

from prober import drawing, passages, values
from prober.tabular import Tabular

T = TypeVar("T")
Kind = Literal["any", "all", "union", "intersection", "impact", "unique"]
Grain = Literal["fields", "paragraphs", "sentences", "words"]


@dataclass(frozen=True, kw_only=True)
class Item(Tabular):
    """One object that `prober --json` printed."""

    json: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def rows(self) -> Iterable[dict[str, Any]]:
        fields = ((it.name, getattr(self, it.name)) for it in dataclasses.fields(self) if it.repr)
        return [{name: self.json.get(name, value) for name, value in fields}]


@dataclass(frozen=True, kw_only=True)
class Place(Item):
    """Where a record is. Positions count from 1."""

    dataset: str
    position: int
    read_by: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"{self.dataset}:{self.position}"


@dataclass(frozen=True, kw_only=True)
class Part(Item):
    """A field that is needed, or the stretch `[start:end]` of its text. If `unproven`, it may not be needed."""

    field: str | None = None
    start: int | None = None
    end: int | None = None
    text: str
    unproven: bool = False

    def __str__(self) -> str:
        return (f"{self.field}: " if self.field else "") + f"⟦{self.text}⟧" + ("?" if self.unproven else "")


@dataclass(frozen=True, kw_only=True)
class Record(Place):
    # A dict if it has fields, and otherwise its text. None if it is `missing`.
    value: Any = field(default=None, hash=False)
    file: str | None = field(default=None, repr=False)
    line: int | None = field(default=None, repr=False)
    trace_id: str | None = field(default=None, repr=False)
    missing: bool = field(default=False, repr=False)
    filler: bool = field(default=False, repr=False)
    copies: int | None = field(default=None, repr=False)
    count: int | None = field(default=None, repr=False)
    change: Literal["added", "removed"] | None = field(default=None, repr=False)
    # Both are None unless the question had `within`. With no parts, nothing that it holds is needed.
    parts: tuple[Part, ...] | None = field(default=None, repr=False)
    reduced: Any = field(default=None, repr=False, hash=False)

    def __repr__(self) -> str:
        parts = "" if self.parts is None else f", parts={self.parts!r}"
        return f"Record(dataset={self.dataset!r}, position={self.position!r}, value={self.value!r}{parts})"

    def __getitem__(self, name: str) -> Any:
        return self.value[name]

    def row(self, **first: Any) -> dict[str, Any]:
        """A field with the name of another column is given as `value.NAME`."""
        marks = {name: getattr(self, name) for name in ("change", "count", "filler", "missing")}
        row = {**first, "dataset": self.dataset, "position": self.position, **{k: v for k, v in marks.items() if v}}
        if self.parts is not None:
            row["parts"] = [cells for part in self.parts for cells in part.rows()]
        taken = {*row, *marks}
        fields = self.value if isinstance(self.value, dict) else {"value": self.value}
        return row | {f"value.{name}" if name in taken else str(name): value for name, value in fields.items()}

    def rows(self) -> Iterable[dict[str, Any]]:
        return [self.row()]

    def _repr_html_(self) -> str:
        if self.parts is None:
            return super()._repr_html_()
        return drawing.box(_draw_parts(self), passages.legend(self.parts))


@dataclass(frozen=True, kw_only=True)
class FieldChange(Item):
    field: str
    old: Any = None
    new: Any = None


@dataclass(frozen=True, kw_only=True)
class Change(Record):
    """A record that only one of two runs has. An edit is two, each with the other's position."""

    run: str
    edited_to: int | None = None
    edited_from: int | None = None
    fields: tuple[FieldChange, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Assumption(Item):
    code: str
    operator: str


@dataclass(frozen=True, kw_only=True)
class Caveat(Item):
    """A warning. docs/warnings.md explains each `code`."""

    code: str
    message: str
    operator: str | None = None
    incidental: bool = False
    next: str | None = None
    ignore: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Tokens(Item):
    """What replays of calls to a language model used."""

    input: int = 0
    output: int = 0
    estimated: bool = False

    @property
    def total(self) -> int:
        return self.input + self.output

    def __str__(self) -> str:
        return ("about " if self.estimated else "") + drawing.count(self.total, "token")


@dataclass(frozen=True, kw_only=True)
class Rate(Item):
    """How many `times` some executions gave the target, `of` how many. That is 0 if the budget ended before any."""

    times: int = 0
    of: int = 0

    def __str__(self) -> str:
        return f"{self.times:,} of {self.of:,}"


@dataclass(frozen=True, kw_only=True)
class Step(Item):
    operator: str
    method: str
    executions: int = 0
    warm: int = 0
    records_fed: int = 0
    remembered: int = 0
    tokens: Tokens | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class Basis(Item):
    """What every answer rests on. Read `complete` and `warnings` before you trust one."""

    complete: bool
    warnings: tuple[Caveat, ...] = ()
    assumes: tuple[Assumption, ...] = ()
    steps: tuple[Step, ...] = field(default=(), repr=False)
    tokens: Tokens | None = field(default=None, repr=False)
    run: str = field(default="", repr=False)
    elapsed_ms: float = field(default=0, repr=False)
    trace_id: str | None = field(default=None, repr=False)

    def _draw(self, *parts: str, verdict: str = "") -> str:
        notes = [("Complete" if self.complete else "Not complete") + verdict]
        notes += [f"{it.operator}: {it.method}, {it.executions:,} executions" for it in self.steps]
        notes += [str(self.tokens)] if self.tokens else []
        notes += [f"assumes {it.operator}: {it.code}" for it in self.assumes]
        warnings = (drawing.warning(f"{it.code}: {it.message}") for it in self.warnings)
        return drawing.box(*parts, *warnings, drawing.note(" · ".join(notes)))

    def _repr_html_(self) -> str:
        return self._draw(drawing.table(self.rows()))


def _draw_parts(record: Record) -> str:
    reduced = drawing.folded("Reduced record", drawing.block(drawing.as_text(record.reduced)))
    return drawing.note(str(record)) + passages.draw(record.value, record.parts or ()) + reduced


def _draw_records(title: str, records: Iterable[Record]) -> str:
    """Each dataset has columns of its own. A record whose parts are known is drawn as those."""
    by_dataset: dict[str, list[Record]] = {}
    reduced: list[Record] = []
    for record in records:
        (by_dataset.setdefault(record.dataset, []) if record.parts is None else reduced).append(record)
    drawn = [_draw_parts(record) for record in reduced[: drawing.MOST_ROWS]]
    if hidden := reduced[drawing.MOST_ROWS :]:
        drawn.append(drawing.note(f"… and {drawing.count(len(hidden), 'more record')}"))
    drawn += (drawing.table(map(Record.row, its), len(its)) for its in by_dataset.values())
    return drawing.heading(title) + "".join(drawn)


@dataclass(frozen=True, kw_only=True)
class Hop(Item):
    operator: str
    method: str
    outputs: tuple[Place, ...] = ()
    inputs: tuple[Place, ...] = ()
    filler: tuple[Place, ...] = ()
    how: str | None = None


@dataclass(frozen=True, kw_only=True)
class Path(Item):
    hops: tuple[Hop, ...] = ()
    records: tuple[Record, ...] = ()

    def rows(self) -> Iterable[dict[str, Any]]:
        def named(places: tuple[Place, ...]) -> str:
            return " ".join(map(str, places))

        for hop in self.hops:
            row = {"outputs": named(hop.outputs), "operator": hop.operator, "method": hop.method}
            yield row | {"inputs": named(hop.inputs)} | ({"how": hop.how} if hop.how else {})


@dataclass(frozen=True, kw_only=True)
class SharedValue(Item):
    value: str
    field: str | None = None
    column: int | None = None
    truncated: bool = False


@dataclass(frozen=True, kw_only=True)
class Shared(Item):
    """What many records of one dataset have in common."""

    dataset: str
    records: int
    values: tuple[SharedValue, ...] = ()
    set: int | None = None


@dataclass(frozen=True, kw_only=True)
class Failure(Item):
    operator: str
    status: int
    stderr: str = ""
    hung: bool = False
    telling_lines: tuple[str, ...] = ()
    patience_ms: int | None = None


@dataclass(frozen=True, kw_only=True)
class Preview(Item):
    """A set that yields the target, and is not yet minimised."""

    target: Place | None = None
    records: tuple[Record, ...] = ()
    shared: tuple[Shared, ...] = ()

    def rows(self) -> Iterable[dict[str, Any]]:
        return map(Record.row, self.records)


@dataclass(frozen=True, kw_only=True)
class Why(Basis):
    """Its rows are the records of its sets, with the number of each one's `set`, or else its `records`."""

    target: Record | None = None
    kind: Kind = "any"
    minimal: bool = False
    sets: tuple[tuple[Record, ...], ...] = ()
    records: tuple[Record, ...] = ()
    unique: bool | None = None
    # These three are None unless the set was found by sampling, because an operator answers by chance.
    confidence: float | None = None
    reproduced: Rate | None = None
    whole_input: Rate | None = None
    paths: tuple[Path, ...] = field(default=(), repr=False)
    partial_path: Path | None = field(default=None, repr=False)
    shared: tuple[Shared, ...] = field(default=(), repr=False)
    failure: Failure | None = field(default=None, repr=False)
    with_: Record | None = field(default=None, repr=False)
    since: str | None = field(default=None, repr=False)
    changed_operators: tuple[str, ...] = field(default=(), repr=False)

    def rows(self) -> Iterable[dict[str, Any]]:
        yield from (record.row(set=number) for number, found in enumerate(self.sets, 1) for record in found)
        yield from map(Record.row, self.records)

    def _draw_odds(self) -> str:
        if self.confidence is None:
            return ""
        rates = "The search ended before it had measured how often the set gives the record."
        if self.reproduced and self.reproduced.of:
            whole = f", and the whole input in {self.whole_input}" if self.whole_input and self.whole_input.of else ""
            rates = f"The set gave the record in {self.reproduced} new executions{whole}."
        drawn = " and ".join(it.operator for it in self.assumes if it.code == "two-rates")
        assumption = drawing.note(
            f"It assumes that each execution of {drawn} is a new draw, "
            "at least twice as likely to give the record with its cause as without."
        )
        return drawing.heading(f"Confidence {self.confidence * 100:g}%. {rates}") + (assumption if drawn else "")

    def _repr_html_(self) -> str:
        asked = [record for record in (self.target, self.with_) if record]
        if self.failure:
            parts = [drawing.heading(f"Why does {self.failure.operator} fail?"), drawing.block(self.failure.stderr)]
        else:
            since = f" since {self.since}" if self.since else ""
            parts = [_draw_records(f"Why {' with '.join(map(str, asked))}{since}?", asked)]
        for number, found in enumerate(self.sets[: drawing.MOST_SETS], 1):
            which = f"Set {number} of {len(self.sets):,}" if self.sets[1:] else "It comes from"
            parts.append(_draw_records(f"{which}: {drawing.count(len(found), 'record')}", found))
        marked = [part for found in self.sets[: drawing.MOST_SETS] for record in found for part in record.parts or ()]
        parts += [passages.legend(marked), self._draw_odds()]
        if self.kind in ("any", "all"):
            parts += [] if self.sets else [drawing.heading("No set was found")]
        elif self.kind == "unique":
            said = {True: "There is one minimal set", False: "There are several minimal sets", None: "Not settled"}
            parts.append(drawing.heading(said[self.unique]))
        else:
            parts.append(_draw_records(f"The {self.kind}: {drawing.count(len(self.records), 'record')}", self.records))
        if self.changed_operators:
            parts.append(drawing.heading(f"Changed operators: {', '.join(self.changed_operators)}"))
        if path := next(iter(self.paths), self.partial_path):
            parts.append(drawing.folded("Path", drawing.table(path.rows(), len(path.hops))))
        return self._draw(*parts, verdict=", minimal" if self.minimal else ", not shown to be minimal")


@dataclass(frozen=True, kw_only=True)
class Fate(Item):
    """What becomes of one record. Its rows are the records that vanish without it."""

    record: Record | None = None
    lost: tuple[Record, ...] = ()
    stops_at: tuple[str, ...] = ()

    def rows(self) -> Iterable[dict[str, Any]]:
        return map(Record.row, self.lost)

    def _parts(self) -> str:
        stops = drawing.heading(f"Its effect stops at {', '.join(self.stops_at)}") if self.stops_at else ""
        lost = _draw_records(f"Found to vanish without it: {drawing.count(len(self.lost), 'record')}", self.lost)
        return _draw_records(f"What depends on {self.record}?", filter(None, [self.record])) + lost + stops


@dataclass(frozen=True, kw_only=True)
class Trace(Fate, Basis):
    def _repr_html_(self) -> str:
        return self._draw(self._parts())


@dataclass(frozen=True, kw_only=True)
class WhyNot(Basis):
    """Its rows are the records of its `blockers`, with the number of each one's `set`."""

    blockers: tuple[tuple[Record, ...], ...] = ()
    nearest: tuple[Fate, ...] = ()
    stops_at: tuple[str, ...] = ()
    displacers: tuple[Record, ...] = ()

    def rows(self) -> Iterable[dict[str, Any]]:
        return (record.row(set=number) for number, found in enumerate(self.blockers, 1) for record in found)

    def _repr_html_(self) -> str:
        shown = self.blockers[: drawing.MOST_SETS]
        parts = [_draw_records("It would appear without" if it else "It is there", it) for it in shown]
        parts = parts or [drawing.heading("No record was found that blocks it")]
        parts += [drawing.heading(f"It stops at {', '.join(self.stops_at)}")] if self.stops_at else []
        parts += [_draw_records("It is displaced by", self.displacers)] if self.displacers else []
        return self._draw(*parts, *(drawing.folded(f"Nearest: {it.record}", it._parts()) for it in self.nearest))


@dataclass(frozen=True, kw_only=True)
class CounterExample(Item):
    property: str
    message: str
    inputs: tuple[Record, ...] = ()
    input_count: int = 0
    output: Any = None


@dataclass(frozen=True, kw_only=True)
class Profile(Basis):
    operator: str
    shape: str = ""
    samples: int = 0
    monotonic: bool | None = None
    deterministic: bool | None = None
    counter_examples: tuple[CounterExample, ...] = field(default=(), repr=False)


@dataclass(frozen=True, kw_only=True)
class Index(Basis):
    operator: str
    outputs: int = 0
    attributed: int = 0


@dataclass(frozen=True, kw_only=True)
class Difference(Item):
    """How one dataset differs between two runs."""

    dataset: str
    added: int
    removed: int
    operator_changed: bool
    operator_changes: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    old_records: int | None = None
    new_records: int | None = None
    reordered: bool = False
    header_changed: bool = False
    parts_here: bool = False
    complete: bool = False
    warnings: tuple[Caveat, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Dataset(Item):
    dataset: str
    source: bool = False
    inputs: tuple[str, ...] = ()
    state: str = ""
    records: int = 0
    executions: int = 0
    gaps: int = 0
    expired: int = 0
    specs: tuple[str, ...] = ()
    file: str | None = None


@dataclass(frozen=True, kw_only=True)
class Run(Item):
    """Its rows are its datasets, if it came with them."""

    pipeline: str
    run: str
    state: str = ""
    started: str | None = None
    updated: str | None = None
    records: int = 0
    gaps: int = 0
    stored_bytes: int = 0
    trace_id: str | None = field(default=None, repr=False)
    datasets: tuple[Dataset, ...] = field(default=(), repr=False)

    def __getitem__(self, dataset: str) -> Dataset:
        return {it.dataset: it for it in self.datasets}[dataset]

    def rows(self) -> Iterable[dict[str, Any]]:
        return [row for dataset in self.datasets for row in dataset.rows()] or super().rows()


Listed = TypeVar("Listed", bound=Item)


class Listing(Tabular, list[Listed]):
    def rows(self) -> Iterable[dict[str, Any]]:
        return (row for item in self for row in item.rows())


class Stream(Tabular, Generic[Listed]):
    """Items as they arrive. Nothing is kept, so each pass asks anew, and leaving one early stops the work."""

    def __init__(self, start: Callable[[], Iterator[Listed]]) -> None:
        self._start = start

    def __iter__(self) -> Iterator[Listed]:
        return self._start()

    def rows(self) -> Iterable[dict[str, Any]]:
        for item in self:
            if not isinstance(item, Why):
                yield from item.rows()
                continue
            about = {"target": str(item.target), "complete": item.complete}
            # An answer that found nothing must not pass for one that was not asked for.
            for row in list(item.rows()) or [{}]:
                yield about | {f"value.{name}" if name in about else name: cell for name, cell in row.items()}

    def _repr_html_(self) -> str:
        items = iter(self)
        first = list(itertools.islice(items, 1))
        if not (first and isinstance(first[0], Why)):
            return drawing.box(drawing.table(row for item in itertools.chain(first, items) for row in item.rows()))
        # Each is drawn whole, so that its warnings show.
        first += itertools.islice(items, drawing.MOST_SETS)
        more = drawing.note("… and more answers") if first[drawing.MOST_SETS :] else ""
        return drawing.box(*(answer._repr_html_() for answer in first[: drawing.MOST_SETS]), more)


def parse(line: bytes) -> dict[str, Any]:
    return dict(json.loads(line, parse_float=_number))


def _number(text: str) -> float | Decimal:
    """A float, unless that would lose digits."""
    return float(text) if len(text) < 16 or Decimal(repr(float(text))) == Decimal(text) else Decimal(text)


def load(kind: type[T], printed: Any) -> T:
    return typing.cast(T, _loader(typing.cast(Any, kind))(printed))


@functools.cache
def _loader(kind: Any) -> Callable[[Any], Any]:
    if typing.get_origin(kind) in (tuple, types.UnionType):
        inner = _loader(typing.get_args(kind)[0])
        return (lambda items: tuple(map(inner, items))) if typing.get_origin(kind) is tuple else inner
    if not (isinstance(kind, type) and issubclass(kind, Item)):
        return lambda value: value
    fields = {name.rstrip("_"): (name, _loader(hint)) for name, hint in typing.get_type_hints(kind).items()}

    def load_item(printed: dict[str, Any]) -> Any:
        known = {fields[key][0]: fields[key][1](it) for key, it in printed.items() if key in fields and it is not None}
        for name in ("value", "reduced"):
            if isinstance(value := known.get(name), dict) and values.TYPES in value:
                known[name] = values.restore(value, makes_classes=False)
        return kind(**known, json=printed)

    return load_item
