"""Opening a GPU, or saying why it cannot be done and what would mend it."""

from typing import Any

import numpy as np

from simpiv.backends.cuda.backend import CudaBackend
from simpiv.core.errors import BackendError

_OLDEST_CUPY = 14
_INSTALL = (
    "install simpiv with the extra cuda13, or cuda12 if nvidia-smi shows CUDA 12 or the card is "
    'older than Turing (in a checkout: pip install ".[cuda13]")'
)


class NoGpuError(BackendError):
    """There is no sign that a GPU was meant to work here, so "auto" passes over it in silence."""


def open_gpu(index: int) -> CudaBackend:
    """The back end on card `index`, once a kernel has run on it and given the right answer."""
    try:
        cupy = _import_cupy()
        count = _count_cards(cupy)
        if index >= count:
            raise BackendError(
                f"backend: there is no cuda:{index}; CUDA shows {count} here, numbered from 0"
            )
        backend = CudaBackend(cupy, index)
        _try_a_kernel(backend)
    except BackendError as fault:
        if "--gpu-architecture" not in str(fault):
            raise
        cause = "this CuPy's compiler does not support the card"
        raise BackendError(_message(cause, None, _INSTALL)) from fault
    except Exception as fault:  # CuPy's errors have no base class of their own
        raise BackendError(_message("CuPy fails", fault, _advice(fault, index))) from fault
    return backend


def _advice(fault: Exception, index: int) -> str:
    said = str(fault).lower()
    if "out of memory" in said:
        advice = "free some of the GPU's memory"
    elif "busy or unavailable" in said:
        advice = "wait for the program that holds the GPU"
    else:
        return _INSTALL
    # CuPy goes back to card 0 after each call, and CUDA then opens that card too.
    return advice + (", or hide card 0 with CUDA_VISIBLE_DEVICES" if index else "")


def _import_cupy() -> Any:
    try:
        import cupy
    except ModuleNotFoundError as fault:
        if fault.name != "cupy":
            raise
        raise NoGpuError(_message("CuPy is not installed", None, _INSTALL)) from None
    if int(cupy.__version__.split(".")[0]) < _OLDEST_CUPY:
        cause = f"CuPy {cupy.__version__} is older than {_OLDEST_CUPY}"
        raise BackendError(_message(cause, None, _INSTALL))
    return cupy


def _count_cards(cupy: Any) -> int:
    runtime = cupy.cuda.runtime
    try:
        return runtime.getDeviceCount()
    except runtime.CUDARuntimeError as fault:
        driver = runtime.driverGetVersion()
        if not driver:
            advice = "install it, and check that nvidia-smi lists the card"
            raise NoGpuError(_message("there is no NVIDIA driver", None, advice)) from None
        if "NoDevice" in str(fault):
            advice = "check nvidia-smi and CUDA_VISIBLE_DEVICES"
            raise NoGpuError(_message("the driver shows no GPU", None, advice)) from None
        cause = f"CuPy cannot use the driver, which is for CUDA {driver // 1000}"
        advice = f"restart after a driver update, update the driver, or {_INSTALL}"
        if "Initialization" in str(fault):
            advice = 'start worker processes with "spawn": a forked one cannot use CUDA'
        raise BackendError(_message(cause, fault, advice)) from None


def _try_a_kernel(backend: CudaBackend) -> None:
    images = np.arange(8, dtype=np.uint16).reshape(1, 2, 2, 2)
    frames = backend.to_host(backend.ingest(backend.asarray(images), None).data)
    if not np.array_equal(frames[~np.isnan(frames)], images.ravel()):
        raise RuntimeError("a kernel gave a wrong answer")


def _message(cause: str, fault: Exception | None, advice: str) -> str:
    lines = [line.strip() for line in str(fault or "").splitlines() if line.strip("= ")]
    detail = f" ({' '.join(lines)[:300]})" if lines else ""
    return f'backend: cuda cannot run, as {cause}{detail}; {advice}; or choose "cpu"'
