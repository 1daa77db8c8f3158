"""What the two differential tests share: a proxy in front of a port, and the comparison of what was seen."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

# Only turns a hang into a failure.
PATIENCE = 120


@contextmanager
def proxy(upstream: str, flags: Sequence[str]) -> Iterator[int]:
    """Gives its port. Afterwards, all that it captured has been delivered."""
    names = ["--operator", "op", "--input", "in", "--listen", "127.0.0.1:0", "--upstream", upstream]
    with subprocess.Popen(["prober-sidecar", "proxy", *names, *flags], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            yield int(process.stdout.readline().rsplit(":", 1)[1])
        finally:
            process.terminate()
    assert process.returncode == 0, process.returncode


def compare(what: str, direct: Sequence[object], proxied: Sequence[object]) -> None:
    for step, (expected, seen) in enumerate(zip([*direct, None], [*proxied, None])):
        if expected != seen:
            sys.exit(f"{what} differs at step {step}\ndirect:  {expected!r:.2000}\nproxied: {seen!r:.2000}")
