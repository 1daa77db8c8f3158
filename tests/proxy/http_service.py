"""A small HTTP service for the proxy's tests. Prints its port, and logs each request to the file that it is given.

With a second argument NAME, it speaks TLS with NAME.pem and NAME.key.
"""

import gzip
import json
import ssl
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, format: str, *args: object) -> None:
        with open(sys.argv[1], "a") as log:
            print(json.dumps({"path": self.path, **{k.lower(): v for k, v in self.headers.items()}}), file=log)

    def answer(self, status: int, body: bytes) -> None:
        self.send_response(status)
        if "gzip" in self.headers.get("accept-encoding", ""):
            body = gzip.compress(body)
            self.send_header("content-encoding", "gzip")
        self.send_header("set-cookie", "session=hunter2")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self) -> None:
        if "upgrade" in self.headers:
            self.send_response(101)
            self.send_header("connection", "upgrade")
            self.send_header("upgrade", "echo")
            self.end_headers()
            self.wfile.write(self.rfile.readline())
        else:
            self.answer(200, b'{"stock": 3}')

    def do_POST(self) -> None:
        if self.path == "/echo":
            return self.echo()
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        if self.path == "/size":
            return self.answer(200, str(len(body)).encode())
        if "authorization" not in self.headers:
            return self.answer(401, b"who are you?")
        is_array = body.startswith(b"[")
        items = json.loads(body) if is_array else [json.loads(line) for line in body.splitlines()]
        dear = [json.dumps({"dear": item["name"]}) for item in items if item["price"] > 100]
        self.answer(200, (f"[{','.join(dear)}]" if is_array else "\n".join(dear)).encode())

    def echo(self) -> None:
        """Sends each chunk back before it reads the next."""
        self.send_response(200)
        self.send_header("transfer-encoding", "chunked")
        self.end_headers()
        while size := self.rfile.readline():
            self.wfile.write(size + self.rfile.read(int(size, 16) + 2))
            if int(size, 16) == 0:
                break


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
if sys.argv[2:]:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(f"{sys.argv[2]}.pem", f"{sys.argv[2]}.key")
    server.socket = context.wrap_socket(server.socket, server_side=True)
print(server.server_port, flush=True)
server.serve_forever()
