"""Takes each segment's first line as the name of the business, or null if it does not look like a name."""

from jsonl import Record, read, write

MOST_WORDS = 14


def find_name(segment: Record) -> Record:
    line = segment["text"].partition("\n")[0]
    plausible = len(line) > 1 and line[0].isupper() and len(line.split()) <= MOST_WORDS
    return {"segment": segment["id"], "name": line if plausible else None}


if __name__ == "__main__":
    write(map(find_name, read("id", "text")))
