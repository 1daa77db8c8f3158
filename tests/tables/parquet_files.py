"""Writes made-up Parquet files with four libraries (`make`), and has each compare them with our copies (`check`)."""

import sys
import uuid
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

NAN, INF = float("nan"), float("inf")
MOMENT = datetime(2024, 2, 29, 13, 4, 5, 678000)
DATABASE = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})


def scalars():
    columns = {
        "flag": pa.array([True, None, False, True]),
        "half": pa.array(np.array([0.1, NAN, -INF, 65504], np.float16)),
        "single": pa.array([0.1, NAN, -0.0, None], pa.float32()),
        "double": pa.array([1e300, INF, 5e-324, None]),
        "price": pa.array([Decimal("12.50"), Decimal("-0.05"), None, 0], pa.decimal128(9, 2)),
        "wide": pa.array([Decimal("1234567890123456789012345678.0123456789"), -1, None, 0], pa.decimal128(38, 10)),
        "day": pa.array([date(2024, 2, 29), date.min, date.max, None]),
        "text": pa.array(['Ελλάδα "x"\r\n', "", None, "\0"]),
        "bytes": pa.array([b"\xff\x00", b"plain", b"", None]),
        "fixed": pa.array([b"ab", b"\xfe\xff", None, b"\0\0"], pa.binary(2)),
        "id": pa.array([uuid.UUID(int=2**127 + 1).bytes, None, bytes(16), None], pa.uuid()),
        "nothing": pa.nulls(4),
        "no_text": pa.nulls(4, pa.string()),
        "took": pa.array([timedelta(seconds=1), None, timedelta(0), timedelta(days=-1)]),
        "time_ms": pa.array([MOMENT.time(), time(0), None, None], pa.time32("ms")),
        "time_us": pa.array([MOMENT.time(), time.max, None, None], pa.time64("us")),
        "time_ns": pa.array([1000, 0, None, None], pa.time64("ns")),
    }
    for bits in 8, 16, 32, 64:
        columns[f"i{bits}"] = pa.array([-(2 ** (bits - 1)), 2 ** (bits - 1) - 1, 0, None], f"int{bits}")
        columns[f"u{bits}"] = pa.array([2**bits - 1, 0, 1, None], f"uint{bits}")
    for unit in "ms", "us", "ns":
        columns[f"at_{unit}"] = pa.array([1709211845, -1, 0, None], pa.timestamp(unit))
        columns[f"utc_{unit}"] = pa.array([MOMENT, None, None, datetime(1700, 1, 1)], pa.timestamp(unit, "UTC"))
    columns["athens"] = pa.array([MOMENT.replace(tzinfo=UTC)] * 4, pa.timestamp("us", "Europe/Athens"))
    return pa.table(columns).replace_schema_metadata({"origin": "made up"})


def nested():
    item = pa.struct([("n", pa.int32()), ("tags", pa.list_(pa.string()))])
    required = pa.struct([pa.field("xs", pa.list_(pa.field("element", pa.int8(), False)), False)])
    return pa.table({
        "list": [[1, None, 3], [], None, [None]],
        "lists": [[[1], [], None, [2, None]], [None], None, [[]]],
        "struct": [{"a": 1, "b": {"c": "x"}}, {"a": None, "b": None}, None, {"a": None, "b": {"c": None}}],
        "items": pa.array([[{"n": 1, "tags": ["a", "b"]}, None, {"tags": []}], [{}], [], None], pa.list_(item)),
        "map": pa.array([[("b", [1]), ("a", None)], [], None, [("", [])]], pa.map_(pa.string(), pa.list_(pa.int8()))),
        "by_number": pa.array([[(1, "x")], [], None, [(2, None), (3, "y")]], pa.map_(pa.int32(), pa.string())),
        "pair": pa.array([[1, 2], [None, 4], [5, 6], [7, 8]], pa.list_(pa.int8(), 2)),
        "required": pa.array([{"xs": [1, 2]}, {"xs": []}, None, {"xs": [3]}], required),
    })  # fmt: skip


def long_table(rows):
    return pa.table({
        "n": range(rows),
        "word": [None if n % 7 == 0 else f"word {n // 3}" for n in range(rows)],
        "label": [f"label {n}" for n in range(rows)],
        "ratio": [n / 7 for n in range(rows)],
        "list": [list(range(700 if n == 5 else n % 4)) for n in range(rows)],
    })  # fmt: skip


