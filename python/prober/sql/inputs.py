"""Each input as a view of a file.

Text has no types, so they are detected once, on the whole input. A replay is given that `Reading`, and detects nothing.
"""

import csv
import hashlib
import itertools
import mmap
import os
import re
from typing import NamedTuple, TypedDict

import duckdb

from .database import Connection, Mistake, one, quoted, type_named

NO_TYPE = '"NULL"'
# DuckDB writes these to JSON as text, and does not read them back.
CAST_FROM_TEXT = {"BIT", "BIGNUM", "BLOB"}
# Parquet has no integer as wide as these, and DuckDB would write a float.
WIDE = {"HUGEINT", "UHUGEINT"}
DELIMITERS = ",;\t|"
DIALECT = """quote = '"', escape = '"', header = true, null_padding = true, strict_mode = false, comment = ''"""


class Reading(TypedDict):
    name: str
    # As the sidecar names it, or else "text" for lines that are not JSON, or "series" for JSON that is no array.
    format: str
    delimiter: str | None
    header_row: int | None
    # Empty for an input that had no records. For Parquet, only those that are to be cast.
    columns: dict[str, str]
    # By type, for a table whose dates or timestamps are not written as in ISO 8601.
    patterns: dict[str, str]


class Header(NamedTuple):
    lines_above: int
    delimiter: str
    names: list[str]


def file_of(dataset: str) -> str:
    """Where an input is put, within the connection's folder."""
    return "input-" + hashlib.sha256(dataset.encode()).hexdigest()[:16]


def detect(connection: Connection, reading: Reading, known: dict[str, str]) -> Reading:
    """Completes a reading from the whole input. The columns that it has already, and those `known`, keep their types."""
    if reading["format"] == "parquet":
        # A query's widest integers were written as decimals.
        return {**reading, "columns": {it: kind for it, kind in reading["columns"].items() if kind in WIDE} | known}
    detected, is_table = reading.copy(), reading["format"] in ("csv", "tsv")
    if not reading["columns"]:
        (_detect_table if is_table else _detect_records)(connection, detected)
    # JSON may have a field that none of these records shows.
    if is_table and detected["columns"] and (unknown := [name for name in known if name not in detected["columns"]]):
        columns = ", ".join(detected["columns"])
        raise Mistake(f"`types` names the column {unknown[0]!r} of {reading['name']}, which has only these: {columns}")
    detected["columns"] = detected["columns"] | known
    return detected


def rows(connection: Connection, reading: Reading) -> str:
    """A query for the records of an input, in order."""
    file = file_of(reading["name"])
    if reading["format"] == "parquet":
        casts = [f"{_cast(connection, quoted(it), kind)} AS {quoted(it)}" for it, kind in reading["columns"].items()]
        replaced = f"REPLACE ({', '.join(casts)})" if casts else ""
        return f"SELECT * {replaced} FROM read_parquet('{file}')"
    # A replay may be fed records where the run had none.
    reading = reading if reading["columns"] else detect(connection, reading, {})
    if reading["format"] in ("csv", "tsv"):
        return _table_rows(connection, reading)
    if not reading["columns"] and reading["format"] != "lines":
        return "SELECT NULL AS line WHERE false"
    if reading["format"] == "text" or not reading["columns"]:
        lines = "unnest(string_split(regexp_replace(content, '\\n$', ''), chr(10)))"
        line = _cast(connection, "regexp_replace(line, '\\r$', '')", reading["columns"].get("line", "VARCHAR"))
        return f"SELECT {line} AS line FROM (SELECT {lines} AS line FROM read_text('{file}') WHERE size > 0)"
    return _json_rows(connection, reading)


def _cast(connection: Connection, value: str, kind: str) -> str:
    return "NULL" if kind == NO_TYPE else f"CAST({value} AS {type_named(connection, kind)})"


def _parameter(connection: Connection, value: object) -> str:
    """A view cannot have parameters, but it can read a variable that was set with one."""
    name = "v" + hashlib.sha256(repr(value).encode()).hexdigest()[:32]
    connection.execute(f"SET VARIABLE {name} = ?", [value])
    return f"getvariable('{name}')"


def _header(reading: Reading) -> Header:
    """As the sidecar finds it: the first row from `header_row` on that is not empty."""
    delimiter = reading["delimiter"] or ("\t" if reading["format"] == "tsv" else None)
    with open(file_of(reading["name"]), encoding="utf-8-sig", errors="replace", newline="\n") as file:
        for above, line in enumerate(file):
            if above == 0 and (named := re.fullmatch(r"sep=(.)\r?\n", line, re.IGNORECASE)):
                delimiter = delimiter or named[1]
            elif above + 1 >= (reading["header_row"] or 0) and line.strip((delimiter or DELIMITERS) + " \t\r\n"):
                delimiter = delimiter or max(DELIMITERS, key="".join(line.split('"')[::2]).count)
                try:
                    cells = next(csv.reader(itertools.chain([line], file), delimiter=delimiter))
                except csv.Error as error:
                    raise Mistake(f"the header of {reading['name']} cannot be read: {error}") from None
                return Header(above, delimiter, _distinct([cell.strip() for cell in cells]))
    raise Mistake(f"{reading['name']} has no header, so its columns are not known: have its writer always write one")


def _distinct(names: list[str]) -> list[str]:
    taken: dict[str, str] = {}
    for number, name in enumerate(names, 1):
        name = f"column{number}" if not name or name.lower() in taken else name
        while name.lower() in taken:
            name += "_"
        taken[name.lower()] = name
    return list(taken.values())


