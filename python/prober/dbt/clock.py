"""Makes a query that reads the clock give the same rows each time, and finds those that nothing can make so."""

from datetime import datetime

from .tokens import NOTHING, names, replaced, tokens

# Some of these go without parentheses.
KEYWORDS = {
    "current_timestamp": "TIMESTAMPTZ",
    "localtimestamp": "TIMESTAMP",
    "current_date": "DATE",
    "current_time": "TIMETZ",
    "localtime": "TIME",
}
FUNCTIONS = KEYWORDS | {
    "now": "TIMESTAMPTZ",
    "get_current_timestamp": "TIMESTAMPTZ",
    "transaction_timestamp": "TIMESTAMPTZ",
    "statement_timestamp": "TIMESTAMPTZ",
    "clock_timestamp": "TIMESTAMPTZ",
    "current_localtimestamp": "TIMESTAMP",
    "today": "DATE",
    "get_current_time": "TIMETZ",
    "current_localtime": "TIME",
}
UNREPEATABLE = frozenset(
    ["random", "random_normal", "uuid", "uuidv4", "uuidv7", "gen_random_uuid", "uuid_generate_v1", "uuid_generate_v4"]
    + ["nextval", "currval", "lastval", "setval", "timeofday", "ago"]
)
# PostgreSQL takes these for moments wherever it expects one.
MOMENTS = ("'now'", "'today'", "'yesterday'", "'tomorrow'")
MARK = "/* the clock, as dbt ran */"


def stopped(text: str, moment: datetime) -> str:
    """The query with that moment wherever it reads the clock."""
    edits = []
    for name in names(text):
        word, following = name.parts[-1].keyword, [token.text for token in name.after]
        if name.values[:-1] not in ((), ("pg_catalog",)) or name.before.keyword in ("as", "."):
            continue
        if following[:2] == ["(", ")"] and word in FUNCTIONS:
            end = name.after[1].end
        elif word in KEYWORDS:
            # As in `current_timestamp(0)`.
            end = name.after[2].end if following[::2] == ["(", ")"] else name.parts[-1].end
        else:
            continue
        value = f"CAST({MARK} '{moment.isoformat()}' AS TIMESTAMPTZ)"
        if FUNCTIONS[word] == "TIME":
            value = f"CAST({value} AS TIMESTAMP)"
        value = value if FUNCTIONS[word] == "TIMESTAMPTZ" else f"CAST({value} AS {FUNCTIONS[word]})"
        edits.append((name.parts[0].start, end, value))
    return replaced(text, edits)


def unrepeatable(text: str) -> str | None:
    """What in a query gives another value each time, though its clock is stopped."""
    for name in names(text):
        word, following = name.parts[-1].keyword, name.after[0]
        if following.text == "(" and (
            word in UNREPEATABLE or (word == "age" and _has_one_argument(text, following.end))
        ):
            return f"{word}()"
        if word == "tablesample" or (word == "sample" and name.before.keyword == "using"):
            return "a sample"
    found = list(tokens(text))
    for before, token, *after in zip(found, found[1:], *([*found[skip:], *[NOTHING] * skip] for skip in (2, 3, 4))):
        beside = [before, *after] if after[0].keyword in (":", "as") else [before]
        if token.text.lower() in MOMENTS and any(it.keyword.startswith(("date", "time")) for it in beside):
            return str(token.text)
    return None


def _has_one_argument(text: str, start: int) -> bool:
    depth = 0
    for token in tokens(text[start:]):
        depth += {"(": 1, ")": -1}.get(token.text, 0)
        if depth < 0 or (depth == 0 and token.text == ","):
            break
    return depth < 0
