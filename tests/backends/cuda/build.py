"""Compile a kernel module's text with g++ and the shim. Results are cached by their content."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

SHIM = Path(__file__).parent / "shim"
CACHE = Path(__file__).parents[3] / "build" / "emulator"
COMMON = "-std=c++17", "-fPIC", "-fvisibility=hidden", "-fno-math-errno", f"-I{SHIM}"
# Fused multiply-adds, as on a GPU, where the processor has them.
FAST = ("-O2", "-march=native") if platform.machine() == "x86_64" else ("-O2",)
SANITIZERS = {
    "address": ("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"),
    "thread": ("-fsanitize=thread",),
}


def need(found, what):
    """Skip where a user lacks a tool. CI must have them all."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def has_compiler():
    return shutil.which("g++") is not None and os.name == "posix"


@cache
def _toolchain():
    version = subprocess.run(["g++", "--version"], capture_output=True, check=True).stdout
    cpu = Path("/proc/cpuinfo")
    features = re.findall("^flags.*", cpu.read_text(), re.M)[:1] if cpu.exists() else []
    return repr((version, features, [path.read_text() for path in sorted(SHIM.iterdir())]))


def _compiled(text, *flags):
    import fcntl

    target = CACHE / hashlib.sha256(repr((text, flags, _toolchain())).encode()).hexdigest()[:24]
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(target.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # another test process may be making it
        if not target.exists():
            draft = target.with_suffix(".draft")
            command = ["g++", *COMMON, *flags, "-x", "c++", "-", "-o", draft]
            done = subprocess.run(command, input=text, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(done.stderr)
            draft.replace(target)
    return str(target)


def _scheduler(*flags):
    return _compiled('#include "scheduler.cpp"', "-c", "-O2", *flags)


def _unit(code, header):
    names = re.findall(r"__global__ void\s+__launch_bounds__\([^)]*\)\s+(\w+)", code)
    table = "".join(f"KERNEL({name}), " for name in names)
    # Outside an anonymous namespace, AddressSanitizer does not guard a template's shared arrays.
    return (
        f'#include "{header}"\nnamespace {{\n{code}\n}}\n'
        f"const emulator::Kernel emulator::KERNELS[] = {{{table}{{}}}};\n"
    )


def library(code, portable=False):
    """A shared library that exports `launch`."""
    scheduler = _scheduler("-DPORTABLE") if portable else _scheduler()
    return _compiled(_unit(code, "cuda.h"), "-shared", *FAST, scheduler)


def translated_library(text):
    """As `library`, for the C++ of ptx.py. As on a GPU, integers wrap and only `fma` is fused."""
    as_written = "-O1", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off"
    return _compiled(text, "-shared", *FAST, *as_written, _scheduler())


def replayer(code, sanitizer):
    """A program that runs recorded launches under a sanitizer."""
    scheduler = _scheduler("-DFIND_RACES") if sanitizer == "thread" else _scheduler()
    return _compiled(_unit(code, "replay.h"), "-O1", "-g1", *SANITIZERS[sanitizer], scheduler)
