"""A stand-in for your service: answers each POST with its body in capitals. Usage: shout.py HOST:PORT"""

import signal
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Shout(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).upper()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    # A container's first process ignores TERM unless it handles it. The proxy is stopped only after this has ended, and
    # needs what is left of the pod's grace period to deliver its records.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    host, port = sys.argv[1].split(":")
    ThreadingHTTPServer((host, int(port)), Shout).serve_forever()
