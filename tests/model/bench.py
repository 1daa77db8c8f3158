"""Counts how often `prober why --within=sentences` finds the sentence that a model took a phone number from."""

import argparse
import json
import subprocess
import time
from dataclasses import dataclass
from statistics import median
from typing import Any

from documents import Document, document
from openai import OpenAI

CONFIDENCE = 0.95
DOCUMENT_TURN = 4
EXACT, AMONG_OTHERS, OTHER, NO_ANSWER, NOT_ASKED = OUTCOMES = (
    "exactly the planted sentence",
    "the planted sentence among others",
    "something else",
    "no answer",
    "not asked, since the reply lacked the number",
)


@dataclass
class Result:
    outcome: str
    call_tokens: int
    is_confident: bool = False
    needs_instructions: bool = False
    executions: int = 0
    tokens: int = 0
    seconds: float = 0


def extract(client: OpenAI, text: str, seed: int) -> tuple[str, int]:
    """Gives the reply, and the tokens that the call used. The proxy draws a new seed for each replay."""
    completion = client.chat.completions.create(
        model="smollm2",
        temperature=0.3,
        max_tokens=12,
        seed=seed,
        messages=[
            {"role": "system", "content": "Give the phone number."},
            {"role": "user", "content": "Call 555-0199 now."},
            {"role": "assistant", "content": "555-0199"},
            {"role": "user", "content": text},
        ],
    )
    assert completion.usage
    return completion.choices[0].message.content or "", completion.usage.total_tokens


def prober(*words: str) -> list[Any]:
    printed = subprocess.run(["prober", *words, "--json"], check=False, stdout=subprocess.PIPE, text=True).stdout
    return [json.loads(line) for line in printed.splitlines()]


def wait_for_replies(count: int) -> None:
    for _ in range(30):
        time.sleep(1)
        if len(prober("records", "model")) >= count:
            return
    raise SystemExit("the proxy did not deliver the replies")


def sentences_in(record: dict[str, Any], given: Document) -> set[str]:
    """A record without parts is needed whole."""
    texts = [part["text"] for part in record.get("parts") or [{"text": record["value"]["content"]}]]
    return {sentence for sentence in given.sentences if any(sentence in text for text in texts)}


def judge(records: list[dict[str, Any]], given: Document) -> str:
    """Only the document's sentences count, since the model may well need its instructions too."""
    in_document = [record for record in records if record["value"]["turn"] == DOCUMENT_TURN]
    found = {sentence for record in in_document for sentence in sentences_in(record, given)}
    return EXACT if found == {given.planted} else AMONG_OTHERS if given.planted in found else OTHER


def ask(position: int, given: Document, call_tokens: int) -> tuple[Result, Any]:
    match = f'r.content.contains("{given.phone}")'
    answers = prober("why", f"model:{position}", "--holds", match, "--within=sentences", f"--confidence={CONFIDENCE}")
    if not answers:
        return Result(NO_ANSWER, call_tokens), None
    answer = answers[0]
    records, tokens = answer["sets"][0] if answer["sets"] else [], answer.get("tokens") or {}
    result = Result(
        judge(records, given) if answer["sets"] else NO_ANSWER,
        call_tokens,
        is_confident=answer["complete"] and (answer.get("confidence") or 0) >= CONFIDENCE,
        needs_instructions=any(record["value"]["turn"] != DOCUMENT_TURN for record in records),
        executions=sum(step["executions"] for step in answer["steps"]),
        tokens=tokens.get("input", 0) + tokens.get("output", 0),
        seconds=answer["elapsed_ms"] / 1000,
    )
    return result, answer


def report(results: list[Result]) -> None:
    print("\n| answer | documents | reached the confidence | also named the instruction or the example |")
    print("|---|--:|--:|--:|")
    for outcome in OUTCOMES:
        these = [result for result in results if result.outcome == outcome]
        confident, instructed = sum(it.is_confident for it in these), sum(it.needs_instructions for it in these)
        print(f"| {outcome} | {len(these)} | {confident} | {instructed} |")
    if not (asked := [result for result in results if result.executions]):
        return
    print("\n| cost | median | least | most |\n|---|--:|--:|--:|")
    costs: dict[str, list[float]] = {
        "tokens of the original call": [it.call_tokens for it in asked],
        "tokens of a question": [it.tokens for it in asked],
        "tokens of a question, in original calls": [it.tokens / it.call_tokens for it in asked],
        "executions of a question": [it.executions for it in asked],
        "seconds of a question": [it.seconds for it in asked],
    }
    for name, values in costs.items():
        print(f"| {name} | {median(values):,.0f} | {min(values):,.0f} | {max(values):,.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=20, help="how many to ask about")
    parser.add_argument("--answers", action="store_true", help="also print each answer, as JSON")
    options, client, results = parser.parse_args(), OpenAI(), []
    for position in range(1, options.documents + 1):
        given = document(seed=position)
        reply, call_tokens = extract(client, " ".join(given.sentences), seed=position)
        wait_for_replies(position)
        result, answer = Result(NOT_ASKED, call_tokens), None
        if given.phone in reply:
            result, answer = ask(position, given, call_tokens)
        print(f"{position}: {result.outcome}, {result.executions} executions, {result.seconds:.0f} s", flush=True)
        if options.answers:
            print(json.dumps(answer), flush=True)
        results.append(result)
    report(results)


if __name__ == "__main__":
    main()
