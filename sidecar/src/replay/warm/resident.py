"""Runs a Python program up to where it first touches its input, and forks there for each replay.

It takes the program's place on the interpreter's command line, and speaks the resident protocol of
docs/warm-replays.md. It imports little, because whatever it imports hides a module of that name beside the script.
Where a fork would not go on as the program itself would have, it exits, and the sidecar tries an earlier place.
"""

from __future__ import annotations
import __future__

import _ast
import atexit
import builtins
import gc
import io
import os
import random
import stat
import sys
from contextlib import suppress
from types import CodeType

TYPE_CHECKING = False
if TYPE_CHECKING:
    from threading import Thread

REQUESTS = os.environ.pop("PROBER_RESIDENT")
FOLDER = os.path.dirname(REQUESTS)
STDIN = os.path.join(FOLDER, "stdin")
# The sidecar puts this word where the shell's command had `<`.
STDIN_FROM = "--prober-stdin-from"
OPENING_EVENTS = {"open", "os.listdir", "os.scandir", "sqlite3.connect"}
STATELESS_DEVICES = ("/dev/null", "/dev/zero", "/dev/random", "/dev/urandom", "/dev/tty")
FUTURE_FLAGS = sum(getattr(__future__, name).compiler_flag for name in ("annotations", "barry_as_FLUFL"))
UNSEEDED = random.getstate()


class Unforkable(Exception):
    """The program holds something that a fork would lose, or share with other forks."""


def descriptors() -> dict[int, str]:
    paths = {}
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            paths[int(descriptor)] = os.readlink(f"/proc/self/fd/{descriptor}")
    return paths


# Pipes and sockets that the sidecar was itself given. Cold replays share these too.
INHERITED = {path for path in descriptors().values() if not path.startswith("/")}


def open_files() -> dict[int, tuple[str, int, int]]:
    """The path, flags and offset of each descriptor."""
    files = {}
    for descriptor, path in descriptors().items():
        if path in INHERITED:
            continue
        found = os.fstat(descriptor)
        is_file = stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode)
        if not ((is_file and found.st_nlink) or path in STATELESS_DEVICES or os.path.dirname(path) == FOLDER):
            raise Unforkable(f"it has {path} open")
        with open(f"/proc/self/fdinfo/{descriptor}", "rb") as info:
            offset, flags = info.readline().split()[1], info.readline().split()[1]
        files[descriptor] = (path, int(flags, 8), int(offset))
        if path == STDIN and int(offset):
            raise Unforkable("it has read its input")
    return files


class NativeThreads:
    """Those that a library starts as it is loaded are idle. Any other was started for work, and will be counted on."""

    def __init__(self) -> None:
        self.idle = {str(os.getpid())}
        self.working: set[str] = set()
        self.libraries = 0

    def check(self, maps: bytes) -> None:
        tasks, libraries = set(os.listdir("/proc/self/task")), maps.count(b" r-xp ")
        tasks -= {str(thread.native_id) for thread in python_threads()}
        (self.idle if libraries > self.libraries else self.working).update(tasks - self.idle - self.working)
        self.libraries = libraries
        if tasks & self.working:
            raise Unforkable("a library has started threads for it")


def python_threads() -> list[Thread]:
    return sys.modules["threading"].enumerate() if "threading" in sys.modules else []


def check_forkable(native: NativeThreads) -> dict[int, tuple[str, int, int]]:
    """Gives its open files."""
    with open("/proc/self/maps", "rb") as file:
        maps = file.read()
    native.check(maps)
    if b" rw-s " in maps:
        raise Unforkable("it has shared memory")
    threads = python_threads()
    # tqdm's only redraws progress bars.
    needed = [thread for thread in threads if type(thread).__name__ != "TMonitor"]
    if len(needed) > 1 or len(sys._current_frames()) > max(1, len(threads)):
        raise Unforkable("it has started a thread")
    with suppress(ChildProcessError):
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        raise Unforkable("it has started a process")
    signal = sys.modules.get("signal")
    if signal and signal.getitimer(signal.ITIMER_REAL)[0]:
        raise Unforkable("it has set an alarm")
    return open_files()


def reopen(files: dict[int, tuple[str, int, int]], stdin: str) -> None:
    """Gives a fork offsets of its own. The sidecar leads each path to this replay's version, streams included."""
    first: dict[tuple[str, int, int], int] = {}
    for descriptor, file in files.items():
        path, flags, offset = file
        is_inherited = not flags & os.O_CLOEXEC
        # As after `> log 2>&1`, where both write at one offset.
        if file in first and descriptor <= 2:
            os.dup2(first[file], descriptor, is_inherited)
            continue
        first[file] = descriptor
        fresh = os.open(stdin if path == STDIN else path, flags & ~os.O_NOFOLLOW)
        if offset:
            os.lseek(fresh, offset, os.SEEK_SET)
        os.dup2(fresh, descriptor, is_inherited)
        os.close(fresh)


