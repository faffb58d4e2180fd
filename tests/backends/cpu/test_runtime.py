"""A kernel's cached code is not used once anything that it was compiled from has changed."""

import os
import sys
import tempfile
from importlib import import_module

import numba
import numpy as np
import pytest
from numba.core import caching

from simpiv.backends.cpu import runtime
from simpiv.backends.cpu.runtime import source_digest

KERNELS = "simpiv.backends.cpu.spots"


@pytest.mark.parametrize(
    ("module", "is_used"),
    [
        ("simpiv.backends.camera", True),
        ("simpiv.backends.cpu.philox", True),
        ("simpiv.backends.imaging", True),
        ("simpiv.core.streams", True),
        ("simpiv.backends.cpu.fft", False),
    ],
)
def test_the_cache_key_follows_every_import(module, is_used, tmp_path, monkeypatch):
    import_module("simpiv.backends.cpu.backend")
    before = source_digest(KERNELS)
    with open(sys.modules[module].__file__, encoding="utf-8") as source:
        (edited := tmp_path / "edited.py").write_text(source.read() + "LIMIT = 1\n", "utf-8")
    monkeypatch.setattr(sys.modules[module], "__file__", str(edited))
    source_digest.cache_clear()
    after = source_digest(KERNELS)
    source_digest.cache_clear()
    assert (after != before) == is_used


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
@pytest.mark.parametrize(("mode", "is_kept"), [(0o700, True), (0o777, False)])
def test_kernels_run_where_install_and_home_are_read_only(mode, is_kept, tmp_path, monkeypatch):
    def twice(x):
        return 2 * x

    (folder := tmp_path / f"simpiv-kernels-{os.getuid()}").mkdir()
    folder.chmod(mode)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(runtime._CompileNotice, "outlook", "")
    # Leave only the place that NUMBA_CACHE_DIR would name.
    monkeypatch.setattr(
        caching.CacheImpl, "_locator_classes", caching.CacheImpl._locator_classes[:1]
    )
    assert runtime.kernel(twice)(2) == 4
    assert any(folder.rglob("*.nbi")) == is_kept


def test_compiling_a_kernel_leaves_numba_as_it_was_for_the_users_own_code(tmp_path, monkeypatch):
    def clipped(x):
        return min(x * 2 + 1, 8)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    before = numba.types.Function.get_call_type
    assert [runtime.kernel(clipped)(x) for x in (3, 4)] == [7, 8]
    assert numba.types.Function.get_call_type is before
    assert numba.njit(lambda n: (np.arange(n) * 2 + 1).sum())(4) == 16
