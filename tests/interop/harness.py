"""What the interop tests share: real processes in a scratch folder, and receivers on loopback."""

import gzip
import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.request import ProxyHandler, Request, build_opener

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[1]
DEPLOY = CHECKOUT / "deploy"
BIN = Path(os.environ["BIN"]).resolve()
TOOLS = Path(sys.prefix)
SETTINGS = ("PROBER_", "OTEL_", "OPENLINEAGE_", "TRACEPARENT")


def eventually(what, check):
    """Polls until `check` gives something. The deadline only turns a hang into a failure."""
    deadline = time.monotonic() + 120
    while True:
        with suppress(OSError):
            if value := check():
                return value
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def wait_for_port(address):
    host, port = address.split(":")
    eventually(address, lambda: socket.create_connection((host, int(port))).close() is None)


def fetch(url, data=None, **headers):
    with build_opener(ProxyHandler({})).open(Request(url, data, headers), timeout=60) as response:
        return response.read().decode()


class Scratch(ExitStack):
    """A folder to run commands in. What was started there ends with it."""

    def __init__(self, path):
        super().__init__()
        self.path = path
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(SETTINGS)}
        self.env |= {
            "PATH": f"{BIN}:{TOOLS}/bin:{os.environ['PATH']}",
            "XDG_STATE_HOME": str(path / "state"),
            "no_proxy": "127.0.0.1,localhost",
        }

    def with_pipeline(self):
        shutil.copytree(HERE / "pipeline", self.path, dirs_exist_ok=True)
        return self

    def try_sh(self, script, **env):
        command = ["bash", "-o", "pipefail", "-ec", script]
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 120}
        return subprocess.run(command, cwd=self.path, env=self.env | env, check=False, **options)

    def sh(self, script, **env):
        done = self.try_sh(script, **env)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout

    def json(self, script, **env):
        return [json.loads(line) for line in self.sh(script, **env).splitlines()]

    def start(self, script, stdout=None, stderr=None, **env):
        options = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr, "start_new_session": True}
        process = subprocess.Popen(["bash", "-c", script], cwd=self.path, env=self.env | env, text=True, **options)
        self.callback(stop, process)
        return process

    def collector(self, flags="", **env):
        """Starts one on free ports, and points later commands at it."""
        script = f"exec prober-collector --data data --listen 127.0.0.1:0 --http 127.0.0.1:0 {flags}"
        process = self.start(script, stdout=subprocess.PIPE, **env)
        url, http_url = (word.rstrip(",/") for word in process.stdout.readline().split() if "://" in word)
        self.env["PROBER_COLLECTOR"] = url
        return SimpleNamespace(process=process, url=url, http_url=http_url, address=url.split("://")[1])

    def http_receiver(self, on_post, certificate=None):
        """Serves POSTs with `on_post(path, headers, body)`, which may return a status and a body. Gives its URL."""

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                body = gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body
                status, reply = on_post(self.path, self.headers, body) or (200, b"")
                self.send_response(status)
                self.send_header("Content-Length", str(len(reply)))
                self.end_headers()
                self.wfile.write(reply)

            def log_message(self, *_):
                pass

        server = self.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        self.callback(server.shutdown)
        return f"{'https' if certificate else 'http'}://127.0.0.1:{server.server_port}"

    def unanswering(self, how):
        """The URL of a port of ours that refuses connections, or takes them and hangs."""
        held = self.enter_context(socket.socket())
        held.bind(("127.0.0.1", 0))
        if how == "hung":
            held.listen(128)
        return f"http://127.0.0.1:{held.getsockname()[1]}"

    def certificate(self):
        """A self-signed certificate for 127.0.0.1, and its key."""
        self.sh(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=receiver"
            " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -out cert.pem -keyout key.pem"
        )
        return self.path / "cert.pem", self.path / "key.pem"


def stop(process):
    """Ends a process from `Scratch.start` as a service manager would, with its children."""
    if process.returncode is not None:
        return
    os.killpg(process.pid, signal.SIGTERM)
    try:
        process.wait(60)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
