"""For each seed on stdin: makes random changes to small trees of files, and prints all that it saw on one line."""

import errno
import os
import random
import shutil
import sys
from pathlib import Path

TREES, CHANGES = 25, 40


def plant(tree):
    for name in ["a", "b", "d/a", "d/d/a", "d/d/b"]:
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(f"{name} as planted")
    (tree / "e").mkdir()
    (tree / "l").symlink_to("d")
    (tree / "d/l").symlink_to("../a")


def write(path, flags):
    descriptor = os.open(path, flags, 0o644)
    os.write(descriptor, b"new")
    os.close(descriptor)


def look(folder):
    def describe(entry):
        if entry.is_symlink():
            return os.readlink(entry)
        return look(entry) if entry.is_dir() else (Path(entry).read_text(), oct(entry.stat().st_mode))

    return sorted((entry.name, describe(entry)) for entry in os.scandir(folder))


def from_within(folder, path):
    home = os.getcwd()
    os.chdir(folder)
    try:
        write(path, os.O_WRONLY | os.O_CREAT)
        return os.path.relpath(os.getcwd(), home)
    finally:
        os.chdir(home)


def change(pick):
    one, other = ("/".join(pick.choices("abddel", k=pick.choice([1, 1, 2, 3]))) for _ in range(2))
    flags = pick.choice([0, os.O_TRUNC, os.O_APPEND]) | pick.choice([0, os.O_CREAT, os.O_CREAT | os.O_EXCL])
    changes = {
        "write": lambda: write(one, os.O_WRONLY | flags),
        "read": lambda: Path(one).read_text(),
        "list": lambda: sorted(os.listdir(one)),
        "unlink": lambda: os.unlink(one),
        "rmdir": lambda: os.rmdir(one),
        "rmtree": lambda: shutil.rmtree(one),
        "mkdir": lambda: os.mkdir(one),
        "rename": lambda: os.rename(one, other),
        "symlink": lambda: os.symlink(other, one),
        "link": lambda: os.link(one, other),
        "truncate": lambda: os.truncate(one, 2),
        "chmod": lambda: os.path.isfile(one) and os.chmod(one, 0o600),
        "within": lambda: from_within(one, other),
    }
    name = pick.choice([*changes, "write", "rename", "rename", "rename"])
    try:
        result = f"ok {changes[name]()}"
    except OSError as error:
        result = errno.errorcode.get(error.errno)
    return f"{one} {other} {name} {result}"


for seed in sys.stdin.read().split():
    seen = []
    for number in range(TREES):
        # The link to ../a can be moved to the top of a tree, so each has a folder of its own around it.
        tree = Path(f"trees/{seed}/{number}/tree").absolute()
        if "--plant" in sys.argv:
            plant(tree)
            continue
        home, pick = os.getcwd(), random.Random(f"{seed} {number}")
        os.chdir(tree)
        seen += [change(pick) for _ in range(CHANGES)] + [str(look(".."))]
        os.chdir(home)
    print(seed, "; ".join(seen))
