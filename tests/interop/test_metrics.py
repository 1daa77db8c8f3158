"""The real Prometheus, on the Compose file's own pipeline and scrape settings."""

import json
import math
import re
import subprocess
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import yaml
from harness import DEPLOY, HERE, Scratch, eventually, fetch, free_address

ALERTS = DEPLOY / "monitoring/alerts.yaml"
DASHBOARD = json.loads((DEPLOY / "monitoring/dashboard.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    services = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]
    sidecar, prometheus = free_address(), free_address()

    def settings(service):
        return {name: value for name, value in services[service]["environment"].items() if not name.startswith("OTEL_")}

    with Scratch(tmp_path_factory.mktemp("stack")) as scratch:
        collector = scratch.collector(**settings("collector"))
        local = {"PROBER_COLLECTOR": collector.url, "PROBER_SPOOL": "spool", "METRICS_ADDRESS": sidecar}
        scratch.start(f"bash '{DEPLOY}/compose/pipeline.sh'", stdout=subprocess.DEVNULL, **settings("pipeline") | local)

        config = (DEPLOY / "compose/prometheus.yaml").read_text()
        for there, here in {
            "collector:7434": collector.http_url.removeprefix("http://"),
            "pipeline:7435": sidecar,
            "alerts.yaml": str(ALERTS),
            "interval: 5s": "interval: 500ms",
        }.items():
            assert there in config
            config = config.replace(there, here)
        (scratch.path / "prometheus.yaml").write_text(config)
        flags = f"--config.file prometheus.yaml --storage.tsdb.path tsdb --web.listen-address {prometheus}"
        scratch.start(f"exec prometheus {flags} --log.level warn")

        def api(path, **parameters):
            return json.loads(fetch(f"http://{prometheus}/api/v1/{path}?{urlencode(parameters)}"))["data"]

        def values(query):
            found = [float(series["value"][1]) for series in api("query", query=query)["result"]]
            return [value for value in found if not math.isnan(value)]

        eventually("a scrape after a replay", lambda: any(values("prober_replays_total")))
        pages = [f"{collector.http_url}/metrics", f"http://{sidecar}/metrics"]
        yield SimpleNamespace(scratch=scratch, api=api, values=values, pages=pages)


@pytest.mark.parametrize("query", QUERIES)
def test_every_query_of_the_dashboard_returns_data(stack, query):
    query = query.replace("$__rate_interval", "1m").replace("$pipeline", "web")
    may_be_zero = "gap" in query or "spool" in query
    eventually(query, lambda: [value for value in stack.values(query) if value > 0 or may_be_zero])


def test_the_dashboards_variable_lists_pipelines(stack):
    (variable,) = (variable for variable in DASHBOARD["templating"]["list"] if variable["type"] == "query")
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    assert stack.api(f"label/{label}/values", **{"match[]": metric}) == ["web"]


def test_alerts_read_series_that_exist_and_stay_quiet(stack):
    rules = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
    assert [rule["name"] for rule in stack.api("rules")["groups"][0]["rules"]] == [rule["alert"] for rule in rules]
    for rule in rules:
        for metric in re.findall(r"prober_\w+", rule["expr"]):
            eventually(metric, lambda metric=metric: stack.values(metric))
        # The disk is this machine's, and may well be filling.
        if "disk" not in rule["expr"]:
            assert stack.values(rule["expr"]) == [], rule["alert"]


def test_metrics_are_well_formed_documented_and_bounded(stack):
    text = "".join(map(fetch, stack.pages))
    (stack.scratch.path / "metrics").write_text(text)
    stack.scratch.sh("promtool check metrics < metrics")
    page = (DEPLOY.parent / "docs/observability.md").read_text()
    names = re.findall(r"^# TYPE (\S+)", text, re.MULTILINE)
    assert [name for name in names if not name.startswith("prober_") or f"`{name}`" not in page] == []
    labels = set(re.findall(r'[{,](\w+)="', text))
    assert labels == {"pipeline", "operator", "direction", "result", "question", "method", "le"}


def test_promtool_accepts_the_rules_and_each_fires(scratch):
    scratch.sh(f"promtool check rules '{ALERTS}'; promtool test rules '{HERE}/alerts_test.yaml'")
    tested = set(re.findall(r'alertname="(\w+)"', (HERE / "alerts_test.yaml").read_text()))
    assert tested == set(re.findall(r"alert: (\w+)", ALERTS.read_text()))
