"""Answers as tables and in notebooks. The data is made up."""

from prober.answers import Caveat, Listing, Record, Stream, Why


def column(*cells: object) -> Listing[Record]:
    return Listing(Record(dataset="d", position=1, value={"v": cell}) for cell in cells)


def test_a_table_loses_no_value() -> None:
    long = 2**53 + 1
    assert column(long, None).to_pandas()["v"].tolist() == [long, None]
    assert column(long, 0.5).to_polars()["v"].to_list() == [str(long), "0.5"]
    assert column({"a": 1}, 2).to_polars()["v"].to_list() == ['{"a": 1}', "2"]
    assert column(1, 2.5, None).to_polars()["v"].to_list() == [1, 2.5, None]


def test_a_stream_of_answers_shows_which_are_not_complete() -> None:
    record = Record(dataset="d", position=1, value={"target": "mine"})
    found = Why(complete=True, target=record, sets=((record,),))
    stopped = Why(complete=False, target=record, warnings=(Caveat(code="budget", message="<b>spent"),))
    stream = Stream(lambda: iter([found, stopped]))
    frame = stream.to_pandas()
    assert (frame["complete"].tolist(), frame["value.target"][0]) == ([True, False], "mine")
    assert "Not complete" in stream._repr_html_() and "&lt;b&gt;spent" in stream._repr_html_()
