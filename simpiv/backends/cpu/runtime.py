"""How kernels are compiled and cached."""

import hashlib
import logging
import os
import re
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from simpiv.backends.cpu.compiler import KERNEL_OPTIONS, KernelCache, register_part

_IMPORT = re.compile(r"^(?:from|import) (simpiv[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


class _CompileNotice(event.Listener):
    """Logs once that kernels are being compiled, since that takes a while."""

    shown = False
    outlook = "later runs skip this"

    def on_start(self, started: Any) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith("simpiv."):
            self.shown = True
            logging.getLogger("simpiv").info("Compiling the CPU kernels; %s.", self.outlook)

    def on_end(self, ended: Any) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _CompileNotice())


def _imports(module: str, text: str) -> Iterator[str]:
    """The modules of ours that a module's text imports, in any form of the statement."""
    for package, names in _IMPORT.findall(text):
        candidates = [package, *(f"{package}.{name}" for name in re.findall(r"\w+", names))]
        yield from (name for name in candidates if name in sys.modules and name != module)


@cache
def source_digest(module: str) -> str:
    """A digest of a module's text, and of all of ours that it takes code or constants from."""
    text = Path(sys.modules[module].__file__ or "").read_text(encoding="utf-8")
    parts = text + "".join(map(source_digest, _imports(module, text)))
    return hashlib.sha256(parts.encode()).hexdigest()[:10]


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point, cached on disk. It releases the GIL, and cannot make arrays."""
    # Numba's cache watches only the kernel's own file; its name must vouch for the rest.
    function.__qualname__ += "_" + source_digest(function.__module__)
    compiled = numba.njit(**KERNEL_OPTIONS)(function)
    if not numba.config.DISABLE_JIT and not _cache_on_disk(compiled):
        _CompileNotice.outlook = "set NUMBA_CACHE_DIR to a writable folder to keep them"
    return compiled


def _cache_on_disk(compiled: Any) -> bool:
    """Cache where Numba would, or with a read-only install and home in a temporary folder."""
    with suppress(RuntimeError):  # Numba found no folder to write to
        compiled._cache = KernelCache(compiled.py_func)
        return True
    usual = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(_private_folder())
        compiled._cache = KernelCache(compiled.py_func)
    except (OSError, RuntimeError):
        return False
    finally:
        numba.config.CACHE_DIR = usual
    return True


def _private_folder() -> Path:
    """A lasting temporary folder that no other user can write to, since its code will be run."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows has a TEMP for each user
    folder = Path(tempfile.gettempdir(), f"simpiv-kernels-{user or 0}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid != user or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        raise PermissionError(f"{folder} is not private")
    return folder


def routine(function: Callable[..., Any]) -> Any:
    """A part of a kernel that is compiled once and called. Not callable from Python."""
    register_part(function, inlined=False)
    return function


def inline(function: Callable[..., Any]) -> Any:
    """A small part of a kernel, inlined by LLVM. Not callable from Python."""
    register_part(function, inlined=True)
    return function


def default_threads() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS."""
    return int(numba.config.NUMBA_NUM_THREADS)
