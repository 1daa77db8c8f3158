"""The parts of a record amid the text around them, as HTML for notebooks."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from prober import drawing

if TYPE_CHECKING:
    from prober.answers import Part

# In characters, on each side of a part.
CONTEXT = 40
MOST_PARTS = 50


def _mark(text: str, is_unproven: bool) -> str:
    """Boxed, and with a question mark where there is doubt, so that colour is not all that tells them apart."""
    look = "border:1px dashed #d90" if is_unproven else "border:1px solid #2a5;font-weight:bold"
    style = f"background:none;color:inherit;border-radius:3px;padding:0 2px;{look}"
    return f'<mark style="{style}">{drawing.escape(text)}</mark>{"?" if is_unproven else ""}'


def legend(parts: Sequence["Part"]) -> str:
    meanings = {False: "was shown by execution to be needed.", True: "was kept, and may not be needed."}
    used = [
        f"{_mark('This', doubt)} {said}"
        for doubt, said in meanings.items()
        if any(it.unproven == doubt for it in parts)
    ]
    return f'<p style="opacity:0.7">{" ".join(used)}</p>' if used else ""


def _texts(value: Any, field: str = "") -> Iterator[tuple[str, str]]:
    """Every string in a value, under the name that a part would give it."""
    if isinstance(value, str):
        yield field, value
    elif isinstance(value, dict):
        for name, member in value.items():
            yield from _texts(member, f"{field}.{name}" if field else str(name))
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from _texts(item, f"{field}[{index}]")


def _between(text: str, has_part_before: bool, has_part_after: bool) -> str:
    """What of a text lies near the parts on either side of it."""
    head, tail = CONTEXT * has_part_before, CONTEXT * has_part_after
    return drawing.escape(text if len(text) <= head + tail + 1 else f"{text[:head]} … {text[len(text) - tail :]}")


def _passage(text: str, parts: Sequence["Part"]) -> str:
    # A whole field has no context, and neither has a part of a text that is not at hand.
    if not all(it.start is not None and text[it.start : it.end] == it.text for it in parts):
        return " … ".join(_mark(it.text, it.unproven) for it in parts)
    pieces, end = [], 0
    for index, part in enumerate(parts):
        pieces += [_between(text[end : part.start], index > 0, True), _mark(part.text, part.unproven)]
        end = part.end or 0
    return "".join(pieces) + _between(text[end:], True, False)


def draw(value: Any, parts: Sequence["Part"]) -> str:
    """A line for each field that has parts."""
    if not parts:
        return drawing.note("Nothing that it holds is needed.")
    by_field: dict[str, list[Part]] = {}
    for part in parts[:MOST_PARTS]:
        by_field.setdefault(part.field or "", []).append(part)
    texts, lines = dict(_texts(value)), []
    for field, its in by_field.items():
        label = f'<span style="opacity:0.7">{drawing.escape(field)}: </span>' if field else ""
        lines.append(
            f'<p style="font-family:monospace;white-space:pre-wrap">{label}{_passage(texts.get(field, ""), its)}</p>'
        )
    hidden = len(parts) - MOST_PARTS
    return "".join(lines) + (drawing.note(f"… and {drawing.count(hidden, 'more part')}") if hidden > 0 else "")
