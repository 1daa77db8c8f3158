"""Rows as DataFrames, with no value lost on the way."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from prober import drawing


def _kinds(cells: list[Any]) -> set[type]:
    return set(map(type, cells))


def _is_long(cell: Any) -> bool:
    return type(cell) is int and abs(cell) > 2**53


def _fit_one_type(cells: list[Any]) -> bool:
    cells = [cell for cell in cells if cell is not None]
    kinds = _kinds(cells)
    if kinds == {dict}:
        return all(_fit_one_type([cell.get(name) for cell in cells]) for name in set().union(*cells))
    if kinds and kinds <= {list, tuple}:
        return _fit_one_type([item for cell in cells for item in cell])
    return len(kinds) <= 1 or (kinds <= {int, float, Decimal} and not any(map(_is_long, cells)))


def _texts(cells: list[Any]) -> list[str | None]:
    return [None if cell is None else drawing.as_text(cell) for cell in cells]


class Tabular:
    """What has rows, and so can become a DataFrame and draw itself in a notebook."""

    def rows(self) -> Iterable[dict[str, Any]]:
        raise NotImplementedError

    def _columns(self) -> dict[str, list[Any]]:
        rows = list(self.rows())
        return {name: [row.get(name) for row in rows] for name in dict.fromkeys(it for row in rows for it in row)}

    def to_pandas(self) -> Any:
        import pandas as pd

        def series(cells: list[Any]) -> Any:
            # Beside a null or a float, pandas would round it.
            return pd.Series(cells, dtype=object) if any(map(_is_long, cells)) and _kinds(cells) != {int} else cells

        return pd.DataFrame({name: series(cells) for name, cells in self._columns().items()})

    def to_polars(self) -> Any:
        """A column whose values fit no one type is given as text."""
        import polars as pl

        columns = {name: cells if _fit_one_type(cells) else _texts(cells) for name, cells in self._columns().items()}
        return pl.DataFrame(columns, strict=False)

    def to_arrow(self) -> Any:
        """A column whose values fit no one type is given as text."""
        import pyarrow as pa

        def array(cells: list[Any]) -> Any:
            try:
                return pa.array(cells)
            except (pa.ArrowException, OverflowError):
                return pa.array(_texts(cells), pa.string())

        return pa.table({name: array(cells) for name, cells in self._columns().items()})

    def _repr_html_(self) -> str:
        return drawing.box(drawing.table(self.rows()))
