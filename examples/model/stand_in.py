"""A stand-in for a model's server, so that the demo needs no download. It is not a model.

It answers OpenAI's chat completions by a rule and by chance. It gives the phone in the last message. If that has none,
it usually copies one from an earlier message, as a small model does. Now and then it gives no phone at all.
"""

import json
import random
import re
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PHONE = re.compile(r"555-01\d\d")
NAME = re.compile(r"[A-Z][a-z]+ [A-Z][a-z]+")
CHANCE_OF_A_PHONE = 0.9
# Seeded, so that the demo tells the same story each time.
DICE = random.Random(0)


def listing(texts: list[str]) -> dict[str, str | None]:
    name, phones = NAME.search(texts[-1]), PHONE.findall(" ".join(texts))
    gives_a_phone = phones and DICE.random() < CHANCE_OF_A_PHONE
    return {"name": name[0] if name else None, "phone": phones[-1] if gives_a_phone else None}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        content = json.dumps(listing([message["content"] for message in request["messages"]]))
        choice = {"index": 0, "message": {"role": "assistant", "content": content}, "finish_reason": "stop"}
        # The proxy takes a repeated id for a cache's answer.
        body = json.dumps({"id": str(uuid.uuid4()), "object": "chat.completion", "choices": [choice]}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(f"listening on http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
