"""Seeded, made-up conversations in HTTP/1.1, and the records that a proxy must make of them."""

import gzip
import json
import struct
from dataclasses import dataclass, field
from random import Random

CLIENT, SERVICE = "client", "service"
HALF_CLOSE, CLOSE, RESET = "half-close", "close", "reset"

QUERIES = ["", "?q=tea", '?q="a"', "?q={a|b}^`c`", "?q=<é>", "?q=%zz&&=", "?a[]=1&a[]=2", "/../..//x/./", "?"]
ODD_LINES = [
    ["Connection: keep-alive", "Connection: x-hop", "X-Hop: 1"],
    ["Keep-Alive: timeout=5, max=100", "Proxy-Connection: keep-alive", "TE: trailers, gzip"],
    ["x-MiXeD-cAsE:no-space", "X-Empty:", "X-Spaces: \t a  b \t"],
    ["X-Twice: 1", "X-Between: 2", "X-Twice: 3", "Cookie: a=1", "Cookie: b=2"],
    ["X-Folded: a", " b", "X-Text: naïve ☃"],
    [f"X-Many-{number}: {number}" for number in range(300)],
    ["X-Long: " + "x" * 70_000],
    [],
]


@dataclass
class Conversation:
    """What each side does in turn on one connection. A head is a `bytearray`, and an action is a string."""

    random: Random
    steps: list[tuple[str, bytes | bytearray | str]] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    lost_inputs: int = 0
    lost_outputs: int = 0

    def send(self, side: str, *parts: bytes | bytearray | str) -> None:
        self.steps += [(side, part) for part in parts if part]

    def head(self, side: str, first: str, *lines: str) -> None:
        end = "\n" if self.random.random() < 0.05 else "\r\n"
        self.send(side, bytearray(end.join([first, *self.random.choice(ODD_LINES), *lines, "", ""]).encode()))

    def request(self, method: str, *lines: str, version: str = "1.1", has_body: bool = False) -> None:
        path = f"/{self.random.randrange(10**9)}{self.random.choice(QUERIES)}"
        start = "http://shop.example" if self.random.random() < 0.1 else ""
        trace = [
            f"traceparent: 00-{self.random.getrandbits(127) + 1:032x}-b7ad6b7169203331-01"
        ] * self.random.randrange(2)
        self.head(CLIENT, f"{method} {start}{path} HTTP/{version}", "Host: shop.example", *trace, *lines)
        if not has_body:
            self.inputs.append(json.dumps({"method": method, "path": path}, separators=(",", ":"), ensure_ascii=False))

    def respond(self, status: int, *lines: str) -> None:
        self.head(SERVICE, f"HTTP/1.1 {status}{self.random.choice([' OK', ' Made Up', ' ', ''])}", *lines)

    def records(self, side: str) -> list[str]:
        pad = "x" * self.random.choice([0, 0, 0, 0, 100, 100, 40_000])
        records = [
            json.dumps({"n": self.random.randrange(10**9), "pad": pad}) for _ in range(self.random.randint(2, 5))
        ]
        (self.inputs if side == CLIENT else self.outputs).extend(records)
        return records

    def body(self, side: str) -> tuple[list[str], list[bytes]]:
        """The header lines that describe a body, and its pieces as they travel."""
        records, lines = self.records(side), []
        body = self.random.choice([f"[{','.join(records)}]", "\n".join(records), "\n".join(records) + "\n"]).encode()
        if self.random.random() < 0.2:
            body, lines = gzip.compress(body, mtime=0), ["Content-Encoding: gzip"]
        cuts = sorted(self.random.sample(range(1, len(body)), self.random.randrange(4)))
        pieces = [body[start:end] for start, end in zip([0, *cuts], [*cuts, len(body)])]
        if self.random.random() < 0.5:
            return [*lines, f"Content-Length: {len(body)}"], pieces
        trailers = self.random.choice([b"", b"X-Sum: 1\r\nX-Unannounced: 2\r\n"])
        return [*lines, "Transfer-Encoding: chunked"], [*map(self.chunk, pieces), b"0\r\n" + trailers + b"\r\n"]

    def chunk(self, data: bytes) -> bytes:
        return self.random.choice([b"%x", b"%X", b"00%x", b"%x;made=up"]) % len(data) + b"\r\n" + data + b"\r\n"

    def post(self) -> None:
        lines, pieces = self.body(CLIENT)
        self.request(self.random.choice(["POST", "PUT", "PATCH", "GET", "PROPFIND"]), *lines, has_body=True)
        self.send(CLIENT, *pieces)

    def answer(self) -> None:
        lines, pieces = self.body(SERVICE)
        self.respond(self.random.choice([200, 200, 201, 302, 404, 500, 599]), *lines)
        self.send(SERVICE, *pieces)


# After these, the connection can be used again.


def plain(talk: Conversation) -> None:
    talk.post()
    talk.answer()


def bodiless(talk: Conversation) -> None:
    method, status = talk.random.choice([("HEAD", 200), ("GET", 204), ("GET", 304)])
    talk.request(method)
    talk.respond(status, talk.random.choice(["Content-Length: 12", "Transfer-Encoding: chunked"]))


def early_hints(talk: Conversation) -> None:
    talk.request("GET")
    for status in talk.random.choices([102, 103], k=2):
        talk.respond(status, "Link: </style.css>; rel=preload")
    talk.answer()


def continued(talk: Conversation) -> None:
    lines, pieces = talk.body(CLIENT)
    talk.request("POST", "Expect: 100-continue", *lines, has_body=True)
    talk.respond(100)
    talk.send(CLIENT, *pieces)
    talk.answer()


