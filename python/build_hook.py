"""Puts the three programs in the wheel, and tags it with the oldest system that can run them.

PROBER_PROGRAMS names a folder where they are already built. Without it, `make build` builds them.
"""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from elftools.elf.dynamic import DynamicSection
from elftools.elf.elffile import ELFFile
from elftools.elf.gnuversions import GNUVerNeedSection
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PROGRAMS = ("prober", "prober-collector", "prober-sidecar")
MACHINES = {"EM_X86_64": "x86_64", "EM_AARCH64": "aarch64"}
SYSTEM_LIBRARIES = {"libc", "libdl", "libgcc_s", "libm", "libpthread", "librt", "libstdc++"}
# For manylinux_2_N, the newest symbols of the C++ runtime that every such system has, as auditwheel counts them.
RUNTIMES = {
    17: {"GLIBCXX": (3, 4, 19), "CXXABI": (1, 3, 7), "GCC": (4, 8, 0)},
    28: {"GLIBCXX": (3, 4, 24), "CXXABI": (1, 3, 11), "GCC": (7, 0, 0)},
    31: {"GLIBCXX": (3, 4, 28), "CXXABI": (1, 3, 12), "GCC": (7, 0, 0)},
    34: {"GLIBCXX": (3, 4, 29), "CXXABI": (1, 3, 13), "GCC": (7, 0, 0)},
    35: {"GLIBCXX": (3, 4, 30), "CXXABI": (1, 3, 13), "GCC": (12, 0, 0)},
    39: {"GLIBCXX": (3, 4, 33), "CXXABI": (1, 3, 15), "GCC": (14, 0, 0)},
}


def first_manylinux(symbol_version: str) -> int | None:
    """The least N for which manylinux_2_N has a version such as GLIBCXX_3.4.30."""
    family, _, number = symbol_version.partition("_")
    if symbol_version == "GLIBC_ABI_DT_RELR":
        return 36
    if not number.replace(".", "").isdigit():
        return None
    version = tuple(map(int, number.split(".")))
    if family == "GLIBC":
        return max(version[1], min(RUNTIMES))
    return next((minor for minor, newest in RUNTIMES.items() if version <= newest.get(family, ())), None)


def platform_tag(programs: list[Path]) -> str:
    machine, libraries, minors = platform.machine(), set(), set()
    for program in programs:
        with program.open("rb") as file:
            elf = ELFFile(file)
            machine = MACHINES.get(elf["e_machine"], machine)
            for section in elf.iter_sections():
                if isinstance(section, DynamicSection):
                    libraries |= {tag.needed.split(".")[0] for tag in section.iter_tags("DT_NEEDED")}
                elif isinstance(section, GNUVerNeedSection):
                    minors |= {first_manylinux(need.name) for _, needs in section.iter_versions() for need in needs}
    others = {library for library in libraries - SYSTEM_LIBRARIES if not library.startswith("ld-linux")}
    if others or not minors or None in minors:
        return f"linux_{machine}"  # It promises nothing beyond the system that built it.
    return f"manylinux_2_{max(filter(None, minors))}_{machine}"


def build_programs(checkout: str) -> Path:
    if missing := [tool for tool in ("make", "cargo", os.environ.get("CXX", "c++")) if not shutil.which(tool)]:
        sys.exit(
            f"Prober cannot be built without {' and '.join(missing)}. It needs make, Rust 1.90, a C++20 compiler and "
            "libclang-dev. A wheel that `make dist` built on another machine needs none of them."
        )
    # Left to itself, make would install missing system packages, which is not for pip to do.
    make = ["make", "--no-print-directory", "--directory", checkout, "--old-file", "tools"]
    subprocess.run([*make, "build"], check=True)
    return Path(checkout, subprocess.check_output([*make, "--silent", "programs-folder"], text=True).strip())


class Programs(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if sys.platform != "linux":
            sys.exit("Prober runs on Linux only.")
        built = Path(os.environ.get("PROBER_PROGRAMS") or build_programs(self.root))
        self.stage = tempfile.TemporaryDirectory()
        programs = [Path(self.stage.name, name) for name in PROGRAMS]
        for program in programs:
            subprocess.run(["strip", "-o", program, built / program.name], check=True)
            build_data["shared_scripts"][str(program)] = program.name
        build_data.update(pure_python=False, tag=f"py3-none-{platform_tag(programs)}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.stage.cleanup()
