"""The parts of records, operators that answer by chance, and a model's tokens. The model and the data are made up."""

import datetime
import json
import re
import subprocess
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import prober
import pytest
from prober.answers import Part, Rate, Record, Why
from servers import Collector

NOTE = "wadding " * 50 + "😀 <b>very</b> urgent indeed" + " wadding" * 50
PIPELINE = """
name = "desk"
sources.tickets.path = "tickets.jsonl"
operators.urgent = { inputs = ["tickets"], command = "sed -n 's/.*urgent.*/urgent/p'" }
operators.seen = { inputs = ["tickets"], command = "sed s/.*/seen/" }
"""


@pytest.fixture
def desk() -> prober.Client:
    Path("tickets.jsonl").write_text(json.dumps({"parts": 3, "notes": [{"text": "fine"}, {"text": NOTE}]}) + "\n")
    Path("pipeline.toml").write_text(PIPELINE)
    client = prober.Client("pipeline.toml")
    client.run()
    return client


def marked(html: str) -> list[str]:
    return re.findall(r"<mark[^>]*>(.*?)</mark>", html)


def test_within_gives_the_parts_and_the_reduced_record(desk: prober.Client) -> None:
    answer = desk.why("urgent:1", within=True)
    ((record,),) = answer.sets
    (part,) = record.parts
    assert (str(part), NOTE[part.start : part.end]) == ("notes[1].text: ⟦urgent⟧", "urgent")
    assert [note["text"].strip() for note in record.reduced["notes"]] == ["urgent"]
    assert repr(part) in repr(answer)
    for rows in (answer.to_pandas().to_dict("records"), answer.to_polars().to_dicts(), answer.to_arrow().to_pylist()):
        assert [(row["parts"][0]["text"], row["value.parts"]) for row in rows] == [("urgent", 3)]
    for html in (answer._repr_html_(), record._repr_html_()):
        assert marked(html) == ["urgent", "This"] and "Reduced record" in html
        assert "😀 &lt;b&gt;very&lt;/b&gt; <mark" in html and html.count("wadding") < 12

    assert desk.why("urgent:1", within="fields").sets[0][0].parts == (Part(field="notes[1].text", text=NOTE),)
    with pytest.raises(prober.UsageError, match="letters"):
        desk.why("urgent:1", within="letters")


def test_no_parts_differs_from_parts_that_were_not_asked_for(desk: prober.Client) -> None:
    plain, within = desk.why("seen:1", within=False), desk.why("seen:1", within=True)
    assert (plain.sets[0][0].parts, plain.sets[0][0].reduced, within.sets[0][0].parts) == (None, None, ())
    assert (plain.confidence, plain.tokens, plain.to_pandas()["parts"].tolist()) == (None, None, [3])
    assert "Nothing that it holds is needed" in within._repr_html_()


def test_an_unproven_part_is_drawn_with_a_question_mark() -> None:
    parts = (Part(start=0, end=3, text="<i>", unproven=True), Part(start=4, end=5, text="b"))
    html = Record(dataset="d", position=1, value="<i> b", parts=parts, reduced="<i> b")._repr_html_()
    assert str(parts[0]) == "⟦<i>⟧?"
    assert "&lt;i&gt;</mark>? <mark" in html and "may not be needed" in html and "<i>" not in html


def test_a_reduced_record_has_the_types_of_its_record() -> None:
    @prober.operator
    def days(visits):
        return [{"day": visit["day"]} for visit in visits]

    with prober.capture("diary") as run:
        days([{"day": datetime.date(2024, 2, 29), "who": "ada"}])
    assert run.why("days:1", within="fields").sets[0][0].reduced == {"day": datetime.date(2024, 2, 29), "who": ""}


def test_a_function_that_is_declared_stochastic_is_sampled() -> None:
    # It always answers alike, so that the test cannot fail by chance.
    @prober.operator(properties=["stochastic"])
    def alarm(lines):
        return ["alarm"] if any("fire" in line for line in lines) else []

    with prober.capture("watch") as run:
        alarm(["calm", "fire", "quiet"])
    answer = run.why("alarm:1", confidence=0.99)
    assert ([str(it) for it in answer.sets[0]], answer.confidence, answer.minimal) == (["lines:2"], 0.99, False)
    assert answer.reproduced.times == answer.reproduced.of > 0 and answer.whole_input.of > 0
    assert "each execution of alarm is a new draw" in answer._repr_html_()


def test_the_rates_are_drawn_if_they_were_measured() -> None:
    def drawn(reproduced: Rate) -> str:
        return Why(
            complete=True, confidence=0.995, reproduced=reproduced, whole_input=Rate(times=9, of=10)
        )._repr_html_()

    both = "Confidence 99.5%. The set gave the record in 7 of 10 new executions, and the whole input in 9 of 10."
    assert both in drawn(Rate(times=7, of=10))
    assert "ended before it had measured" in drawn(Rate())


class Model(BaseHTTPRequestHandler):
    """Each call uses 100 tokens."""

    def do_POST(self) -> None:
        prompt = self.rfile.read(int(self.headers["content-length"]))
        message = {"role": "assistant", "content": "Granted" if b"refund" in prompt else "Hello"}
        usage = {"prompt_tokens": 90, "completion_tokens": 10}
        body = json.dumps({"choices": [{"index": 0, "message": message, "finish_reason": "stop"}], "usage": usage})
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())


def call_model(url: str) -> None:
    messages = [{"role": "user", "content": text} for text in ("Good morning", "I want a refund", "Thanks")]
    body = json.dumps({"model": "made-up", "messages": messages}).encode()
    request = urllib.request.Request(f"{url}/v1/chat/completions", body, {"content-type": "application/json"})
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()


def wait_for_reply(client: prober.Client) -> None:
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        with suppress(prober.Error, KeyError):
            if client.describe()["model"].records:
                return
        time.sleep(0.1)
    pytest.fail("the call was not captured")


@pytest.fixture
def chat(collector: Collector) -> Iterator[prober.Client]:
    with ThreadingHTTPServer(("127.0.0.1", 0), Model) as model:
        threading.Thread(target=model.serve_forever, daemon=True).start()
        names = ["--pipeline=chat", "--operator=model", "--input=prompt", f"--collector={collector.url}"]
        addresses = ["--listen=127.0.0.1:0", f"--upstream=http://127.0.0.1:{model.server_port}"]
        command = ["prober-sidecar", "proxy", "--replay", *names, *addresses]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as proxy:
            try:
                call_model(proxy.stdout.readline().split()[-1])
                client = prober.Client(collector=collector.url, pipeline="chat")
                wait_for_reply(client)
                yield client
            finally:
                proxy.kill()
                model.shutdown()


def test_tokens_are_counted_and_limited(chat: prober.Client) -> None:
    answer = chat.why("model:1")
    (step,) = answer.steps
    assert (answer.tokens.input, answer.tokens.total) == (90 * step.executions, 100 * step.executions)
    assert step.tokens == answer.tokens and f"{answer.tokens.total:,} tokens" in answer._repr_html_()

    stopped = chat.why("model:1", max_tokens=250)
    assert (stopped.complete, str(stopped.tokens)) == (False, "200 tokens")
    assert "--max-tokens" in next(it.next for it in stopped.warnings if it.code == "budget")
