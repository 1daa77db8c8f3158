"""The client, on a made-up shop."""

import subprocess
from decimal import Decimal
from html.parser import HTMLParser
from pathlib import Path

import prober
import pytest
from servers import Collector

MARKUP = '<img src=x onerror="alert(1)">'
ORDERS = '{"id":1,"who":"ada","total":40}\n{"id":2,"who":"bob","total":-5}\n{"id":3,"who":"ada","total":7}\n'
PIPELINE = """
name = "shop"
[sources.orders]
path = "orders.jsonl"
[operators.paid]
inputs = ["orders"]
command = "jq -c 'select(.total > 0)'"
[operators.names]
inputs = ["paid"]
command = "jq -r .who | sort -u"
"""


@pytest.fixture
def shop() -> prober.Client:
    Path("orders.jsonl").write_text(ORDERS)
    Path("pipeline.toml").write_text(PIPELINE)
    client = prober.Client("pipeline.toml")
    assert client.run("monday")["paid"].records == 2
    return client


def places(sets) -> list[list[str]]:
    return sorted([str(record) for record in found] for found in sets)


def test_each_kind_of_why(shop: prober.Client) -> None:
    answer = shop.why("names", "ada", kind="all")
    assert (answer.target.value, answer.complete, answer.minimal) == ("ada", True, True)
    assert places(answer.sets) == [["orders:1"], ["orders:3"]]
    assert [hop.operator for hop in answer.paths[0].hops] == ["names", "paid"]
    assert shop.why(answer.target, kind="unique").unique is False
    assert [record.count for record in shop.why("names:1", kind="impact", timeout=60).records] == [1, 1]
    assert len(shop.why("names:1", k=2, back_to="paid").sets) == 2
    each = shop.why_each("paid", where="r.who == 'ada'")
    assert [answer.sets[0][0]["total"] for answer in each] == [40, 7]
    assert each.to_pandas()["target"].tolist() == ["paid:1", "paid:2"]


def test_the_other_questions(shop: prober.Client) -> None:
    assert [str(record) for record in shop.trace("orders:3").lost] == ["paid:2"]
    assert shop.why_not("names", "bob").nearest[0].stops_at == ("paid",)
    assert shop.why_not("paid", {"id": 2, "who": "bob", "total": -5}).nearest[0].record.position == 2
    assert [(it.operator, it.deterministic) for it in shop.profile()] == [("paid", True), ("names", True)]
    assert shop.index("paid")[0].outputs == 2
    assert shop.export("names:1", format="dot").startswith("digraph")
    assert prober.Client(shop.repro("report", "names:1")).run()["orders"].records == 1


def test_what_changed_what_went_missing_what_agrees_and_what_fails(shop: prober.Client) -> None:
    assert shop.why_not("names", from_="orders:2").stops_at == ("paid",)
    together = shop.why("paid:1", with_="paid:2", same="who")
    assert (together.with_.position, places(together.sets)) == (2, [["orders:1", "orders:3"]])

    Path("orders.jsonl").write_text(ORDERS + '{"id":4,"who":"cy","total":1}\n')
    shop.run()
    assert [(it["id"], it.change) for it in shop.why("names", "cy", since="monday").sets[0]] == [(4, "added")]

    Path("orders.jsonl").write_text(ORDERS + "[1]\n")
    with pytest.raises(prober.Error, match="paid"):
        shop.run()
    answer = shop.why("paid", fails=True)
    assert (answer.target, answer.failure.status, places(answer.sets)) == (None, 5, [["orders:4"]])
    assert "Why does paid fail?" in answer._repr_html_()


def test_runs_are_listed_compared_and_deleted(shop: prober.Client) -> None:
    Path("later.jsonl").write_text(ORDERS.replace("-5", "5"))
    later = shop.run("tuesday", sources={"orders": "later.jsonl"})
    assert [run.run for run in shop.at("monday").runs()] == ["tuesday", "monday"]
    assert (shop.describe()["names"].records, shop.at("monday").describe()["names"].records) == (2, 1)
    counts = [(it.dataset, it.added, it.removed) for it in shop.diff("monday", later)]
    assert counts == [("orders", 1, 1), ("paid", 1, 0), ("names", 1, 0)]
    removed, added = shop.diff("monday", later, "orders")
    assert (removed.change, added.fields[0].old, added.fields[0].new) == ("removed", -5, 5)
    shop.delete(later)
    assert len(shop.runs()) == 1


