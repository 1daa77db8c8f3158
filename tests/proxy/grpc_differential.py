"""Makes the same seeded gRPC calls directly and through a proxy, and fails unless client and service see the same.

It prints what the proxy must have captured. usage: grpc_differential.py CALLS plain|traced|tls [FLAG...]
"""

import json
import queue
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

import grpc
from rig import PATIENCE, compare, proxy

MODE = sys.argv[2]
MAX_STREAMS = 10
LIMITS = [(f"grpc.{name}", 1 << 20) for name in ["max_metadata_size", "absolute_max_metadata_size"]]
CODES = [grpc.StatusCode.OK] * 6 + list(grpc.StatusCode)

Metadata = list[tuple[str, str | bytes]]

served: queue.Queue[object] = queue.Queue()
inputs: list[str] = []
outputs: list[str] = []


def metadata(random: Random) -> Metadata:
    """Names and values repeat often, so that the tables of header compression fill, and are used."""
    many: Metadata = [
        (f"x-{random.randrange(40)}", f"v {random.randrange(9)}") for _ in range(random.choice([0, 3, 120]))
    ]
    long = "".join(random.choices("abc ~XYZ019", k=random.choice([1, 1, 1, 200, 40_000])))
    return [*many, ("x-long", f"<{long}>"), ("x-bytes-bin", random.randbytes(random.randrange(40)))]


def message(random: Random) -> bytes:
    return f"{random.randrange(10**9)} {'x' * random.choice([0, 0, 0, 0, 100, 100_000])}".encode()


def talk(requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
    """Answers each message as it comes, in the way that the call's seed says."""
    seen = dict(context.invocation_metadata())
    random, heard = Random(seen["seed"]), []
    context.set_compression(random.choice(list(grpc.Compression)))
    if random.random() < 0.7:
        context.send_initial_metadata(metadata(random))
    context.set_trailing_metadata(metadata(random))
    context.set_code(random.choice(CODES))
    context.set_details(random.choice(["", "made up: 100% ☃\n"]))
    for request in requests:
        heard.append(request)
        yield message(random)
    yield from (message(random) for _ in range(random.randrange(3)))
    fields = [tuple(field) for field in context.invocation_metadata() if field.key != "traceparent"]
    served.put((fields, heard, context.time_remaining() <= 2 * PATIENCE, seen.get("traceparent", "")))


def hold(_request: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
    """Sends one message, and then waits to be cancelled."""
    ended = threading.Event()
    context.add_callback(ended.set)
    # gRPC does not resume a handler whose call is cancelled just as its message leaves, so a callback reports.
    context.add_callback(lambda: served.put(f"ended before its deadline: {context.time_remaining() > 0}"))
    yield b"held"
    ended.wait(PATIENCE)


def flood(_request: bytes, _context: grpc.ServicerContext) -> Iterator[bytes]:
    while True:
        yield b"x" * 1_000_000


def serve() -> tuple[grpc.Server, int]:
    server = grpc.server(ThreadPoolExecutor(100), options=[*LIMITS, ("grpc.max_concurrent_streams", MAX_STREAMS)])
    methods = {
        "Talk": grpc.stream_stream_rpc_method_handler(talk),
        "Hold": grpc.unary_stream_rpc_method_handler(hold),
        "Flood": grpc.unary_stream_rpc_method_handler(flood),
    }
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(name, methods) for name in ["up", "skip"]])
    if MODE == "tls":
        pair = Path("server.key").read_bytes(), Path("server.pem").read_bytes()
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
    else:
        port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    return server, port


def connect(port: int) -> grpc.Channel:
    options = [*LIMITS, ("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    if MODE == "tls":
        return grpc.secure_channel(
            f"127.0.0.1:{port}", grpc.ssl_channel_credentials(Path("ca.pem").read_bytes()), options
        )
    return grpc.insecure_channel(f"127.0.0.1:{port}", options)


def call(channel: grpc.Channel, seed: int, is_proxied: bool) -> list[object]:
    random, asked = Random(seed), queue.Queue[bytes | None]()
    service = random.choice(["up", "up", "up", "up", "skip", "unknown"])
    given = random.choice(["", "not a trace", f"00-{seed + 1:032x}-b7ad6b7169203331-01"])
    answers = channel.stream_stream(f"/{service}/Talk")(
        iter(asked.get, None),
        timeout=random.choice([None, PATIENCE]),
        metadata=[("seed", str(seed)), *[("traceparent", given)] * bool(given), *metadata(random)],
        compression=random.choice(list(grpc.Compression)),
    )
    sent = [message(random) for _ in range(0 if service == "unknown" else random.randrange(4))]
    heard = []
    try:
        for request in [*sent, None]:
            asked.put(request)
            heard += [next(answers)] if request else []
        for answer in answers:
            heard.append(answer)
    except grpc.RpcError:
        pass
    seen = [heard, answers.initial_metadata(), answers.trailing_metadata(), answers.code(), answers.details()]
    if service == "unknown":
        return seen
    if is_proxied and service == "up":
        inputs.extend(request.decode() for request in sent)
        outputs.extend(answer.decode() for answer in heard)
    report = served.get(timeout=PATIENCE)
    assert isinstance(report, tuple), report
    *by_service, traceparent = report
    if is_proxied and MODE == "traced" and service == "up":
        assert len(traceparent) == 55 and traceparent != given, traceparent
        assert not given.startswith("00-") or traceparent[:36] == given[:36], traceparent
        traceparent = given
    return [*seen, *by_service, traceparent]


def crowd(port: int) -> list[object]:
    """Clients that pause their streams, and that use all the streams that they may, hold up no other."""
    channels = [connect(port) for _ in range(7)]
    paused = [channel.unary_stream("/skip/Flood")(b"", timeout=PATIENCE) for channel in channels[:3]]
    seen: list[object] = [len(next(stream)) for stream in paused]
    held = [channel.unary_stream("/skip/Hold")(b"", timeout=PATIENCE) for channel in channels[3:6] * MAX_STREAMS]
    seen += [next(stream) for stream in held]
    last = channels[6].unary_stream("/skip/Hold")(b"", timeout=PATIENCE)
    seen.append(next(last))
    for stream in [*paused, *held, last]:
        stream.cancel()
    seen += [served.get(timeout=PATIENCE) for _ in [*held, last]]
    for channel in channels:
        channel.close()
    return seen


def main() -> None:
    server, port = serve()
    flags = ["--no-reflection", "--skip-path", "/skip/", *sys.argv[3:]]
    with proxy(f"{'https' if MODE == 'tls' else 'http'}://127.0.0.1:{port}", flags) as proxied:
        with connect(port) as direct, connect(proxied) as channel:
            for seed in range(int(sys.argv[1])):
                compare(f"call {seed}", call(direct, seed, False), call(channel, seed, True))
        compare("the crowd", crowd(port), crowd(proxied))
    server.stop(None)
    print(json.dumps({"in": inputs, "op": outputs, "gaps": 0}))


main()
