"""What the three programs really export, decoded with OpenTelemetry's own protos."""

import json

import pytest
from harness import eventually, fetch, free_address, stop, wait_for_port
from otlp import Receiver

RUN, QUESTION, CALLER = "4bf92f3577b34da6a3ce929d0e0e4736", "0af7651916cd43dd8448eb211c80319c", "00f067aa0ba902b7"
WHY = "prober.v1.ProvenanceService/Why"
WRAP = "prober-sidecar wrap --pipeline shop --run monday"
LARGE = "grep -E 'amount.: [0-9]{3}'"


def within(trace, sampled=True):
    return {"TRACEPARENT": f"00-{trace}-{CALLER}-{sampled:02x}"}


def tree(receiver, trace, *names):
    """A trace's spans, once it has these names and every span in it descends from the caller's."""

    def whole():
        spans = receiver.spans(trace)
        ids = {span.id for span in spans} | {CALLER}
        return {span.name for span in spans} >= set(names) and all(span.parent in ids for span in spans) and spans

    return eventually(f"a whole trace with {names}", whole)


def one(spans, name, kind=None):
    (span,) = (span for span in spans if span.name == name and kind in (None, span.kind))
    return span


def children(spans, parent):
    return [span for span in spans if span.parent == parent.id]


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
@pytest.mark.parametrize("embedded", [True, False])
def test_a_run_is_one_trace_and_a_question_is_another(scratch, protocol, embedded):
    receiver = Receiver(scratch.with_pipeline(), protocol)
    scratch.env |= receiver.env
    if embedded:
        scratch.sh("prober run", **within(RUN))
    else:
        collector = scratch.collector()
        invoices = """--foreign-key order=large.id -- sed 's/"id"/"order"/'"""
        scratch.sh(
            f"{WRAP} --operator large --input orders -- {LARGE} < orders.jsonl"
            f" | {WRAP} --operator invoices --input large {invoices}",
            **within(RUN),
        )
        scratch.start(f"exec prober-sidecar replay --pipeline shop --operator large -- {LARGE}")
        eventually("a replica", lambda: "\nprober_replicas 1" in fetch(f"{collector.http_url}/metrics"))
        (scratch.path / "pipeline.toml").unlink()
    (answer,) = scratch.json("prober why invoices:2 --pipeline shop --json", **within(QUESTION))
    assert answer["complete"]

    run = tree(receiver, RUN, "execute large", "execute invoices")
    executed = one(run, "execute large").attributes
    assert (executed["prober.records.in"], executed["prober.records.out"]) == (4, 2)

    question = tree(receiver, QUESTION, "explain large", "explain invoices")
    client, server = one(question, WHY, "CLIENT"), one(question, WHY, "SERVER")
    assert (client.service, server.service, server.parent) == ("prober", "prober-collector", client.id)
    conventions = {"rpc.system.name": "grpc", "rpc.method": WHY, "rpc.response.status_code": "OK"}
    assert conventions.items() <= server.attributes.items()
    assert (conventions | {"server.address": "127.0.0.1"}).items() <= client.attributes.items()

    assert [step["method"] for step in answer["steps"]] == ["foreign_key", "replay"]
    for step in answer["steps"]:
        span = one(children(question, server), f"explain {step['operator']}")
        assert {
            key: span.attributes[f"prober.{key}"] for key in ("operator", "method", "executions", "records_fed")
        }.items() <= step.items()
        assert span.links == {one(run, f"execute {step['operator']}").id}
        replays = children(question, span)
        assert len(replays) == step["executions"]
    assert replays
    for replay in replays:
        (served,) = eventually("the sidecar's side", lambda replay=replay: children(receiver.spans(QUESTION), replay))
        assert served.service == ("prober" if embedded else "prober-sidecar")


@pytest.mark.parametrize("exported", [True, False])
def test_the_trace_reaches_the_operator_and_leads_back_to_the_records(scratch, exported):
    receiver = Receiver(scratch)
    scratch.env |= receiver.env if exported else {}
    scratch.collector()
    wrap = f"echo in | {WRAP} --operator echo --input words -- sh -c 'cat >/dev/null; echo $TRACEPARENT'"
    seen, _ = (scratch.sh(wrap, **within(trace)).strip() for trace in (RUN, QUESTION))

    parent = one(tree(receiver, RUN, "execute echo"), "execute echo").id if exported else CALLER
    assert seen == f"00-{RUN}-{parent}-01"
    found = f"echo --pipeline shop --trace-id {RUN} --json"
    assert [record["value"] for record in scratch.json(f"prober records {found}")] == [seen]
    assert [answer["target"]["value"] for answer in scratch.json(f"prober why {found}")] == [seen]