def fork_for_requests() -> str:
    """Returns only in a fork, with its request. Each is made ahead of time, and waits for that request itself."""
    with open(REQUESTS, "rb", buffering=0) as requests:
        while True:
            taken, to_resident = os.pipe()
            if os.fork() == 0:
                request = requests.readline()
                if not request:
                    os._exit(0)
                os.write(to_resident, b"+")
                os.close(to_resident)
                os.close(taken)
                return os.fsdecode(request).rstrip()
            os.close(to_resident)
            if not os.read(taken, 1):
                os._exit(0)
            os.close(taken)
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass


class Resident:
    """The program, and whether it is still on its way to its input."""

    def __init__(self, stdin: str) -> None:
        self.stdin = stdin
        self.is_watching = True
        self.is_fork = False
        self.native = NativeThreads()
        self.main = type(sys)("__main__")
        # What was there at the fork. Freeing it would only cost time.
        self.shared: dict[str, object] = {}
        self.files: list[io.IOBase] = []
        self.libc: object = None
        with open(os.path.join(FOLDER, "inputs"), "rb") as listed:
            self.inputs = tuple(os.fsdecode(path) + "/" for path in listed.read().split(b"\0"))

    def is_input(self, file: object) -> bool:
        if isinstance(file, (str, bytes, os.PathLike)):
            return (os.path.abspath(os.fsdecode(file)) + "/").startswith(self.inputs)
        return file == 0

    def note_step(self, step: int) -> None:
        """Tells the sidecar where a second attempt could stop, should this one fail."""
        with suppress(Unforkable):
            check_forkable(self.native)
            with open(os.path.join(FOLDER, "step"), "w") as note:
                note.write(str(step))

    def serve(self) -> None:
        """Returns only in a fork."""
        if not self.is_watching:
            return
        self.is_watching = False
        try:
            files = check_forkable(self.native)
        except Unforkable as reason:
            os.write(2, f"{reason}\n".encode())
            os._exit(1)
        with suppress(ImportError, OSError):
            import ctypes

            self.libc = ctypes.CDLL(None)
        folder, drawn, self.shared = os.getcwd(), random.getstate(), dict(vars(self.main))
        self.files = files_among(gc.get_objects())
        # Or each fork's first collection would copy most of the pages.
        gc.freeze()
        replay, _, traceparent = fork_for_requests().partition(" ")
        os.close(os.open(os.path.join(replay, "stdin"), os.O_RDONLY))
        self.is_fork = True
        os.chdir(folder)
        reopen(files, self.stdin)
        if traceparent:
            os.environ["TRACEPARENT"] = traceparent
        restore_chance(drawn)

    def run(self, words: list[str], stop: int) -> None:
        """Runs what follows the interpreter's options, as the interpreter would. It stops by statement `stop`."""
        names = vars(self.main)
        names.update(__builtins__=builtins, __annotations__={})
        sys.modules["__main__"] = self.main
        folder = {"-c": "", "-m": os.getcwd()}.get(words[0], os.path.dirname(os.path.realpath(words[0])))
        if words[0] == "-m":
            import runpy
        if sys.path[0] == FOLDER:
            sys.path[0] = folder
        if words[0] == "-m":
            sys.argv[:] = ["-m", *words[2:]]
            runpy._run_module_as_main(words[1])  # type: ignore[attr-defined]
            return
        source: str | bytes
        if words[0] == "-c":
            sys.argv[:], path, source = ["-c", *words[2:]], "<string>", words[1]
        else:
            sys.argv[:], path = words, os.path.join(os.getcwd(), words[0]) if sys.version_info >= (3, 9) else words[0]
            names.update(__file__=path, __cached__=None, __loader__=type(__loader__)("__main__", path))  # type: ignore[name-defined]
            with open(path, "rb") as script:
                source = script.read()
        for step, statement in enumerate(statements(source, path)):
            if step == stop:
                self.serve()
            elif step and self.is_watching:
                self.note_step(step)
            exec(statement, names)  # noqa: S102

    def finish(self, status: int) -> None:
        """Ends a fork with all that the interpreter's exit would write, and without freeing its modules."""
        if "threading" in sys.modules:
            sys.modules["threading"]._shutdown()
        atexit._run_exitfuncs()
        names = vars(self.main)
        for name in reversed([name for name in names if name not in self.shared]):
            names.pop(name, None)
        gc.collect()
        files = [*self.files, *files_among(gc.get_objects())]
        for file in sorted(files, key=lambda file: (not isinstance(file, io.TextIOBase), is_plain(file))):
            with suppress(Exception):
                if is_plain(file) or isinstance(file, io.TextIOBase):
                    file.flush()
                else:
                    file.close()
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        if self.libc:
            self.libc.fflush(None)  # type: ignore[attr-defined]
        os._exit(status)


