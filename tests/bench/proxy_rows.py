"""`prober-sidecar proxy` against nginx, each in front of the same service, under wrk."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from subprocess import DEVNULL

from rig import (
    HERE,
    Broken,
    Command,
    Line,
    Rig,
    at_least,
    at_most,
    background,
    collector,
    duration,
    free_port,
    output,
    wait_until,
)

CONNECTIONS = 32
NGINX = """\
daemon off;
master_process off;
pid nginx.pid;
events {{ worker_connections 1024; }}
http {{
    access_log off;
    keepalive_requests 1000000000;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
    {upstream}
    server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }}
}}
"""


@dataclass(frozen=True)
class Load:
    requests: int
    seconds: float
    p99: float
    errors: int
    # Seconds, of all the threads of the server that wrk called.
    cpu: float


@dataclass(frozen=True)
class Server:
    port: int
    pid: int

    def cpu(self) -> float:
        user, system = Path(f"/proc/{self.pid}/stat").read_text().rsplit(")", 1)[1].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def serving(command: Command, port: int) -> Iterator[Server]:
    with background(command, stdout=DEVNULL) as process:
        wait_until(f"{command[0]} to listen", lambda: is_listening(port))
        yield Server(port, process.pid)


@contextmanager
def nginx(rig: Rig, location: str, upstream: str = "") -> Iterator[Server]:
    """One process, on a free loopback port."""
    folder, port = rig.folder(), free_port()
    (folder / "nginx.conf").write_text(NGINX.format(port=port, location=location, upstream=upstream))
    with serving(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"], port) as server:
        yield server


def load(rig: Rig, server: Server) -> Load:
    shape = ["--threads", "1", "--connections", str(CONNECTIONS), "--duration", f"{rig.scaled(10)}s"]
    report = output(
        ["wrk", *shape, "--script", HERE / "post.lua", f"http://127.0.0.1:{server.port}/", "--", rig.records(1000)]
    )
    result = Load(**json.loads(report.splitlines()[-1]), cpu=server.cpu())
    if result.errors or not result.requests:
        raise Broken(f"wrk saw errors: {report}")
    return result


def through_nginx(rig: Rig, service: int) -> Load:
    upstream = f"upstream service {{ server 127.0.0.1:{service}; keepalive 64; keepalive_requests 1000000000; }}"
    location = 'proxy_pass http://service; proxy_http_version 1.1; proxy_set_header Connection "";'
    with nginx(rig, location, upstream) as server:
        return load(rig, server)


def through_sidecar(rig: Rig, service: int) -> Load:
    port = free_port()
    with collector(rig) as server:
        route = ["--listen", f"127.0.0.1:{port}", "--upstream", f"http://127.0.0.1:{service}"]
        capture: Command = ["--input", "requests", "--spool", server.folder / "spool", "--flush-deadline", "10m"]
        with serving([*server.sidecar("proxy", "bench", "service"), *route, *capture], port) as sidecar:
            result = load(rig, sidecar)
        held = server.datasets("bench")["service"]
    if held["gaps"] or held["records"] < result.requests:
        raise Broken(f"the proxy answered {result.requests} requests, but the collector has {held}")
    return result


def proxy(rig: Rig) -> Iterator[Line]:
    reply = rig.records(1).read_text().strip()
    with nginx(rig, f"default_type application/json; return 200 '{reply}';") as service:
        pairs = [(through_sidecar(rig, service.port), through_nginx(rig, service.port)) for _ in range(rig.repeats)]
    ours, theirs = (median(result.requests / result.seconds for result in results) for results in zip(*pairs))
    what = f"`proxy` against nginx, {CONNECTIONS} connections: requests a second"
    yield at_least(what, f"{ours:,.0f} / {theirs:,.0f}", ours / theirs, 0.5)
    ours, theirs = (median(result.p99 for result in results) for results in zip(*pairs))
    yield at_most("their p99 latency", f"{duration(ours)} / {duration(theirs)}", ours / theirs, 2)
    ours, theirs = (median(result.cpu / result.requests for result in results) for results in zip(*pairs))
    yield Line("their CPU time for a request", f"{ours * 1e6:.1f} µs / {theirs * 1e6:.1f} µs", f"{ours / theirs:.3g}×")