def test_sidecars_that_are_given_no_trace_share_their_runs(scratch):
    receiver = Receiver(scratch)
    scratch.collector()
    for run in ("monday", "tuesday"):
        wrap = f"prober-sidecar wrap --pipeline shop --run {run}"
        script = f"echo one | {wrap} --operator a --input words -- cat | {wrap} --operator b --input a -- cat"
        scratch.sh(script, **receiver.env, OTEL_RESOURCE_ATTRIBUTES=f"service.name={run}")
    spans = eventually("four executions", lambda: len(receiver.spans()) == 4 and receiver.spans())
    assert len({span.trace for span in spans}) == len({(span.trace, span.service) for span in spans}) == 2
    assert {(span.service, span.parent) for span in spans} == {("monday", ""), ("tuesday", "")}


def test_a_proxy_continues_each_calls_trace(scratch):
    receiver, passed_on, address = Receiver(scratch), [], free_address()
    scratch.env |= receiver.env
    scratch.collector()

    def answer(_path, headers, body):
        passed_on.append(headers.get_all("traceparent"))
        return 200, body.upper()

    scratch.start(
        "exec prober-sidecar proxy --pipeline chat --operator shout --input messages"
        f" --listen {address} --upstream {scratch.http_receiver(answer)}"
    )
    wait_for_port(address)
    for trace, body in [(RUN, b"private one"), (QUESTION, b"private two")]:
        fetch(f"http://{address}/users?name=private", body, traceparent=within(trace)["TRACEPARENT"])

    (call,) = eventually("the call's span", lambda: receiver.spans(QUESTION))
    assert (call.service, call.parent, passed_on[1]) == ("prober-sidecar", CALLER, [f"00-{QUESTION}-{call.id}-01"])
    records = f"prober records shout --pipeline chat --trace-id {QUESTION} --json"
    assert json.loads(eventually("the call's record", lambda: scratch.try_sh(records).stdout))["value"] == "PRIVATE TWO"
    (why,) = scratch.json(f"prober why shout --pipeline chat --trace-id {QUESTION} --json", **within("1" * 32))
    assert why["complete"]
    assert one(tree(receiver, "1" * 32, "explain shout"), "explain shout").links == {call.id}
    assert not any(b"private" in request.SerializeToString().lower() for request in receiver.requests)


def test_no_record_is_exported_even_when_things_fail(scratch):
    receiver = Receiver(scratch.with_pipeline())
    scratch.env |= receiver.env | {"PROBER_LOG": "trace"}
    with (scratch.path / "pipeline.toml").open("a") as file:
        file.write("""
            [operators.fragile]
            inputs = ["invoices"]
            command = 'if [ "$PROBER_REPLAY" ]; then cat >&2; echo private >&2; exit 3; fi; cat'
        """)
    scratch.sh("""
        prober run
        prober why invoices private --holds 'r.note.startsWith("private")'
        prober why-not invoices --value '{"note": "private"}'
        prober trace orders:2
        prober profile large
        prober index large
        prober why fragile:1 || true
        ! prober records orders --where 'private private'
    """)
    assert {span.name for span in receiver.spans() if span.failed} >= {
        "replay fragile",
        "prober.v1.ProvenanceService/ListRecords",
    }
    assert receiver.metrics()
    assert not any(b"private" in request.SerializeToString() for request in receiver.requests)


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
def test_metrics_go_over_tls_with_headers_and_compression(scratch, protocol):
    certificate = scratch.with_pipeline().certificate()
    receiver = Receiver(scratch, protocol, certificate)
    scratch.env |= receiver.env | {
        "OTEL_EXPORTER_OTLP_CERTIFICATE": str(certificate[0]),
        "OTEL_EXPORTER_OTLP_COMPRESSION": "gzip",
        "OTEL_EXPORTER_OTLP_HEADERS": "x-key=one%20two",
        "OTEL_METRIC_EXPORT_INTERVAL": "100",
    }
    scratch.collector()
    scratch.sh(
        f"{WRAP} --operator large --input orders -- sh -c 'sleep 1; cat' < orders.jsonl", OTEL_SERVICE_NAME="mine"
    )

    def counted():
        metric = receiver.metrics().get(("prober-collector", "prober_records"))
        return metric and [point.as_int for point in metric.sum.data_points] == [4, 4]

    eventually("the records to be counted", counted)
    assert {("mine", "prober_spool_bytes"), ("prober-collector", "prober_store")} <= receiver.metrics().keys()
    assert all(name.startswith("prober_") for _, name in receiver.metrics())
    assert {headers["x-key"] for headers in receiver.headers} == {"one two"}