def test_records_stream_keep_their_digits_and_become_frames(shop: prober.Client) -> None:
    odd = '{"total":1,"position":"first","exact":0.12345678901234567890123}\n'
    Path("orders.jsonl").write_text(odd + ORDERS * 20_000)
    shop.run()
    assert next(iter(shop.records("orders")))["exact"] == Decimal("0.12345678901234567890123")
    some = shop.records("orders", limit=3)
    assert some.to_pandas()[["position", "value.position"]].iloc[0].tolist() == [1, "first"]
    assert some.to_polars()["total"].to_list() == some.to_arrow()["total"].to_pylist() == [1, 40, -5]
    assert [record["id"] for record in shop.records("orders", "-5", limit=1)] == [2]
    assert list(shop.records("orders", "--help")) == []
    assert "more rows" in shop.records("orders")._repr_html_()


def test_mistakes_are_errors_that_name_them(shop: prober.Client) -> None:
    with pytest.raises(prober.Error, match="nmaes"):
        shop.why("nmaes:1")
    with pytest.raises(prober.UsageError):
        list(shop.records("orders", where="r.total >"))
    with pytest.raises(TypeError, match="tokn"):
        prober.Client(tokn="x")
    Path("pipeline.toml").write_text(PIPELINE.replace("sort -u", "no-such-program"))
    with pytest.raises(prober.Error, match="no-such-program"):
        shop.run()


def test_a_notebook_shows_text_as_text(shop: prober.Client) -> None:
    quoted = MARKUP.replace('"', '\\"')
    Path("orders.jsonl").write_text(f'{{"who":"{quoted}\\u202e","total":1,"{quoted}":["{quoted}"]}}\n')
    run = shop.run()
    drawn = [shop.why("names:1"), shop.trace("orders:1"), shop.records("orders"), shop.diff("monday", run, "orders")]
    for answer in [*drawn, shop.why_not("paid", where="r.total == 2 && r.who.contains('onerror')"), run, shop.runs()]:
        tags, texts, parser = set(), [], HTMLParser()
        parser.handle_starttag, parser.handle_data = lambda tag, _, tags=tags: tags.add(tag), texts.append
        parser.feed(answer._repr_html_())
        assert "img" not in tags and "\u202e" not in "".join(texts)
        assert MARKUP in texts or not any(answer is it for it in drawn)


def test_a_collector_with_a_token_and_tls(shop: prober.Client, folder: Path) -> None:
    names = ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", "key.pem", "-out", "cert.pem"]
    subprocess.run([*request, *names], check=True, capture_output=True)
    token = "made-up-token-0123456789"
    Path("token").write_text(token)
    rights = 'rights = ["capture", "read", "replay"]'
    Path("all.toml").write_text(f'[[tokens]]\nname = "all"\ntoken = "{token}"\n{rights}\npipelines = ["*"]\n')
    with Collector(folder, "--tls-cert", "cert.pem", "--tls-key", "key.pem", "--tokens", "all.toml") as collector:
        remote = prober.Client("pipeline.toml", collector=collector.url, token=token, tls_ca="cert.pem")
        remote.run("remote")
        assert places(remote.why("paid:2").sets) == [["orders:3"]]
        with pytest.raises(prober.Error, match="token"):
            prober.Client(collector=collector.url, pipeline="shop", tls_ca="cert.pem").runs()

        @prober.operator
        def shout(words):
            return [word.upper() for word in words]

        with prober.capture("words", collector=collector.url, token_file="token", tls_ca="cert.pem") as run:
            shout(["ash", "elm"])
        assert places(run.why("shout:2").sets) == [["words:2"]]
