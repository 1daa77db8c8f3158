"""Between the files of a pipeline and what a function takes and gives."""

import base64
import csv
import io
import itertools
import json
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any, BinaryIO

from prober import values
from prober.function import shapes, tables

# One input, as the sidecar describes it. Reading adds what it detects, so that subsets are read alike.
Layout = dict[str, Any]


def read_records(file: BinaryIO, layout: Layout) -> Iterator[Any]:
    match layout["format"]:
        case "parquet":
            if whole := file.read():
                yield from tables.rows_of(tables.read_arrow(whole))
        case "csv" | "tsv":
            names, rows = _read_cells(file, layout)
            for row in rows:
                cells = zip(itertools.chain(names, itertools.repeat("")), row, strict=False)
                yield {name or f"column{at}": cell for at, (name, cell) in enumerate(cells, 1) if name or cell}
        case "json":
            text, end = file.read().decode("utf-8-sig").strip(), 0
            while text := text[end:].lstrip():
                value, end = json.JSONDecoder().raw_decode(text)
                yield from value if isinstance(value, list) else [value]
        case format:
            for line in file:
                if format == "lines" or line.strip():
                    yield _read_line(line.removesuffix(b"\n").removesuffix(b"\r"), format)


def _read_line(line: bytes, format: str) -> Any:
    text = line.decode(errors="surrogateescape").removeprefix("\ufeff")
    if format == "jsonl" or text.lstrip().startswith("{"):
        with suppress(ValueError):
            return json.loads(text)
    return text


def _read_cells(file: BinaryIO, layout: Layout) -> tuple[list[str], Iterator[list[str]]]:
    """The rows are those that the sidecar takes for records. A name that is taken is given as empty."""
    text = io.TextIOWrapper(file, "utf-8-sig", "surrogateescape", newline="")
    lines = itertools.islice(text, (layout["header_row"] or 1) - 1, None)
    header = next((line for line in lines if line.strip(",;| \t\r\n")), "")
    if header.lower().startswith("sep=") and len(header.rstrip("\r\n")) == 5:
        layout["delimiter"], header = header[4], next(lines, "")
    delimiter = layout["delimiter"] or ("\t" if layout["format"] == "tsv" else max(",;\t|", key=header.count))
    csv.field_size_limit(sys.maxsize)
    last = ""
    cells = csv.reader((last := line for line in itertools.chain([header], lines)), delimiter=delimiter)
    rows = (row for row in cells if last.strip(f"{delimiter} \t\r\n"))
    names: list[str] = []
    for name in map(str.strip, next(rows, [])):
        names.append("" if name in names else name)
    return names, rows


def read_table(file: BinaryIO, layout: Layout, kind: str) -> Any:
    if layout["format"] == "parquet" and (whole := file.read()):
        return tables.from_parquet(whole, kind)
    import pyarrow as pa

    if "schema" in layout:
        whole = pa.py_buffer(base64.b64decode(layout["schema"]))
        types = {field.name: field.type for field in pa.ipc.read_schema(whole)}
    else:
        types = {}
    if is_text := layout["format"] in ("csv", "tsv"):
        names, rows = _read_cells(file, layout)
        names, cells = [name or f"column{at}" for at, name in enumerate(names, 1)], list(rows)
        columns = {name: [row[at] or None if at < len(row) else None for row in cells] for at, name in enumerate(names)}
    else:
        records = [it if isinstance(it, dict) else {"line": it} for it in read_records(file, layout)]
        names = list(dict.fromkeys(itertools.chain(types, *records)))
        columns = {name: [record.get(name) for record in records] for name in names}
    table = pa.table({name: _column(name, it, types.get(name), is_text, kind) for name, it in columns.items()})
    layout["schema"] = base64.b64encode(table.schema.serialize()).decode()
    return tables.from_arrow(table, kind)


def _column(name: str, cells: list[Any], known: Any, is_text: bool, kind: str) -> Any:
    """With the type that the whole input had, if its values fit that."""
    import pyarrow as pa

    try:
        column = pa.array(cells, pa.string() if is_text else None)
    except (pa.ArrowException, OverflowError) as error:
        sys.exit(f"the values of `{name}` fit no one type ({error}): take the input as records, not as a table")
    guesses = [pa.int64(), pa.float64(), pa.bool_()] if is_text else []
    # Arrow would read a hexadecimal ID as a number, and round a long one.
    if is_text and any(_is_id(cell) for cell in cells if cell):
        guesses = []
    for wanted in [known, *guesses] if known else guesses:
        with suppress(pa.ArrowException):
            column = column.cast(wanted)
            break
    # As pandas would make it, so that it is the same in a subset that has no nulls.
    has_gaps = kind.startswith("pandas") and pa.types.is_integer(column.type) and column.null_count
    return column.cast(pa.float64(), safe=False) if has_gaps else column


def _is_id(cell: str) -> bool:
    is_long = re.fullmatch(r"[-+]?\d{19,}", cell) and not -(2**63) <= Decimal(cell) < 2**63
    return bool(is_long) or cell.startswith(("0x", "0X"))


def write(items: Iterable[Any], format: str, out: BinaryIO) -> None:
    if format == "parquet":
        return _write_parquet(list(items), out)
    records = (
        row for item in items for row in ([item] if shapes.kind_of(item) == shapes.RECORD else tables.rows_of(item))
    )
    if format in ("csv", "tsv"):
        return _write_cells([_plain(record) for record in records], "," if format == "csv" else "\t", out)
    if format == "json":
        out.write(values.dumps([_plain(record) for record in records]).encode(errors="backslashreplace") + b"\n")
        return None
    for record in records:
        if isinstance(record, str) and (format == "lines" or record.startswith("{")):
            line = record.removesuffix("\n")
            if "\n" in line:
                sys.exit("it gave a string of several lines as one record: give each line alone, or put it in a dict")
            out.write(line.encode(errors="surrogateescape") + b"\n")
        else:
            out.write(values.dumps(_plain(record)).encode(errors="backslashreplace") + b"\n")
    return None


def _plain(record: Any) -> Any:
    try:
        return values.Flattener().flatten(record)[0]
    except values.Unwritable as error:
        sys.exit(f"it gave what cannot be written: {error}")


def _write_cells(records: list[Any], delimiter: str, out: BinaryIO) -> None:
    if not all(isinstance(record, dict) for record in records):
        sys.exit("the rows of a table need names for their cells: give dicts or a DataFrame")
    names, text = list(dict.fromkeys(itertools.chain(*records))), io.StringIO()
    rows = [[record.get(name) for name in names] for record in records]
    cells = [[it if it is None or isinstance(it, str) else values.dumps(it) for it in row] for row in rows]
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([names, *cells] if records else [])
    out.write(text.getvalue().encode(errors="surrogateescape"))


def _write_parquet(items: list[Any], out: BinaryIO) -> None:
    if not items:
        return
    if shapes.kind_of(items[0]).startswith("polars"):
        out.write(tables.to_parquet(items, keeps_positions=False))
        return
    import pyarrow as pa
    import pyarrow.parquet as pq

    if shapes.kind_of(items[0]) == shapes.RECORD:
        records = [it if isinstance(it, dict) else {tables.UNNAMED: it} for it in items]
        names = dict.fromkeys(itertools.chain(*records))
        parts = [pa.table({name: [record.get(name) for record in records] for name in names})]
    else:
        parts = [tables.to_arrow(item) for item in items]
    file = pa.BufferOutputStream()
    pq.write_table(pa.concat_tables(parts, promote_options="permissive"), file)
    out.write(file.getvalue())
