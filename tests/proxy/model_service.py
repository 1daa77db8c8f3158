"""A stand-in for a language model, in OpenAI's format and Anthropic's. It logs each request to `requests.log`.

It mostly answers with the phone number in the last message or, if that has none, with one from an earlier message.
Its arguments name what else it does.
"""

import json
import random
import re
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

KEY = "sk-made-up-0123456789"
habits, dice, numbers, cache = set(sys.argv[1:]), random.Random(1), count(1), {}


def answer(request):
    said = [json.dumps(message) for message in [request.get("system"), *request["messages"]]]
    phones = re.findall(r"555-01\d\d", said[-1]) or re.findall(r"555-01\d\d", " ".join(said))
    return json.dumps({"phone": phones[0] if phones and dice.random() < 0.8 else None})


def completion(request, text, reply_id):
    usage = {} if "no-usage" in habits else {"usage": {"prompt_tokens": 90, "completion_tokens": 10}}
    head = {"id": reply_id, "created": int(time.time()), "model": "made-up"}
    if "tools" in request:
        call = {"index": 0, "id": f"call{reply_id}", "type": "function", "function": {"name": "save", "arguments": ""}}
        more = [{"tool_calls": [{"index": 0, "function": {"arguments": letter}}]} for letter in text]
        deltas, message = [{"tool_calls": [call]}, *more], {"content": None, "tool_calls": [call]}
    else:
        deltas, message = [{"content": letter} for letter in text], {"content": text}
    if not request.get("stream"):
        for call in message.get("tool_calls", []):
            call["function"]["arguments"] = text
        return {**head, **usage, "choices": [{"index": 0, "message": {"role": "assistant", **message}}]}
    chunks = [{**head, "choices": [{"index": 0, "delta": delta}]} for delta in deltas]
    return [*(f"data: {json.dumps(chunk)}" for chunk in [*chunks, {**head, **usage, "choices": []}]), "data: [DONE]"]


def message(request, text, reply_id):
    usage = {"input_tokens": 60, "cache_read_input_tokens": 30, "output_tokens": 10}
    head = {"id": reply_id, "type": "message", "role": "assistant", "model": "made-up", "usage": usage}
    if "tools" in request:
        empty = {"type": "tool_use", "id": f"call{reply_id}", "name": "save", "input": {}}
        block, deltas = {**empty, "input": json.loads(text)}, [("input_json_delta", "partial_json", it) for it in text]
    else:
        empty = {"type": "text", "text": ""}
        block, deltas = {**empty, "text": text}, [("text_delta", "text", letter) for letter in text]
    if not request.get("stream"):
        return {**head, "content": [block]}
    events = [
        {"type": "message_start", "message": {**head, "content": [], "usage": {**usage, "output_tokens": 1}}},
        {"type": "content_block_start", "index": 0, "content_block": empty},
        *({"type": "content_block_delta", "index": 0, "delta": {"type": kind, name: it}} for kind, name, it in deltas),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 10}},
        {"type": "message_stop"},
    ]
    return [f"event: {event['type']}\ndata: {json.dumps(event)}" for event in events]


class Model(BaseHTTPRequestHandler):
    def do_POST(self):
        request, number = json.loads(self.rfile.read(int(self.headers["content-length"]))), next(numbers)
        with open("requests.log", "a") as log:
            print(json.dumps({"host": self.headers["host"], "body": request}), file=log)
        key = self.headers["x-api-key"] or self.headers.get("authorization", "").removeprefix("Bearer ")
        is_anthropic = self.path.endswith("/messages")
        if key != KEY or (is_anthropic and "anthropic-version" not in self.headers):
            return self.reply(401, {"error": {"message": f"{key} is no key"}})
        if "busy" in habits and number % 3 == 0:
            return self.reply(429, {"error": {"message": "slow down"}}, {"retry-after": "0"})
        known_by = json.dumps(request if "exact-cache" in habits else request["messages"])
        is_hit = known_by in cache and any(habit.endswith("cache") for habit in habits)
        if not is_hit:
            cache[known_by] = answer(request), f"r{number}"
        text, reply_id = cache[known_by]
        labelled = {"x-cache": "HIT"} if is_hit and "labelled-cache" in habits else {}
        body = (message if is_anthropic else completion)(request, text, f"r{number}" if labelled else reply_id)
        self.reply(200, body, labelled)

    def reply(self, status, body, headers=None):
        self.send_response(status)
        kind = "text/event-stream" if isinstance(body, list) else "application/json"
        for name, value in {"content-type": kind, **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        for piece in [f"{event}\n\n" for event in body] if isinstance(body, list) else [json.dumps(body)]:
            self.wfile.write(piece.encode())
            time.sleep(0.2 if "slow" in habits and isinstance(body, list) else 0)

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", 0), Model)
print(f"127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
