"""How much longer a command takes under `prober init --watch`. Needs `prober` on the PATH, and pandas with pyarrow."""

import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROWS = 1_000_000
ROUNDS = 3
PANDAS = "import pandas as pd; pd.read_csv('rows.csv').groupby('bus').sum().to_parquet('sums.parquet')"
COMMANDS = {
    "line tools": "cut -d, -f1,2 rows.csv | sort -u | cut -d, -f1 | uniq -c > counts.txt",
    "pandas": f'{sys.executable} -c "{PANDAS}"',
    "short programs": "for n in $(seq 500); do head -$n few.csv > head$n.txt; done",
    "while read": 'while read -r row; do echo "$row"; done < few.csv > copy.txt',
}


def seconds(words: list[str], folder: str) -> float:
    started = time.perf_counter()
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> None:
    draw = random.Random(1).randrange
    rows = ["day,bus,metres\n"] + [f"{draw(365)},{draw(2000)},{draw(100_000)}\n" for _ in range(ROWS)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rows.csv").write_text("".join(rows))
        Path(folder, "few.csv").write_text("".join(rows[:10_000]))
        for name, command in COMMANDS.items():
            ways = [["sh", "-c", command], ["prober", "init", "--force", "--watch", command]]
            rounds = [[seconds(words, folder) for words in ways] for _ in range(ROUNDS)]
            bare, watched = map(statistics.median, zip(*rounds, strict=True))
            print(f"{name}: {bare:.2f} s bare, {watched:.2f} s watched, {watched / bare:.1f} times")


if __name__ == "__main__":
    main()
