"""Calls the stand-in with an official client until it gives a phone number, and prints how many calls that took.

Arguments: the address, `openai` or `anthropic`, the last message, and any of `stream`, `tools` and `wrong-key`.
"""

import sys
from itertools import count

address, dialect, document, *habits = sys.argv[1:]
key = "sk-made-up-wrong-key-1" if "wrong-key" in habits else "sk-made-up-0123456789"
system = "Give the phone number as JSON."
messages = [
    {"role": "user", "content": "Sample Bakery sells bread."},
    {"role": "assistant", "content": '{"phone": "555-0100"}'},
    {"role": "user", "content": document},
]


def ask_openai():
    import openai

    client = openai.OpenAI(base_url=f"http://{address}/v1", api_key=key, max_retries=0)
    more = {"tools": [{"type": "function", "function": {"name": "save"}}]} if "tools" in habits else {}
    said = [{"role": "system", "content": system}, *messages]
    reply = client.chat.completions.create(model="made-up", messages=said, seed=7, stream="stream" in habits, **more)
    if "stream" not in habits:
        return str(reply.choices)
    deltas = [choice.delta for chunk in reply for choice in chunk.choices]
    return "".join(delta.content or delta.tool_calls[0].function.arguments for delta in deltas)


def ask_anthropic():
    import anthropic

    client = anthropic.Anthropic(base_url=f"http://{address}", api_key=key, max_retries=0)
    more = {"tools": [{"name": "save", "input_schema": {"type": "object"}}]} if "tools" in habits else {}
    request = {"model": "made-up", "max_tokens": 50, "system": system, "messages": messages, **more}
    if "stream" not in habits:
        return str(client.messages.create(**request).content)
    with client.messages.stream(**request) as stream:
        return str(stream.get_final_message().content)


print(next(calls for calls in count(1) if "555-" in (ask_openai if dialect == "openai" else ask_anthropic)()))
