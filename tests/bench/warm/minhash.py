"""Passes on each JSON line unless MinHash takes its text for a near copy of one that was passed on before."""

import json
import re
import sys
from hashlib import shake_128

BANDS, ROWS, SHINGLE = 8, 4, 3

seen: set[tuple[int, tuple[int, ...]]] = set()
for line in sys.stdin:
    words = re.findall(r"\w+", json.loads(line)["text"].lower())
    shingles = {" ".join(words[at : at + SHINGLE]) for at in range(max(1, len(words) - SHINGLE + 1))}
    hashes = [memoryview(shake_128(shingle.encode()).digest(4 * BANDS * ROWS)).cast("I") for shingle in shingles]
    least = [min(column) for column in zip(*hashes, strict=True)]
    bands = {(band, tuple(least[band * ROWS : (band + 1) * ROWS])) for band in range(BANDS)}
    if seen.isdisjoint(bands):
        seen |= bands
        sys.stdout.write(line)
