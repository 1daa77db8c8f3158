"""The gRPC API, from clients that know only its .proto files, or only its reflection."""

import json
import re

import pytest
from harness import BIN, CHECKOUT

EXAMPLES = {
    "python": lambda name: f"PYTHONPATH=stubs python '{CHECKOUT}/examples/api/{name}.py'",
    "rust": lambda name: f"'{BIN}/examples/{name}'",
}


def test_buf_lint(scratch):
    scratch.sh(f"buf lint '{CHECKOUT}/proto'")


@pytest.mark.parametrize("reflection", ["grpc-v1", "grpc-v1alpha"])
def test_buf_curl_asks_through_reflection(scratch, reflection):
    url = scratch.with_pipeline().collector().url
    scratch.sh("prober run")
    curl = f"buf curl --protocol grpc --http2-prior-knowledge --reflect-protocol {reflection}"
    why = f'{curl} -d "$REQUEST" {url}/prober.v1.ProvenanceService/Why'
    request = {"run": {"pipeline": "shop"}, "target": {"dataset": "invoices", "position": 2}, "backTo": "large"}

    answer = scratch.sh(why, REQUEST=json.dumps(request))
    *_, found, last = json.loads("[" + answer.replace("\n}\n{", "},{") + "]")
    assert [record["ref"] for record in found["explanation"]["records"]] == [{"dataset": "large", "position": "2"}]
    assert last["summary"]["basis"]["complete"]
    assert json.loads(scratch.sh(f"{curl} {url}/grpc.health.v1.Health/Check")) == {"status": "SERVING"}

    refused = scratch.try_sh(why, REQUEST=json.dumps(request | {"run": {"pipeline": "none"}}))
    assert [detail["type"] for detail in json.loads(refused.stderr)["details"]] == ["google.rpc.ErrorInfo"]


@pytest.mark.parametrize("language", EXAMPLES)
def test_the_examples_capture_and_ask(scratch, language):
    scratch.sh(f"""
        '{CHECKOUT}/deploy/make-tokens.sh' secrets
        mkdir stubs
        python -m grpc_tools.protoc -I '{CHECKOUT}/proto' --python_out stubs --grpc_python_out stubs \
            '{CHECKOUT}'/proto/prober/v1/*.proto
    """)
    address = scratch.collector("--tokens secrets/tokens.toml").address
    capture, ask = (f"{EXAMPLES[language](name)} {address}" for name in ("capture", "ask"))
    writer, reader = ((scratch.path / f"secrets/{name}.token").read_text().strip() for name in ("capture", "ask"))

    assert scratch.sh(capture, PROBER_TOKEN=writer).startswith("stored 2 totals")
    first, *records, last = scratch.sh(f"{ask} shop totals 1", PROBER_TOKEN=reader).splitlines()
    assert (first, last) == ("because of", "complete")
    assert [(place, json.loads(value)) for place, value in (record.split(maxsplit=1) for record in records)] == [
        ("orders:1", {"customer": "ada", "amount": 30}),
        ("orders:3", {"customer": "ada", "amount": 45}),
    ]
    for token, position, reason in [(reader, 3, "NOT_FOUND"), (writer, 1, "FORBIDDEN"), ("x", 1, "UNAUTHENTICATED")]:
        refused = scratch.try_sh(f"{ask} shop totals {position}", PROBER_TOKEN=token)
        assert (refused.returncode, refused.stderr.split(":")[0]) == (1, f"prober/{reason}")


def test_the_api_page_names_every_call_and_error():
    page = (CHECKOUT / "docs/api.md").read_text()
    protos = "".join(path.read_text() for path in (CHECKOUT / "proto/prober/v1").glob("*.proto"))
    calls = re.findall(r"^ *rpc (\w+)", protos, re.MULTILINE)
    reasons = re.findall(r'\(Code::\w+, "(\w+)"\)', (CHECKOUT / "proto/src/errors.rs").read_text())
    assert calls
    assert reasons
    assert [name for name in calls + reasons if f"`{name}`" not in page] == []
