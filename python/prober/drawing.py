"""HTML for notebooks. Text enters it only through `escape`."""

import html
import itertools
import json
import re
from collections.abc import Iterable
from typing import Any

MOST_ROWS, MOST_COLUMNS, MOST_SETS, LONGEST_CELL = 20, 30, 10, 300

# A reader would not see these, or would see the text around them in another order.
_ACTIVE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def as_text(value: Any) -> str:
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False, default=str, skipkeys=True)
    return "" if value is None else str(value)


def escape(value: Any, longest: int = LONGEST_CELL) -> str:
    text = as_text(value)
    text = text[:longest] + "…" if len(text) > longest else text
    return html.escape(_ACTIVE.sub(lambda found: ascii(found[0])[1:-1], text))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def box(*parts: str) -> str:
    # Jupyter would otherwise typeset what lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def heading(text: str) -> str:
    return f'<p style="margin:0.8em 0 0.3em"><strong>{escape(text)}</strong></p>'


def note(text: str) -> str:
    return f'<p style="opacity:0.7">{escape(text, 2000)}</p>'


def warning(text: str) -> str:
    return f'<p style="border-left:3px solid #d90;padding-left:0.6em">{escape(text, 2000)}</p>'


def block(text: str) -> str:
    return f"<pre>{escape(text, 20_000)}</pre>"


def folded(title: str, inside: str) -> str:
    return f'<details style="margin-top:0.8em"><summary>{escape(title)}</summary>{inside}</details>'


def table(rows: Iterable[dict[str, Any]], total: int | None = None) -> str:
    """It reads only as many rows as it shows, and one more."""
    first = list(itertools.islice(rows, MOST_ROWS + 1))
    if not first:
        return note("No records")
    shown, names = first[:MOST_ROWS], list(dict.fromkeys(name for row in first for name in row))

    def line(tag: str, cells: Iterable[Any]) -> str:
        style = "text-align:left;vertical-align:top;white-space:pre-wrap;padding:0.2em 0.6em"
        kept = itertools.islice(cells, MOST_COLUMNS)
        return "<tr>" + "".join(f'<{tag} style="{style}">{escape(cell)}</{tag}>' for cell in kept) + "</tr>"

    body = "".join(line("td", map(row.get, names)) for row in shown)
    rest = [f"{total - MOST_ROWS:,} more rows" if total else "more rows"] if first[MOST_ROWS:] else []
    rest += [f"{len(names) - MOST_COLUMNS:,} more columns"] if names[MOST_COLUMNS:] else []
    more = note(f"… and {' and '.join(rest)}") if rest else ""
    return f"<table><thead>{line('th', names)}</thead><tbody>{body}</tbody></table>{more}"
