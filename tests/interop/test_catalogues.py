"""Exports and OpenLineage events, read by the tools that they are meant for."""

import json

import pytest
from harness import HERE, TOOLS, eventually, stop
from openlineage.client import event_v2
from openlineage.client.generated import (
    input_statistics_input_dataset,
    job_type_job,
    output_statistics_output_dataset,
    tags_run,
)
from openlineage.client.serde import Serde
from prov.model import ProvActivity, ProvDerivation, ProvDocument, ProvEntity, ProvGeneration, ProvUsage

TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"
FACETS = {
    "inputStatistics": input_statistics_input_dataset.InputStatisticsInputDatasetFacet,
    "outputStatistics": output_statistics_output_dataset.OutputStatisticsOutputDatasetFacet,
    "jobType": job_type_job.JobTypeJobFacet,
    "tags": tags_run.TagsRunFacet,
}


def test_the_prov_package_loads_an_answer(scratch):
    scratch.with_pipeline().sh("prober run")
    document = ProvDocument.deserialize(content=scratch.sh("prober export invoices:1"), format="json")

    entities = {entity.identifier: entity for entity in document.get_records(ProvEntity)}
    activities = {activity.identifier for activity in document.get_records(ProvActivity)}
    assert (len(entities), len(activities)) == (3, 2)
    assert all(used.args[0] in activities and used.args[1] in entities for used in document.get_records(ProvUsage))
    assert {made.args[1] for made in document.get_records(ProvGeneration)} == activities

    derived_from = {relation.args[0]: relation.args[1] for relation in document.get_records(ProvDerivation)}
    (target,) = derived_from.keys() - derived_from.values()
    (value,) = entities[derived_from[derived_from[target]]].value
    assert json.loads(value) == json.loads((scratch.path / "orders.jsonl").read_text().splitlines()[1])
    assert ProvDocument.deserialize(content=document.serialize(format="json"), format="json") == document


@pytest.mark.parametrize("language", ["dot", "mermaid"])
def test_graphs_are_read_whatever_the_records_hold(scratch, language):
    scratch.with_pipeline().sh("prober run")
    (graph,) = scratch.json(
        f"prober export invoices:1 --format {language} | node '{HERE}/read_graph.mjs' '{TOOLS}' {language}"
    )

    def node(name):
        (index,) = (index for index, label in enumerate(graph["labels"]) if name in label)
        return index

    following, trail = dict(graph["edges"]), [node("orders:2")]
    while trail[-1] in following:
        trail.append(following.pop(trail[-1]))
    assert trail[-1] == node("invoices:1")
    assert node("large:1") in trail
    assert "<b>&</b> ] --> | #35;" in graph["labels"][node("orders:2")]
    assert len(trail) == len(graph["labels"])


def test_a_reproduction_yields_the_record_and_nothing_else(scratch):
    first = scratch.with_pipeline().sh("prober run").splitlines()[0]
    assert scratch.sh("prober export invoices:1 --repro repro >&2; cd repro; prober run").splitlines() == [first]


def load(event):
    """The event in the client's model. An unknown or missing field raises, and so does a bad id or time."""

    def facet(name, fields):
        own = {key: value for key, value in fields.items() if not key.startswith("_")}
        if name == "tags":
            own["tags"] = [tags_run.TagsRunFacetFields(**tag) for tag in own["tags"]]
        return FACETS[name](producer=fields["_producer"], **own)

    def part(model, fields):
        facets = {key: value for key, value in fields.items() if key.lower().endswith("facets")}
        return model(
            **fields | {key: {name: facet(name, f) for name, f in value.items()} for key, value in facets.items()}
        )

    fields = event | {
        "eventType": event_v2.RunState(event["eventType"]),
        "run": part(event_v2.Run, event["run"]),
        "job": part(event_v2.Job, event["job"]),
        "inputs": [part(event_v2.InputDataset, dataset) for dataset in event["inputs"]],
        "outputs": [part(event_v2.OutputDataset, dataset) for dataset in event["outputs"]],
    }
    del fields["schemaURL"]
    loaded = event_v2.RunEvent(**fields)
    # The client fills in the schemas' URLs itself, so this compares those too.
    assert without_empties(Serde.to_dict(loaded)) == without_empties(event)
    return loaded


def without_empties(value):
    if isinstance(value, dict):
        return {key: without_empties(item) for key, item in value.items() if item not in ({}, [])}
    return [without_empties(item) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("embedded", [True, False])
def test_openlineage_events_load_in_the_clients_model(scratch, embedded):
    posts = []
    url = scratch.with_pipeline().http_receiver(lambda *post: posts.append(post))
    scratch.env |= {"OPENLINEAGE_URL": url, "OPENLINEAGE_API_KEY": "key", "OPENLINEAGE_NAMESPACE": "acme"}
    collector = None if embedded else scratch.collector()
    scratch.sh("prober run --run monday", TRACEPARENT=f"00-{TRACE}-00f067aa0ba902b7-01")
    if collector:
        stop(collector.process)

    assert {(path, headers["Authorization"]) for path, headers, _ in posts} == {("/api/v1/lineage", "Bearer key")}
    assert not any(b"private" in body for _, _, body in posts)
    events = [load(json.loads(body)) for _, _, body in posts]
    assert sorted((event.job.name, event.eventType.value) for event in events) == [
        (f"shop.{name}", state) for name in ("invoices", "large", "orders") for state in ("COMPLETE", "START")
    ]
    start, end = (event for event in events if event.job.name == "shop.large")
    assert (start.eventType.value, start.run.runId) == ("START", end.run.runId)
    ((read,), (written,)) = end.inputs, end.outputs
    assert (read.namespace, read.name, read.inputFacets["inputStatistics"].rowCount) == ("acme", "shop.orders", 4)
    assert (written.name, written.outputFacets["outputStatistics"].rowCount) == ("shop.large", 2)
    tags = {tag.key: tag.value for tag in end.run.facets["tags"].tags}
    assert (tags["prober.run"], tags["trace_id"]) == ("monday", TRACE)


def test_a_failure_reaches_a_catalogue_that_is_briefly_down(scratch):
    states, refusals = [], [(503, b"")]

    def on_post(_path, _headers, body):
        if refusals:
            return refusals.pop()
        return states.append(load(json.loads(body)).eventType.value)

    certificate = scratch.certificate()
    scratch.collector(OPENLINEAGE_URL=scratch.http_receiver(on_post, certificate), SSL_CERT_FILE=str(certificate[0]))
    wrap = "prober-sidecar wrap --pipeline p --run r --operator broken --input in -- sh -c 'exit 3'"
    assert scratch.try_sh(wrap).returncode == 3
    assert eventually("both events", lambda: len(states) == 2 and states) == ["START", "FAIL"]


@pytest.mark.parametrize("how", ["down", "hung"])
def test_a_dead_catalogue_stops_neither_ingest_nor_shutdown(scratch, how):
    collector = scratch.with_pipeline().collector(OPENLINEAGE_URL=scratch.unanswering(how))
    scratch.sh("prober run")
    assert len(scratch.json("prober records invoices --json")) == 2
    stop(collector.process)
    assert collector.process.returncode == 0
