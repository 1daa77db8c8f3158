"""Plays both ends of each conversation, directly and through a proxy, and fails unless both see the same.

Each step waits until the other end has seen it, so nothing may be held back either. It prints what the proxy must have
captured. usage: http_differential.py CONVERSATIONS plain|traced|tls [FLAG...]
"""

import json
import re
import socket
import ssl
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from conversations import CLIENT, HALF_CLOSE, RESET, SERVICE, Conversation, conversation
from rig import PATIENCE, compare, proxy

MODE = sys.argv[2]
TRACEPARENT = re.compile(rb"traceparent: 00-(\w{32})-(\w{16})-01\r?\n")

background = ThreadPoolExecutor(1)
listener = socket.create_server(("127.0.0.1", 0))
listener.settimeout(PATIENCE)


def accept() -> socket.socket:
    end = listener.accept()[0]
    end.settimeout(PATIENCE)
    if MODE != "tls":
        return end
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("server.pem", "server.key")
    return context.wrap_socket(end, server_side=True)


def connect(port: int) -> dict[str, socket.socket]:
    service = background.submit(accept)
    client = socket.create_connection(("127.0.0.1", port), PATIENCE)
    if MODE == "tls":
        client = ssl.create_default_context(cafile="ca.pem").wrap_socket(client, server_hostname="127.0.0.1")
    ends = {CLIENT: client, SERVICE: service.result()}
    for end in ends.values():
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return ends


def receive(end: socket.socket, length: int) -> bytes:
    seen = b""
    while len(seen) < length and (more := end.recv(length - len(seen))):
        seen += more
    return seen


def receive_traced_head(end: socket.socket, sent: bytes) -> bytes:
    """It must have one `traceparent`, of a new span in the trace that was sent."""
    seen = receive(end, len(sent))
    while not seen.endswith((b"\n\n", b"\n\r\n")):
        seen += receive(end, 1) or b"\n\n"
    ((trace, span),) = TRACEPARENT.findall(seen)
    assert all(trace == given and span != parent for given, parent in TRACEPARENT.findall(sent)), seen
    return seen


def take_tickets(client: socket.socket) -> None:
    """Session tickets that lay unread would hide the end of the socket, and turn a close into a reset."""
    client.setblocking(False)
    with suppress(ssl.SSLWantReadError):
        assert not client.recv(1)
    client.settimeout(PATIENCE)


def act(end: socket.socket, other: socket.socket, action: str) -> object:
    if action == HALF_CLOSE:
        # The method of a TLS socket would stop decrypting too.
        socket.socket.shutdown(end, socket.SHUT_WR)
    else:
        end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", action == RESET, 0))
        end.close()
    try:
        # Under TLS the end of the socket is looked for, since the library gives up at it, and hides a reset.
        return socket.socket.recv(other, 1)
    except ConnectionResetError:
        return RESET


def play(talk: Conversation, port: int, is_traced: bool) -> list[object]:
    ends, seen = connect(port), list[object]()
    for side, step in talk.steps:
        end, other = ends[side], ends[SERVICE if side == CLIENT else CLIENT]
        if isinstance(step, str):
            if MODE == "tls":
                take_tickets(ends[CLIENT])
            seen.append(act(end, other, step))
            continue
        sending = background.submit(end.sendall, step)
        if MODE == "traced" and side == CLIENT and isinstance(step, bytearray):
            head = receive_traced_head(other, bytes(step)) if is_traced else receive(other, len(step))
            seen.append(TRACEPARENT.sub(b"", head))
        else:
            seen.append(receive(other, len(step)))
        sending.result()
    for end in ends.values():
        end.close()
    return seen


def main() -> None:
    talks, port = [conversation(seed) for seed in range(int(sys.argv[1]))], listener.getsockname()[1]
    with proxy(f"{'https' if MODE == 'tls' else 'http'}://127.0.0.1:{port}", sys.argv[3:]) as proxied:
        for seed, talk in enumerate(talks):
            compare(f"conversation {seed}", play(talk, port, False), play(talk, proxied, MODE == "traced"))
    expected = {
        "in": [record for talk in talks for record in talk.inputs],
        "op": [record for talk in talks for record in talk.outputs],
        "gaps": sum(talk.lost_inputs + talk.lost_outputs for talk in talks),
    }
    print(json.dumps(expected))


main()
