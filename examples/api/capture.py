"""Captures from inside a process, with no sidecar: totals some made-up orders, and says which went into each total.

Usage: capture.py HOST:PORT
"""

import json
import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterable

import grpc
from prober.v1 import capture_pb2 as capture
from prober.v1 import capture_pb2_grpc, record_pb2

ORDERS = [("ada", 30), ("bo", 12), ("ada", 45)]
OUTPUT_PORT, ORDERS_PORT = 0, 1


def block(port: int, values: Iterable[object]) -> capture.Block:
    plain = [json.dumps(value).encode() for value in values]
    return capture.Block(port=port, first=1, count=len(plain), records=record_pb2.Records(plain=plain))


def main() -> None:
    # The work itself, noting the position of each order that it uses.
    totals: dict[str, int] = defaultdict(int)
    used: dict[str, list[int]] = defaultdict(list)
    for position, (customer, amount) in enumerate(ORDERS, 1):
        totals[customer] += amount
        used[customer].append(position)

    opening = capture.Open(
        capture_id=os.urandom(16),
        pipeline="shop",
        run=f"python-{time.time_ns()}",
        operator=capture.Operator(name="totals", inputs=[capture.Input(dataset="orders")], never_replay=True),
        traceparent=os.environ.get("TRACEPARENT", ""),
    )
    batch = capture.Batch(
        number=1,
        blocks=[
            block(ORDERS_PORT, ({"customer": customer, "amount": amount} for customer, amount in ORDERS)),
            block(OUTPUT_PORT, ({"customer": customer, "total": total} for customer, total in totals.items())),
        ],
        specs=[
            capture.Spec(output=output, ways=[capture.Way(ports=[ORDERS_PORT] * len(positions), positions=positions)])
            for output, positions in enumerate(used.values(), 1)
        ],
        end=capture.End(outcome=capture.OUTCOME_SUCCEEDED),
    )

    token = os.environ.get("PROBER_TOKEN")
    metadata = [("authorization", f"Bearer {token}")] if token else []
    messages = [capture.CaptureRequest(open=opening), capture.CaptureRequest(batch=batch)]
    with grpc.insecure_channel(sys.argv[1]) as channel:
        try:
            responses = capture_pb2_grpc.CaptureServiceStub(channel).Capture(iter(messages), metadata=metadata)
            # Until a batch is acknowledged, keep it: sending the same messages again is harmless.
            if not any(response.acknowledged >= batch.number for response in responses):
                sys.exit("the collector hung up before it stored the batch")
        except grpc.RpcError as error:
            sys.exit(f"{error.code().name}: {error.details()}")
    print(f"stored {len(totals)} totals in run {opening.run}")


if __name__ == "__main__":
    main()
