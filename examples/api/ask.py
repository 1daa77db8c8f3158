"""Asks why a record of the latest run is there, and prints each set of source records as it arrives.

Usage: ask.py HOST:PORT PIPELINE DATASET POSITION
"""

import os
import sys

import grpc
from google.rpc import error_details_pb2
from grpc_status import rpc_status
from prober.v1 import catalog_pb2, provenance_pb2, provenance_pb2_grpc, record_pb2


def reason(error: grpc.RpcError) -> str:
    """Prober's stable code for a refusal, or gRPC's own when the call never reached it."""
    status = rpc_status.from_call(error)
    info = error_details_pb2.ErrorInfo()
    if status and any(detail.Unpack(info) for detail in status.details):
        return f"{info.domain}/{info.reason}"
    return str(error.code().name)


def main() -> None:
    address, pipeline, dataset, position = sys.argv[1:]
    request = provenance_pb2.WhyRequest(
        run=catalog_pb2.RunRef(pipeline=pipeline),
        target=record_pb2.RecordRef(dataset=dataset, position=int(position)),
        kind=provenance_pb2.KIND_ALL,
    )
    token = os.environ.get("PROBER_TOKEN")
    metadata = [("authorization", f"Bearer {token}")] if token else []
    with grpc.insecure_channel(address) as channel:
        try:
            for response in provenance_pb2_grpc.ProvenanceServiceStub(channel).Why(request, metadata=metadata):
                if response.HasField("explanation"):
                    print("because of")
                    for record in response.explanation.records:
                        print(f"  {record.ref.dataset}:{record.ref.position} {record.value}", flush=True)
                elif response.HasField("summary"):
                    for warning in response.summary.basis.warnings:
                        print(f"{warning.code}: {warning.message}", file=sys.stderr)
                    print("complete" if response.summary.basis.complete else "incomplete")
        except grpc.RpcError as error:
            sys.exit(f"{reason(error)}: {error.details()}")


if __name__ == "__main__":
    main()
