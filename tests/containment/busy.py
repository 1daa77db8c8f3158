"""Copies app.txt to stdout, by the roundabout ways that real programs take."""

import multiprocessing
import shutil
import sqlite3
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def through_a_file(line):
    with tempfile.TemporaryDirectory(dir=".") as folder:
        Path(folder, "line").write_text(line)
        return subprocess.run(["cat", "line"], cwd=folder, capture_output=True, text=True, check=True).stdout


if __name__ == "__main__":
    shutil.rmtree("parts", ignore_errors=True)
    Path("parts").mkdir()
    with ThreadPoolExecutor(4) as threads:
        lines = list(threads.map(through_a_file, Path("app.txt").read_text().splitlines()))
    with multiprocessing.Manager() as manager:
        lines = list(manager.list(lines))
    with sqlite3.connect("state.db") as database:
        database.executescript("drop table if exists lines; create table lines (text)")
        database.executemany("insert into lines values (?)", [[line] for line in lines])
    for number, (line,) in enumerate(sqlite3.connect("state.db").execute("select text from lines")):
        Path(f"parts/{number}").write_text(line)
    for part in sorted(Path("parts").iterdir()):
        print(part.read_text())
