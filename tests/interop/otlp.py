"""An OTLP receiver that decodes with OpenTelemetry's own protos."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2 as metrics
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2_grpc as metrics_grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as traces
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as traces_grpc

REQUESTS = {"/v1/traces": traces.ExportTraceServiceRequest, "/v1/metrics": metrics.ExportMetricsServiceRequest}


def plain(attributes):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in attributes}


class Receiver:
    def __init__(self, scratch, protocol="http/protobuf", certificate=None):
        self.requests, self.headers = [], []
        serve = self._serve_grpc if protocol == "grpc" else self._serve_http
        self.env = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": serve(scratch, certificate),
            "OTEL_EXPORTER_OTLP_PROTOCOL": protocol,
            # So that a busy machine does not leave everything to the short flush at exit.
            "OTEL_BSP_SCHEDULE_DELAY": "50",
        }

    def _take(self, request, headers):
        self.headers.append({name.lower(): value for name, value in headers})
        self.requests.append(request)

    def _serve_http(self, scratch, certificate):
        def on_post(path, headers, body):
            self._take(REQUESTS[path].FromString(body), headers.items())

        return scratch.http_receiver(on_post, certificate)

    def _serve_grpc(self, scratch, certificate):
        def service(response):
            def export(request, context):
                self._take(request, context.invocation_metadata())
                return response

            return SimpleNamespace(Export=export)

        server = grpc.server(ThreadPoolExecutor(4))
        traces_grpc.add_TraceServiceServicer_to_server(service(traces.ExportTraceServiceResponse()), server)
        metrics_grpc.add_MetricsServiceServicer_to_server(service(metrics.ExportMetricsServiceResponse()), server)
        if certificate:
            chain, key = (path.read_bytes() for path in certificate)
            url = f"https://127.0.0.1:{server.add_secure_port('127.0.0.1:0', grpc.ssl_server_credentials([(key, chain)]))}"
        else:
            url = f"http://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        server.start()
        scratch.callback(server.stop, 0)
        return url

    def spans(self, trace=None):
        return [
            SimpleNamespace(
                service=plain(source.resource.attributes)["service.name"],
                name=span.name,
                kind=span.SpanKind.Name(span.kind).removeprefix("SPAN_KIND_"),
                trace=span.trace_id.hex(),
                id=span.span_id.hex(),
                parent=span.parent_span_id.hex(),
                attributes=plain(span.attributes),
                links={link.span_id.hex() for link in span.links},
                failed=span.status.code == span.status.STATUS_CODE_ERROR,
            )
            for request in self.requests
            for source in getattr(request, "resource_spans", [])
            for scope in source.scope_spans
            for span in scope.spans
            if trace in (None, span.trace_id.hex())
        ]

    def metrics(self):
        """The latest of each metric, by service and name."""
        return {
            (plain(source.resource.attributes)["service.name"], metric.name): metric
            for request in self.requests
            for source in getattr(request, "resource_metrics", [])
            for scope in source.scope_metrics
            for metric in scope.metrics
        }
