"""DataFrames as Parquet, and back with the types that they had.

A library is imported only once one of its tables is met.
"""

import base64
import io
import json
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

from prober import values

# The column for a pandas index of unnamed integers. Those are positions, so no comparison of records counts it.
POSITIONS = "$index"

KINDS = (
    "pandas.DataFrame",
    "pandas.Series",
    "polars.DataFrame",
    "polars.Series",
    "pyarrow.Table",
    "pyarrow.RecordBatch",
)
# They are stored with every block of records. Beyond this, a subset has only the categories that it uses.
MOST_CATEGORY_BYTES = 16 << 10
CATEGORIES = b"prober.dictionaries"
# The names of a pandas frame's columns, if they mix text with other types.
LABELS = b"prober.labels"
UNNAMED = "value"
# Pieces that reuse their memory take less than half the time of one large file.
PIECE_BYTES = 3 << 20


def kind_of(value: Any) -> str | None:
    """One of KINDS, or None for what is no table."""
    if type(value) in (dict, str, tuple):
        return None
    for kind in KINDS:
        library, _, name = kind.partition(".")
        if isinstance(value, getattr(sys.modules.get(library), name, ())):
            return kind
    return None


def has_positions(table: Any) -> bool:
    """Whether it has an index of unnamed integers other than 0, 1, 2 and so on."""
    if not (kind_of(table) or "").startswith("pandas"):
        return False
    return _is_positions(table.index) and not table.index.equals(sys.modules["pandas"].RangeIndex(len(table)))


def _is_positions(index: Any) -> bool:
    return bool(index.names == [None] and index.dtype.kind in "iu")


def to_arrow(table: Any, keeps_positions: bool = False) -> Any:
    import pyarrow as pa

    kind = kind_of(table) or ""
    if kind.endswith("Series"):
        table = table.to_frame(UNNAMED if table.name in (None, "") else table.name)
    if kind.startswith("polars"):
        return table.to_arrow()
    if kind.startswith("pyarrow"):
        return pa.Table.from_batches([table]) if kind == "pyarrow.RecordBatch" else table
    is_positions = _is_positions(table.index)
    attrs, table, noted = table.attrs, sys.modules["pandas"].DataFrame(table).copy(deep=False), {}
    # Arrow would warn the caller of attributes and names that it cannot keep.
    with suppress(TypeError, ValueError):
        json.dumps(attrs)
        table.attrs = attrs
    if table.columns.nlevels == 1 and "mixed" in table.columns.inferred_type:
        with suppress(values.Unwritable):
            noted[LABELS] = values.encode([[str(it), it] for it in table.columns])
        table.columns = table.columns.map(str)
    if is_positions and keeps_positions:
        table.index = table.index.rename(POSITIONS)
    # Threads would make a later fork of the caller unsafe.
    table = pa.Table.from_pandas(table, preserve_index=keeps_positions or not is_positions, nthreads=1)
    return table.replace_schema_metadata(table.schema.metadata | noted) if noted else table


def to_parquet(tables: Sequence[Any], keeps_positions: bool) -> memoryview:
    """One file with the rows of some tables of one kind."""
    parts = [_writable(table, keeps_positions, ()) for table in tables]
    if not parts[1:]:
        return _write(parts[0])
    if kind_of(parts[0]) == "polars.DataFrame":
        return _write(sys.modules["polars"].concat(parts, how="diagonal_relaxed"))
    return _write(sys.modules["pyarrow"].concat_tables(parts, promote_options="permissive"))


def parquet_pieces(table: Any, keeps_positions: bool, secret: Collection[str]) -> Iterator[tuple[int, memoryview]]:
    """Files that hold a table's rows between them, each with the number of its rows."""
    whole = _writable(table, keeps_positions, secret)
    size = whole.estimated_size() if kind_of(whole) == "polars.DataFrame" else whole.nbytes
    rows = max(1, len(whole) * PIECE_BYTES // max(size, 1))
    for start in range(0, max(len(whole), 1), rows):
        piece = whole.slice(start, rows)
        yield len(piece), _write(piece)


def _writable(table: Any, keeps_positions: bool, secret: Collection[str]) -> Any:
    if kind_of(table) == "polars.Series":
        return table.to_frame(table.name or UNNAMED)
    if kind_of(table) == "polars.DataFrame":
        return table
    return _without_dictionaries(to_arrow(table, keeps_positions), secret)


def _write(table: Any) -> memoryview:
    """The file is read once and at once, so nothing is spent on making it small."""
    if kind_of(table) == "polars.DataFrame":
        file = io.BytesIO()
        table.write_parquet(file, compression="uncompressed", statistics=False)
        return file.getbuffer()
    import pyarrow as pa
    import pyarrow.parquet as pq

    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="none", use_dictionary=False, write_statistics=False)
    return memoryview(sink.getvalue()).cast("B")


def _without_dictionaries(table: Any, secret: Collection[str]) -> Any:
    """Parquet forgets categories that are unused or are not text, so they go in the metadata."""
    import pyarrow as pa

    noted = {}
    for at, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            column = table.column(at).unify_dictionaries()
            categories = column.chunk(0).dictionary if column.num_chunks else pa.array([], field.type.value_type)
            if field.name in secret or categories.nbytes > MOST_CATEGORY_BYTES:
                categories = pa.array([], categories.type)
            batch = pa.record_batch([categories], ["category"])
            noted[field.name] = [field.type.ordered, base64.b64encode(batch.serialize()).decode()]
            cells = pa.chunked_array([it.dictionary.take(it.indices) for it in column.chunks], categories.type)
            table = table.set_column(at, field.name, cells)
    metadata = {**(table.schema.metadata or {}), CATEGORIES: json.dumps(noted)}
    return table.replace_schema_metadata(metadata) if noted else table


