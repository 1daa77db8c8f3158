"""Arize Phoenix receives the traces, and shows them in its page. Run by `make interop-phoenix`."""

import json
import os
import socket
import subprocess

from harness import eventually, fetch

URL = "http://127.0.0.1:6006"
RUN, QUESTION = "prober run", "prober why"


def test_phoenix_receives_a_run_over_grpc_and_a_question_over_http(scratch):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "Phoenix binds every interface: use a namespace"
    scratch.with_pipeline().start(
        f"exec '{os.environ['PHOENIX']}' serve",
        stdout=subprocess.DEVNULL,
        PHOENIX_WORKING_DIR=str(scratch.path / "phoenix"),
        PHOENIX_TELEMETRY_ENABLED="false",
        PHOENIX_ALLOW_EXTERNAL_RESOURCES="false",
        PHOENIX_DISABLE_AGENT_ASSISTANT="true",
    )
    eventually("Phoenix", lambda: fetch(f"{URL}/healthz"))
    traces = "OTEL_EXPORTER_OTLP_TRACES"
    scratch.sh(RUN, **{f"{traces}_ENDPOINT": "http://127.0.0.1:4317", f"{traces}_PROTOCOL": "grpc"})
    (answer,) = scratch.json(f"{QUESTION} invoices:2 --json", **{f"{traces}_ENDPOINT": f"{URL}/v1/traces"})

    def trace_with(root, *names):
        spans = json.loads(fetch(f"{URL}/v1/projects/default/spans?limit=1000"))["data"]
        ids = {span["context"]["trace_id"] for span in spans if span["name"] == root}
        trace = [span for span in spans if span["context"]["trace_id"] in ids]
        return {span["name"] for span in trace} >= set(names) and trace

    eventually("the run", lambda: trace_with(RUN, "execute large", "execute invoices"))
    question = eventually(
        "the question", lambda: trace_with(QUESTION, "explain invoices", "explain large", "replay large")
    )
    (explain,) = (span for span in question if span["name"] == "explain large")
    assert explain["attributes"]["prober.executions"] == answer["steps"][1]["executions"]

    if screenshot := os.environ.get("SCREENSHOT"):
        (project,) = json.loads(fetch(f"{URL}/v1/projects"))["data"]
        page = (
            f"{URL}/projects/{project['id']}/traces/{explain['context']['trace_id']}?selectedSpanNodeId={explain['id']}"
        )
        # Chromium's sandbox does not run as root, which is who we are inside the namespace.
        flags = "--headless --no-sandbox --user-data-dir=chromium --window-size=1500,860 --virtual-time-budget=20000"
        scratch.sh(f"chromium {flags} --screenshot='{screenshot}' '{page}'")
