"""Writes made-up workbooks (`make`), and has openpyxl and pandas compare them with our copies (`check`)."""

import sys
import warnings
from datetime import date, datetime, time, timedelta

import openpyxl
import pandas as pd
from openpyxl.utils.datetime import CALENDAR_MAC_1904

ORDERS = [
    ["id", "name", None, "name", "paid", "day", "at", "mixed"],
    [1, " Ελλάδα <&>\n", 0.1, "2024-01-02", True, date(2024, 2, 29), datetime(2024, 1, 2, 3, 4, 5, 678000), "#DIV/0!"],
    [2, "Volos", -1e-9, None, False, date(1900, 2, 28), datetime(2024, 1, 3), time(3, 4, 5)],
    [],
    [3, None, 1e21, "007", None, date(1900, 3, 1), None, timedelta(hours=26, seconds=4)],
    [4, "x", None, None, None, None, None, "2024-01-02", None, "stray"],
]
REPORT = [["Sales in spring"], [], ["town", "sold", 2024], ["Argos", 3, 1.5], ["Volos", 4, 2.5]]


def save(path, sheets, epoch=None, active=0):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "notes" else "visible"
        for row in rows:
            sheet.append(row)
    book.active = active
    book.save(path)


def make():
    save("book.xlsx", {"orders": ORDERS, "notes": [[], [None, date(2020, 1, 1), "kept"]], "R&D": REPORT}, active=2)
    save("mac.xlsx", {"days": [["day"], [date(2024, 2, 29)]]}, CALENDAR_MAC_1904)
    pd.DataFrame({"n": [5, 6]}, index=["a", "b"]).to_excel("indexed.xlsx")


def cells(path, **options):
    book = openpyxl.load_workbook(path, **options)
    typed = lambda row: [(cell.value, cell.data_type) for cell in row]  # noqa: E731
    return {sheet.title: [typed(row) for row in sheet.iter_rows()] for sheet in book}


def check():
    warnings.simplefilter("error", UserWarning)
    for options in {}, {"read_only": True}:
        expected = cells("book.xlsx", **options)
        del expected["orders"][3]
        assert cells("all.xlsx", **options) == expected, cells("all.xlsx", **options)
        assert cells("mac-copy.xlsx", **options) == cells("mac.xlsx", **options)
    outline = lambda book: [(sheet.title, sheet.sheet_state, sheet is book.active) for sheet in book]  # noqa: E731
    assert outline(openpyxl.load_workbook("some.xlsx")) == outline(openpyxl.load_workbook("book.xlsx"))
    whole = pd.read_excel("book.xlsx").dropna(how="all").reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_excel("all.xlsx"), whole, check_dtype=False)
    assert pd.read_excel("some.xlsx").empty
    assert list(pd.read_excel("some.xlsx").columns[:8]) == list(whole.columns[:8])
    for path in "some.xlsx", "alone.xlsx":
        assert pd.read_excel(path, "R&D", header=2).to_dict("records") == [{"town": "Volos", "sold": 4, 2024: 2.5}]
    assert list(cells("alone.xlsx")) == ["R&D"]
    assert cells("awkward.xlsx")["days"][1] == [("a\r\n_x0041_", "s")]


if __name__ == "__main__":
    {"make": make, "check": check}[sys.argv[1]]()
