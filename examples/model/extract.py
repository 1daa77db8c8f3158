"""Asks a model for the name and phone of the business in each line of stdin. It knows nothing of Prober.

The client reads OPENAI_BASE_URL and OPENAI_API_KEY.
"""

import sys

from openai import OpenAI


def extract(client: OpenAI, model: str, document: str) -> str:
    completion = client.chat.completions.create(
        model=model,
        temperature=0.5,
        max_tokens=32,
        messages=[
            {"role": "system", "content": "Give the name and phone of the business as JSON."},
            {"role": "user", "content": "Example Anvils ships overnight. Call 555-0199 for a quote."},
            {"role": "assistant", "content": '{"name": "Example Anvils", "phone": "555-0199"}'},
            {"role": "user", "content": document},
        ],
    )
    return completion.choices[0].message.content or ""


def main(model: str) -> None:
    client = OpenAI()
    for document in sys.stdin:
        print(extract(client, model, document.strip()))


if __name__ == "__main__":
    main(*sys.argv[1:])
