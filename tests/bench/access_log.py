"""Prints a made-up access log. Usage: access_log.py LINES USERS"""

import random
import sys
import time
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, repeat

from rig import WORDS

LINES_A_SECOND = 500
START = 1_700_000_000
# Two random bytes pick from a pool of this size, which is much quicker than formatting every line.
POOL = 1 << 16
STATUSES = [200] * 17 + [304, 404, 500]


def user_name(number: int) -> str:
    """All are of one length, so that none is part of another."""
    return f"u{number:08}"


def main(lines: int, users: int) -> None:
    rng = random.Random(lines)

    def request() -> bytes:
        method, path = rng.choice(["GET", "GET", "GET", "POST"]), "/".join(rng.choices(WORDS, k=2))
        return f" {method} /shop/{path}/{rng.randrange(10_000)} {rng.choice(STATUSES)} ".encode()

    def drawn(pool: Sequence[bytes], count: int) -> Iterator[bytes]:
        return map(pool.__getitem__, array("H", rng.randbytes(2 * count)))

    names = [user_name(number).encode() for number in range(users)]
    requests = [request() for _ in range(POOL)]
    # No size is 0, so a sum needs every one of its lines.
    sizes = [b"%d\n" % size for size in range(1, POOL + 1)]
    for second, done in enumerate(range(0, lines, LINES_A_SECOND), START):
        count = min(LINES_A_SECOND, lines - done)
        moment = time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime(second)).encode()
        columns = (repeat(moment, count), rng.choices(names, k=count), drawn(requests, count), drawn(sizes, count))
        sys.stdout.buffer.write(b"".join(chain.from_iterable(zip(*columns, strict=True))))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
