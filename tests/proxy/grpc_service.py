"""A grpcio service for the proxy's tests, and its client. Both need the code that protoc makes of shop.proto."""

import queue
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_reflection.v1alpha import reflection
from shop_pb2 import Item
from shop_pb2_grpc import TillServicer, TillStub, add_TillServicer_to_server


class Till(TillServicer):
    def Price(self, item: Item, context: grpc.ServicerContext) -> Item:
        if not item.name:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "no name")
        return Item(name=item.name, price=9.5, code=2**60 + 1)

    def Dearest(self, items: Iterator[Item], context: grpc.ServicerContext) -> Item:
        return max(items, key=lambda item: item.price, default=Item())

    def Scan(self, items: Iterator[Item], context: grpc.ServicerContext) -> Iterator[Item]:
        return (Item(name=item.name.upper()) for item in items)


def serve(reflects: bool) -> None:
    server = grpc.server(ThreadPoolExecutor(4))
    add_TillServicer_to_server(Till(), server)
    if reflects:
        reflection.enable_server_reflection(["shop.Till"], server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    server.wait_for_termination()


def call(address: str) -> None:
    """Makes each kind of call, and prints the results."""
    till = TillStub(grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)]))
    print(till.Price(Item(name="tea"), metadata=[("authorization", "Bearer hunter2")]))
    items = (Item(name=f"item {n} " + "x" * 200, price=n % 7 + n / 100) for n in range(20))
    print(till.Dearest(items, compression=grpc.Compression.Gzip).price)
    asked: queue.Queue[Item | None] = queue.Queue()
    answers = till.Scan(iter(asked.get, None))
    for name in ["jam", "oil"]:
        asked.put(Item(name=name))
        print(next(answers))
    asked.put(None)
    print(list(answers))
    try:
        till.Price(Item())
    except grpc.RpcError as error:
        print(error.code(), error.details())


def scan(address: str, names: str) -> None:
    """Keeps one call open, and sends each line that is added to a file."""

    def items() -> Iterator[Item]:
        with open(names) as file:
            while True:
                yield from (Item(name=line.strip()) for line in file)
                time.sleep(0.02)

    print("scanning", flush=True)
    list(TillStub(grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)])).Scan(items()))


if sys.argv[1] == "call":
    call(sys.argv[2])
elif sys.argv[1] == "scan":
    scan(sys.argv[2], sys.argv[3])
else:
    serve(reflects=sys.argv[1] == "reflect")