@pytest.mark.parametrize(
    "setting",
    [
        {"OTEL_SDK_DISABLED": "true"},
        {"OTEL_TRACES_EXPORTER": "none", "OTEL_METRICS_EXPORTER": "none"},
        {"OTEL_TRACES_SAMPLER": "always_off", "OTEL_METRICS_EXPORTER": "none"},
        within(RUN, sampled=False) | {"OTEL_METRICS_EXPORTER": "none"},
    ],
)
def test_export_can_be_switched_off(scratch, setting):
    receiver = Receiver(scratch.with_pipeline())
    scratch.sh("prober run; prober why invoices:1", **receiver.env | setting)
    assert [span.name for span in receiver.spans()] == []
    assert receiver.requests == []


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
@pytest.mark.parametrize("how", ["down", "hung"])
def test_a_dead_receiver_changes_nothing(scratch, protocol, how):
    scratch.with_pipeline().env |= {
        "OTEL_EXPORTER_OTLP_ENDPOINT": scratch.unanswering(how),
        "OTEL_EXPORTER_OTLP_PROTOCOL": protocol,
        "OTEL_BSP_SCHEDULE_DELAY": "1",
        # A program that waited for even one export would not end.
        "OTEL_EXPORTER_OTLP_TIMEOUT": "3600000",
    }
    collector = scratch.collector()
    wrapped = scratch.try_sh(f"{WRAP} --operator large --input orders -- {LARGE} < orders.jsonl")
    assert (wrapped.returncode, wrapped.stdout, wrapped.stderr) == (0, scratch.sh(f"{LARGE} orders.jsonl"), "")
    assert scratch.json("prober run >&2; prober why invoices:1 -f pipeline.toml --json")[0]["complete"]
    stop(collector.process)
    assert collector.process.returncode == 0


@pytest.mark.parametrize(
    "setting",
    [
        {"PROTOCOL": "http/json"},
        {"ENDPOINT": "http://["},
        {"ENDPOINT": "https://127.0.0.1:1", "CERTIFICATE": "missing.pem"},
    ],
)
def test_a_wrong_setting_costs_no_more_than_a_warning(scratch, setting):
    scratch.with_pipeline().collector()
    env = Receiver(scratch).env | {f"OTEL_EXPORTER_OTLP_{name}": value for name, value in setting.items()}
    wrapped = scratch.try_sh(f"echo one | {WRAP} --operator cat --input words -- cat", **env)
    assert (wrapped.returncode, wrapped.stdout) == (0, "one\n")
    assert "traces are not exported" in wrapped.stderr


@pytest.mark.parametrize("exported", [True, False])
def test_json_logs_carry_trace_ids(scratch, exported):
    scratch.with_pipeline().env |= Receiver(scratch).env if exported else {}
    collector = scratch.collector("--log-format json 2> log")
    scratch.sh("prober run; prober why invoices:1", **within(QUESTION))
    stop(collector.process)
    lines = [json.loads(line) for line in (scratch.path / "log").read_text().splitlines()]
    assert all({"timestamp", "level", "target", "message"} <= line.keys() for line in lines)
    assert {line["trace_id"] for line in lines if line.get("rpc.method") == WHY} == {QUESTION}


def test_a_sidecars_warning_carries_its_trace_id(scratch):
    wrap = f"{WRAP} --collector {scratch.unanswering('down')} --log-format json --operator cat --input words -- cat"
    line = json.loads(scratch.try_sh(f"echo one | {wrap}", **within(RUN)).stderr)
    assert (line["level"], line["trace_id"]) == ("WARN", RUN)