def _cells(connection: Connection, reading: Reading, header: Header) -> str:
    """The rows as text, without the empty ones, which are no records."""
    columns = _parameter(connection, dict.fromkeys(header.names, "VARCHAR"))
    options = f"columns = {columns}, delim = {_parameter(connection, header.delimiter)}, skip = {header.lines_above}"
    options += f", {DIALECT}, auto_detect = false, allow_quoted_nulls = false"
    filled = " OR ".join(f"{it} = '' OR trim({it}, ' ' || chr(9)) <> ''" for it in map(quoted, header.names))
    return f"FROM read_csv('{file_of(reading['name'])}', {options}) WHERE {filled}"


def _detect_table(connection: Connection, reading: Reading) -> None:
    header = _header(reading)
    # A tidy copy, because empty rows, ragged rows and stray quotes would mislead the detection.
    cells = f"SELECT nullif(COLUMNS(*), '') FROM ({_cells(connection, reading, header)})"
    if not one(connection, f"COPY ({cells}) TO 'tidy' (FORMAT csv, HEADER true, USE_TMP_FILE false)"):
        return
    options = f"delim = ',', skip = 0, {DIALECT}, sample_size = -1"
    sniff = f"SELECT Columns, DateFormat, TimestampFormat FROM sniff_csv('tidy', {options})"
    [(columns, dates, timestamps)] = connection.execute(sniff).fetchall()
    os.remove("tidy")
    reading["columns"] = {name: column["type"] for name, column in zip(header.names, columns)}
    patterns = {"DATE": dates, "TIMESTAMP": timestamps}
    reading["patterns"] = {kind: it for kind, it in patterns.items() if it and not it.startswith("%Y-%m-%d")}


def _table_rows(connection: Connection, reading: Reading) -> str:
    header, columns = _header(reading), []
    for name in header.names:
        kind = reading["columns"].get(name, "VARCHAR" if reading["columns"] else NO_TYPE)
        value = f"nullif({quoted(name) if kind == 'VARCHAR' else f'trim({quoted(name)})'}, '')"
        if pattern := reading["patterns"].get(kind):
            value = f"strptime({value}, {_parameter(connection, pattern)})"
        columns.append(f"{_cast(connection, value, kind)} AS {quoted(name)}")
    return f"SELECT {', '.join(columns)} FROM ({_cells(connection, reading, header)})"


def _json_source(reading: Reading) -> str:
    layout = {"json": "array", "series": "unstructured"}.get(reading["format"], "newline_delimited")
    return f"'{file_of(reading['name'])}', format = '{layout}', records = true"


def _detect_records(connection: Connection, reading: Reading) -> None:
    file = file_of(reading["name"])
    with open(file, "rb") as opened:
        start = opened.read(4096).strip()
        if not start.strip(b"[] \t\r\n" if reading["format"] == "json" else b"") and not opened.read(1):
            return
    if reading["format"] == "json" and not start.startswith(b"["):
        reading["format"] = "series"
    # With fewer limits, objects that have many or rare fields would become one column.
    options = "sample_size = -1, map_inference_threshold = -1, field_appearance_threshold = 0"
    try:
        described = connection.execute(f"DESCRIBE FROM read_json({_json_source(reading)}, {options})").fetchall()
    except duckdb.Error as error:
        if reading["format"] in ("json", "series"):
            raise Mistake(f"the records of {reading['name']} must be JSON objects: {error}") from None
        if reading["format"] == "jsonl":
            remedy = 'mend it, or set format = "lines" to query its lines as text'
            raise Mistake(f"a line of {reading['name']} is no JSON object: {remedy}. {error}") from None
        reading["format"], reading["columns"] = "text", {"line": "VARCHAR"}
        return
    reading["columns"] = columns = {name: kind for name, kind, *_ in described}
    _refuse_renamed(reading)
    # DuckDB does not say which pattern it found for dates, so only those of ISO 8601 can be read again.
    if times := [name for name, kind in columns.items() if kind.startswith(("DATE", "TIMESTAMP")) and "[" not in kind]:
        are_iso = ", ".join(f"bool_and(regexp_matches({quoted(name)}, '^\\d{{4}}-'))" for name in times)
        check = f"SELECT {are_iso} FROM read_json({_json_source(reading)}, columns = ?)"
        [verdicts] = connection.execute(check, [dict.fromkeys(times, "VARCHAR")]).fetchall()
        columns.update({name: "VARCHAR" for name, is_iso in zip(times, verdicts) if not is_iso})


def _refuse_renamed(reading: Reading) -> None:
    """DuckDB numbers a field whose name another has in a different case, and would then find no value for it."""
    names = {name.lower() for name in reading["columns"]}
    for name in reading["columns"]:
        if (numbered := re.fullmatch(r"([ -~]+)_\d+", name)) and numbered[1].lower() in names:
            with open(file_of(reading["name"]), "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as text:
                if text.find(f'{name}"'.encode()) < 0:
                    cause = f"{reading['name']} has fields named {numbered[1]!r} that differ only in case"
                    raise Mistake(f"{cause}, which SQL cannot tell apart: rename one")


def _json_rows(connection: Connection, reading: Reading) -> str:
    kinds = reading["columns"]
    read = {it: "VARCHAR" if kind in {NO_TYPE, *CAST_FROM_TEXT} else kind for it, kind in kinds.items()}
    columns = ", ".join(f"{_cast(connection, quoted(name), kind)} AS {quoted(name)}" for name, kind in kinds.items())
    return f"SELECT {columns} FROM read_json({_json_source(reading)}, columns = {_parameter(connection, read)})"
