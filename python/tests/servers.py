"""A collector on loopback, and the processes that a test has left running."""

import subprocess
from contextlib import suppress
from pathlib import Path


class Collector(subprocess.Popen):
    def __init__(self, folder: Path, *flags: str) -> None:
        loopback = ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]
        command = ["prober-collector", "--data", str(folder / "data"), *loopback, *flags]
        super().__init__(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        self.url = next(word for word in self.stdout.readline().split() if "://" in word)

    def __exit__(self, *ending: object) -> None:
        self.kill()
        super().__exit__(*ending)


def sidecars(folder: Path) -> list[int]:
    """The ids of those that were started in a test's own folder."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "cwd").resolve() == folder and (process / "exe").resolve().name == "prober-sidecar":
                found.append(int(process.name))
    return found