def make():
    pq.write_table(scalars(), "scalars.parquet", write_page_checksum=True)
    pq.write_table(scalars(), "scalars-v2.parquet", data_page_version="2.0", store_decimal_as_integer=True)
    pq.write_table(nested(), "nested.parquet", compression="none")
    pq.write_table(nested(), "nested-v2.parquet", data_page_version="2.0", use_compliant_nested_type=False)
    pq.write_table(scalars().slice(0, 0), "empty.parquet")
    moments = pa.table({"at": pa.array([1709211845678000001, -1, None], pa.timestamp("ns"))})
    pq.write_table(moments, "int96.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    for codec in "snappy", "zstd", "gzip", "lz4", "brotli":
        pq.write_table(long_table(900), f"{codec}.parquet", compression=codec, row_group_size=400, data_page_size=99)
    encodings = {"n": "DELTA_BINARY_PACKED", "word": "DELTA_BYTE_ARRAY", "label": "DELTA_LENGTH_BYTE_ARRAY"}
    encodings["ratio"] = "BYTE_STREAM_SPLIT"
    pq.write_table(
        long_table(300), "delta.parquet", use_dictionary=False, column_encoding=encodings, compression="none"
    )
    frame = pd.DataFrame({"kind": pd.Categorical(["a", "b", "a"]), "n": pd.array([1, None, 3], "Int64"), "x": NAN})
    frame["size"] = pd.Categorical(["large", None, "small"], ["small", "medium", "large"], ordered=True)
    frame["side"] = pd.Categorical(["left", "left", "left"], ["right", "left"])
    frame["bin"] = pd.Categorical(["299", "7", "256"], [str(n) for n in range(300)], ordered=True)
    frame["word"] = pd.Categorical(["z", "y", "x"])
    frame.to_parquet("pandas.parquet")
    frame.set_axis(pd.Index([7, 8, 9], name="key")).to_parquet("pandas-index.parquet")
    pl.from_arrow(scalars().drop_columns("id")).write_parquet("polars.parquet")
    levels = pl.Series("level", ["high", None, "low", "low"], pl.Enum(["low", "high"]))
    pl.from_arrow(nested()).with_columns(levels).write_parquet("polars-nested.parquet")
    DATABASE.sql("""copy (select uuid '00112233-4455-6677-8899-aabbccddeeff' id, interval '1 month 2 days 3 seconds' gap,
        'infinity'::timestamp as "end", '-infinity'::date as start, 1.5::decimal(4, 1) small, 2.25::decimal(18, 3) medium,
        -3::decimal(38, 0) large, map {'a': [{'b': 1}]} as map, 'x'::enum('x', 'y') kind, '{"a": 1}'::json doc,
        timetz '01:02:03+00' clock, timestamptz '2024-01-02 03:04:05+00' as "at" from range(2)) to 'duckdb.parquet'""")
    DATABASE.sql("copy (from 'nested.parquet') to 'duckdb-nested.parquet'")
    DATABASE.sql("copy (from 'zstd.parquet') to 'duckdb-v2.parquet' (parquet_version v2)")


def by_pyarrow(path):
    table = pq.read_table(path)
    metadata = pq.read_metadata(path).metadata
    # Python's own dates are too narrow and too coarse.
    exact = {pa.types.is_timestamp: pa.int64(), pa.types.is_date32: pa.int32()}
    columns = [next((c.cast(to) for test, to in exact.items() if test(c.type)), c).to_pylist() for c in table.columns]
    return (table.schema, metadata), list(zip(*columns))


def by_polars(path):
    frame = pl.read_parquet(path)
    return frame.schema, frame.cast({pl.Categorical: pl.String}).select(pl.all().to_physical()).rows()


def by_duckdb(path):
    table = DATABASE.read_parquet(str(path))
    return (table.columns, table.types), table.select("columns(*)::varchar").fetchall()


def by_pandas(path):
    frame = pd.read_parquet(path)
    return list(frame.columns), frame.reset_index(drop=frame.index.name is None).to_numpy(object).tolist()


def check():
    for original in Path().glob("*.parquet"):
        readers = [by_pyarrow, by_duckdb]
        # Polars reads no intervals.
        readers += [by_polars] if original.stem != "duckdb" else []
        readers += [by_pandas] if original.stem.startswith("pandas") else []
        for read in readers:
            schema, rows = read(original)
            for folder, kept in ("all", rows), ("odd", rows[1::2]), ("none", []):
                our_schema, our_rows = read(folder / original)
                where = f"{read.__name__} on {folder / original}"
                assert our_schema == schema, f"{where}: {our_schema} is not {schema}"
                assert repr(our_rows) == repr(kept), f"{where}: {our_rows} is not {kept}"
    pd.testing.assert_frame_equal(pd.read_parquet("all/pandas.parquet"), pd.read_parquet("pandas.parquet"))
    declared = ["size", "side", "bin"]
    whole, odd = pd.read_parquet("pandas.parquet"), pd.read_parquet("odd/pandas.parquet")
    assert list(odd[declared].dtypes) == list(whole[declared].dtypes)
    assert list(odd["word"].cat.categories) == ["y"]


if __name__ == "__main__":
    {"make": make, "check": check}[sys.argv[1]]()
