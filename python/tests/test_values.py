"""What a replay is given equals what the call was given, by way of the same bytes."""

import collections
import dataclasses
import datetime as dt
import enum
import uuid
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from prober import values

Point = collections.namedtuple("Point", "x y")
Size = enum.Enum("Size", "SMALL LARGE")


@dataclasses.dataclass(frozen=True, slots=True)
class Order:
    day: dt.date
    size: Size


VALUES = [
    *["", "text", '{"a": 1}', " {", "two\nlines", "cr\r", "PAR1", "\udc80", "\ufeffx", 3, 2**80, 1.0, True, None],
    *[float("nan"), {"a": float("-inf")}, {"$types": 1}, {1: "a", (2, 3): "b"}, {}, {"value": 1}, [], (), {1, 2}],
    {"price": Decimal("12.50"), "rate": 0.1, "all": [Decimal("1E+3"), Decimal("NaN"), Decimal(2), 2.5]},
    {"day": dt.date(2024, 2, 29), "at": dt.time(1, 2), "took": dt.timedelta(days=-1, microseconds=3), "no": None},
    dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
    {"id": uuid.UUID(int=7), "raw": b"\xff", "nested": {"points": [Point(1, (2,))]}, "odd": "\udc80"},
    Order(dt.date(2024, 1, 1), Size.LARGE),
    [np.int32(3), np.float64(0.5), np.True_, pd.Timestamp("2024-01-01T00:00:00.000000001"), pd.NaT, pd.NA],
]


@pytest.mark.parametrize("value", VALUES, ids=ascii)
def test_a_value_keeps_its_types(value) -> None:
    record = values.encode(value)
    assert b"\n" not in record
    assert repr(values.decode(record)) == repr(value)


def test_fields_stay_plain_for_conditions() -> None:
    record = values.encode({"day": dt.date(2024, 2, 29), "price": Decimal("12.50")})
    assert record.startswith(b'{"day":"2024-02-29","price":12.50,')
    assert values.decode(record.replace(b"2024-02-29", b"redacted-3f"))["day"] == "redacted-3f"
