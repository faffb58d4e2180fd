"""The compiled code gives the right sums when it is run, and its counts are what it does."""

import numpy as np
import pytest

from simpiv.backends.cuda.backend import CudaBackend
from tests.backends.cuda import build, ptx

pytestmark = pytest.mark.cuda


def test_a_compiled_kernel_runs_and_counts_its_loads():
    pytest.importorskip("cuda.bindings")
    build.need(build.has_compiler(), "g++, to emulate a GPU")
    gpu = ptx.CountingGpu()
    backend = CudaBackend(gpu, 0)
    for n in (1024, 2048):
        terms = np.random.default_rng(n).integers(-99, 99, (3, n)).astype(np.float32)
        backend.launch("sum_rows", (3, 1), backend.asarray(terms), n, totals := backend.zeros((3,)))
        np.testing.assert_array_equal(backend.to_host(totals), terms.sum(axis=1))
    instructions, accesses, moved = gpu.counted[1][2] - gpu.counted[0][2]
    # Each further term is loaded once, and added.
    assert (accesses, moved) == (3 * 1024, 4 * 3 * 1024)
    assert 2 * accesses <= instructions <= 10 * accesses