def read_arrow(parquet: bytes) -> Any:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(parquet))
    table, metadata = file.read(use_threads=False), file.metadata.metadata or {}
    if written := metadata.get(b"ARROW:schema"):
        # Parquet has no timestamps in seconds, for one.
        for at, field in enumerate(pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))):
            if pa.types.is_temporal(field.type) and table.field(at).type != field.type:
                table = table.set_column(at, field, table.column(at).cast(field.type))
    for name, (is_ordered, noted) in json.loads(metadata.get(CATEGORIES, "{}")).items():
        with suppress(KeyError):
            at, column = table.schema.get_field_index(name), table.column(name)
            schema = pa.schema([("category", column.type)])
            categories = pa.ipc.read_record_batch(pa.py_buffer(base64.b64decode(noted)), schema).column(0)
            table = table.set_column(at, name, _with_dictionary(column.combine_chunks(), categories, is_ordered))
    return table


def _with_dictionary(column: Any, categories: Any, is_ordered: bool) -> Any:
    import pyarrow as pa

    codes = {repr(value): code for code, value in enumerate(categories.to_pylist())}
    keys = [None if value is None else repr(value) for value in column.to_pylist()]
    others = sorted({key: row for row, key in enumerate(keys) if key and key not in codes}.items())
    codes.update({key: code for code, (key, _) in enumerate(others, len(codes))})
    dictionary = pa.concat_arrays([categories, column.take(pa.array([row for _, row in others], pa.int64()))])
    indices = pa.array([codes[key] if key else None for key in keys], pa.int32())
    return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=is_ordered)


def from_parquet(parquet: bytes, kind: str, keeps_positions: bool = True) -> Any:
    # That also tells Arrow of pandas' own types.
    preload([kind])
    if not kind.startswith("polars"):
        return from_arrow(read_arrow(parquet), kind, keeps_positions)
    import polars as pl

    frame = pl.read_parquet(io.BytesIO(parquet)).drop(POSITIONS, strict=False)
    return frame.to_series() if kind == "polars.Series" else frame


def from_arrow(table: Any, kind: str, keeps_positions: bool = True) -> Any:
    import pyarrow as pa

    is_pandas = kind.startswith("pandas")
    if POSITIONS in table.column_names and not (is_pandas and keeps_positions and not table[POSITIONS].null_count):
        table = table.drop_columns(POSITIONS)
    if is_pandas:
        return _to_pandas(table, kind)
    if kind.startswith("polars"):
        import polars as pl

        return pl.DataFrame(table).to_series() if kind == "polars.Series" else pl.DataFrame(table)
    if kind == "pyarrow.RecordBatch":
        return pa.record_batch([column.combine_chunks() for column in table.columns], schema=table.schema)
    return table


def _to_pandas(table: Any, kind: str) -> Any:
    import pandas as pd
    import pyarrow as pa

    described = table.schema.pandas_metadata or {}
    labels = {}
    for at, field in enumerate(table.schema):
        # Arrow cannot convert categories of pandas' own types, such as the intervals of `cut`, so numbers stand in.
        if pa.types.is_dictionary(field.type) and isinstance(field.type.value_type, pa.BaseExtensionType):
            coded = table.column(at).chunk(0)
            labels[field.name] = pd.Index(pa.table({"category": coded.dictionary}).to_pandas()["category"].array)
            numbers = pa.array(range(len(coded.dictionary)), pa.int64())
            coded = pa.DictionaryArray.from_arrays(coded.indices, numbers, ordered=field.type.ordered)
            table = table.set_column(at, field.name, coded)
    frame = table.to_pandas(use_threads=False)
    for name in labels.keys() & set(frame.columns):
        frame[name] = frame[name].cat.rename_categories(labels[name])
    if labels.keys() & set(frame.index.names):
        levels = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
        frame = frame.set_index([it.rename_categories(labels[it.name]) if it.name in labels else it for it in levels])
    columns = [it for it in described.get("columns", []) if it["field_name"] not in described["index_columns"]]
    for at, column in enumerate(columns if len(columns) == len(frame.columns) else []):
        # Arrow would turn these into floats, arrays or its own strings.
        if column["numpy_type"] == "object":
            cells = table[column["field_name"]].to_pylist()
            frame.isetitem(at, pd.Series(cells, index=frame.index, dtype=object))
    if noted := (table.schema.metadata or {}).get(LABELS):
        frame = frame.rename(columns=dict(values.decode(noted)))
    if frame.index.name == POSITIONS:
        frame.index.name = None
    # What Arrow lends cannot be changed in place.
    frame = frame.copy()
    if kind == "pandas.Series":
        return frame.iloc[:, 0].rename(None if frame.columns[0] == UNNAMED else frame.columns[0])
    return frame


def rows_of(table: Any) -> list[dict[str, Any]]:
    """With no positions."""
    if kind_of(table) == "polars.DataFrame":
        return list(table.to_dicts())
    return list(from_arrow(to_arrow(table), "pyarrow.Table").to_pylist())


def preload(kinds: Collection[str | None]) -> None:
    """Imports what reading and writing such tables would, so that the forks of a resident need not."""
    libraries = {kind.partition(".")[0] for kind in kinds if kind in KINDS}
    for library in libraries:
        __import__(library)
    if libraries - {"polars"}:
        __import__("pyarrow.parquet")
    if "pandas" in libraries:
        __import__("pyarrow.pandas_compat")
        with suppress(ImportError):
            __import__("pandas.core.arrays.arrow.extension_types")