def files_among(objects: list[object]) -> list[io.IOBase]:
    base = io.IOBase.__mro__[1]
    return [found for found in objects if issubclass(type(found), base)]  # type: ignore[misc]


def is_plain(file: io.IOBase) -> bool:
    """Whether flushing it is enough. One that compresses must be closed, and before the file under it is flushed."""
    return isinstance(file, (io.BufferedWriter, io.BufferedRandom, io.BufferedReader, io.RawIOBase))


def statements(source: str | bytes, path: str) -> list[CodeType]:
    """The code of each statement at the top level."""
    codes: list[CodeType] = []
    flags = 0
    for statement in compile(source, path, "exec", _ast.PyCF_ONLY_AST, True).body:  # type: ignore[attr-defined]
        # Alone, any string would pass for the docstring.
        if not (codes and isinstance(statement, _ast.Expr) and isinstance(statement.value, _ast.Constant)):
            code = compile(_ast.Module([statement], []), path, "exec", flags, True)
            flags |= code.co_flags & FUTURE_FLAGS
            codes.append(code)
    return codes


def restore_chance(drawn: tuple[object, ...]) -> None:
    """A generator that was seeded goes on from where it was, and one that was not differs in each replay."""
    if drawn != UNSEEDED:
        random.setstate(drawn)
    with suppress(KeyError, AttributeError):
        numpy = sys.modules["numpy.random"]
        if numpy.get_bit_generator().seed_seq is not None:
            numpy.seed()


class WatchedLook:
    """Stands in for a function such as `os.stat`, of which no audit event tells. pandas asks for a file's size first."""

    def __init__(self, name: str, resident: Resident) -> None:
        self.__name__, self.look, self.resident = name, getattr(os, name), resident

    def __call__(self, path: object, *arguments: object, **options: object) -> object:
        if self.resident.is_watching and path != 0 and self.resident.is_input(path):
            self.resident.serve()
        return self.look(path, *arguments, **options)


def watch_files(resident: Resident) -> None:
    # It is called for every event for good, even `id`, and a bound method would cost more.
    def audit(event: str, arguments: tuple[object, ...]) -> None:
        if event in OPENING_EVENTS and resident.is_watching and resident.is_input(arguments[0]):
            resident.serve()

    sys.addaudithook(audit)
    for name in ("stat", "lstat", "access"):
        watched = WatchedLook(name, resident)
        setattr(os, name, watched)
        # Libraries look for the function in these to learn what it can do.
        for able in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks, os.supports_effective_ids):
            if watched.look in able:
                able.add(watched)


def watch_stdin(resident: Resident) -> None:
    """No audit event tells of a read, so stdin is replaced with one that does."""

    def watched(name: str) -> object:
        def method(file: io.FileIO, *arguments: object) -> object:
            resident.serve()
            return getattr(io.FileIO, name)(file, *arguments)

        return method

    methods = {name: watched(name) for name in ("read", "readall", "readinto", "fileno", "seek")}
    raw = type("FileIO", (io.FileIO,), methods)(0, "rb", closefd=False)
    raw.name = "<stdin>"
    stdin = io.TextIOWrapper(io.BufferedReader(raw), sys.stdin.encoding, sys.stdin.errors, newline="\n")
    stdin.mode = "r"  # type: ignore[misc]
    sys.stdin = sys.__stdin__ = stdin  # type: ignore[misc]


def status_of(error: BaseException) -> int:
    if not isinstance(error, SystemExit):
        sys.excepthook(type(error), error, error.__traceback__)
        return 1
    if error.code is None or isinstance(error.code, int):
        return (error.code or 0) & 0xFF
    print(error.code, file=sys.stderr)
    return 1


def main() -> None:
    stop, words, stdin = int(sys.argv[1]), sys.argv[2:], STDIN
    if STDIN_FROM in words:
        at = words.index(STDIN_FROM)
        stdin, words = os.path.abspath(words[at + 1]), words[:at] + words[at + 2 :]
    resident, status = Resident(stdin), 0
    # Each replay would get a copy of what is written before the fork.
    sys.dont_write_bytecode = True
    watch_stdin(resident)
    watch_files(resident)
    try:
        resident.run(words, stop)
    except BaseException as error:  # noqa: BLE001
        status = status_of(error)
    if resident.is_fork:
        resident.finish(status)
    os._exit(status)


main()