def answered_early(talk: Conversation) -> None:
    lines, pieces = talk.body(CLIENT)
    talk.request("POST", *lines, has_body=True)
    talk.answer()
    talk.send(CLIENT, *pieces)


def pipelined(talk: Conversation) -> None:
    talk.post()
    talk.request("HEAD")
    talk.post()
    talk.answer()
    talk.respond(200, "Content-Length: 5")
    talk.answer()


def upgrade_ignored(talk: Conversation) -> None:
    talk.request("GET", "Connection: Upgrade", "Upgrade: websocket")
    talk.answer()


def open_events(talk: Conversation) -> None:
    talk.request("GET", "Accept: text/event-stream", "Last-Event-ID: 7")
    talk.respond(200, "Content-Type: text/event-stream", "Transfer-Encoding: chunked")
    for record in talk.records(SERVICE):
        talk.send(SERVICE, talk.chunk(b": still here\n\n"), talk.chunk(f"event: price\ndata: {record}\n\n".encode()))


def events(talk: Conversation) -> None:
    open_events(talk)
    talk.send(SERVICE, b"0\r\n\r\n")


# These end it.


def closed_when_idle(talk: Conversation) -> None:
    talk.send(SERVICE, talk.random.choice([b"", b"HTTP/1.1 408 Request Timeout\r\n\r\n"]), CLOSE)


def closed_on_a_request(talk: Conversation) -> None:
    talk.post()
    talk.send(SERVICE, talk.random.choice([CLOSE, RESET]))


def until_close(talk: Conversation) -> None:
    talk.request("GET", version="1.0")
    talk.head(SERVICE, "HTTP/1.0 200 OK")
    talk.send(SERVICE, "\n".join(talk.records(SERVICE)).encode(), CLOSE)


def half_closed(talk: Conversation) -> None:
    talk.post()
    talk.send(CLIENT, HALF_CLOSE)
    talk.answer()
    talk.send(SERVICE, CLOSE)


def not_continued(talk: Conversation) -> None:
    talk.request("PUT", "Expect: 100-continue", "Content-Length: 999999")
    talk.answer()
    talk.send(CLIENT, CLOSE)


def reply_cut_off(talk: Conversation) -> None:
    talk.post()
    lines, ending = talk.random.choice([(["Content-Length: 999999"], CLOSE), ([], RESET)])
    talk.respond(200, *lines)
    talk.send(SERVICE, "\n".join([*talk.records(SERVICE), '{"n": 1']).encode(), ending)
    talk.lost_outputs += 1


def request_cut_off(talk: Conversation) -> None:
    talk.request("POST", "Content-Length: 99", has_body=True)
    talk.send(CLIENT, b"[1, 2", talk.random.choice([CLOSE, RESET]))
    talk.lost_inputs += 1


def events_left(talk: Conversation) -> None:
    open_events(talk)
    talk.send(CLIENT, talk.random.choice([CLOSE, RESET]))


def websocket(talk: Conversation) -> None:
    talk.request("GET", "Connection: keep-alive, Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13")
    talk.respond(101, "Connection: Upgrade", "Upgrade: websocket")
    for side in talk.random.choices([CLIENT, SERVICE], k=6):
        length, mask = talk.random.randrange(126, 65_536), 4 if side == CLIENT else 0
        talk.send(side, struct.pack(">BBH", 0x82, 126 | mask << 5, length) + talk.random.randbytes(mask + length))
    talk.send(SERVICE, b"\x88\x00", CLOSE)


def tunnel(talk: Conversation) -> None:
    talk.head(CLIENT, "CONNECT shop.example:443 HTTP/1.1")
    talk.inputs.append('{"method":"CONNECT","path":"shop.example:443"}')
    talk.respond(200)
    talk.send(CLIENT, b"GET /not-a-call HTTP/1.1\r\n\r\n")
    talk.send(SERVICE, talk.random.randbytes(100), CLOSE)


def not_http(talk: Conversation) -> None:
    talk.send(CLIENT, talk.random.choice([b"\x16\x03\x01 made up", b"PING\r\n"]))
    talk.send(SERVICE, b"PONG\r\n", CLOSE)
    talk.lost_inputs += 1
    talk.lost_outputs += 1


def upgraded_to_http2(talk: Conversation) -> None:
    def frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
        return len(payload).to_bytes(3, "big") + struct.pack(">BBI", kind, flags, stream) + payload

    talk.request("GET", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: ")
    talk.respond(101, "Connection: Upgrade", "Upgrade: h2c")
    talk.send(SERVICE, frame(4, 0, 0, b""), frame(1, 4, 1, b"\x88"))
    talk.send(CLIENT, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", frame(4, 0, 0, b""))
    talk.send(SERVICE, frame(0, 1, 1, "\n".join(talk.records(SERVICE)).encode()), CLOSE)


MIDDLES = [plain, bodiless, early_hints, continued, answered_early, pipelined, upgrade_ignored, events]
ENDS = [
    closed_when_idle,
    closed_on_a_request,
    until_close,
    half_closed,
    not_continued,
    reply_cut_off,
    request_cut_off,
    events_left,
    websocket,
    tunnel,
    not_http,
    upgraded_to_http2,
]


def conversation(seed: int) -> Conversation:
    talk = Conversation(Random(seed))
    for exchange in [*talk.random.choices(MIDDLES, k=talk.random.randrange(5)), ENDS[seed % len(ENDS)]]:
        exchange(talk)
    return talk
