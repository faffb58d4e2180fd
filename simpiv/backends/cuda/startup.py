"""Opening a GPU, or saying why it cannot be done and what would mend it."""

from typing import Any

import numpy as np

from simpiv.backends.cuda.backend import CudaBackend
from simpiv.backends.cuda.faults import BUSY, REPORT
from simpiv.core.errors import BackendError, DeviceError

_OLDEST_CUPY = 14
_EXTRA = (
    "the extra cuda13, or cuda12 if nvidia-smi shows CUDA 12 or the card is older than Turing (in "
    'a checkout: pip install ".[cuda13]")'
)
_INSTALL = f"install simpiv with {_EXTRA}"
# Both CuPys unpack into one folder, so one on top of the other is broken.
_REPLACE = f"first run `pip uninstall cupy cupy-cuda12x cupy-cuda13x`, then install {_EXTRA}"


class NoGpuError(BackendError):
    """There is no sign that a GPU was meant to work here, so "auto" passes over it in silence."""


def open_gpu(index: int) -> CudaBackend:
    """The back end on card `index`, once a kernel has run on it and given the right answer."""
    if index >= (count := count_cards()):
        raise BackendError(
            f"backend: there is no cuda:{index}; CUDA shows {count} here, numbered from 0"
        )
    try:
        backend = CudaBackend(_import_cupy(), index)
        _try_a_kernel(backend)
    except DeviceError as fault:
        raise _failure(fault.__cause__ or fault) from fault
    except BackendError as fault:
        if "--gpu-architecture" not in str(fault):
            raise
        cause = "this CuPy's compiler does not support the card"
        raise BackendError(_message(cause, None, _REPLACE)) from fault
    except Exception as fault:  # CuPy's errors have no base class of their own
        raise _failure(fault) from fault
    return backend


def count_cards() -> int:
    """How many GPUs CUDA shows. None of them is opened."""
    try:
        return _count_cards(_import_cupy())
    except BackendError:
        raise
    except Exception as fault:
        raise _failure(fault) from fault


def _failure(fault: BaseException) -> BackendError:
    said = str(fault).lower()
    if isinstance(fault, MemoryError):
        advice = "free some of the GPU's memory"
    elif getattr(fault, "status", None) == BUSY:
        advice = "wait for the program that holds the GPU"
    elif isinstance(fault, ImportError | OSError) or "header" in said or "nvrtc" in said:
        advice = _REPLACE  # a library or a header is missing
    else:
        advice = REPORT
    return BackendError(_message("CuPy fails", fault, advice))


def _import_cupy() -> Any:
    try:
        import cupy
    except ModuleNotFoundError as fault:
        if fault.name != "cupy":
            raise
        raise NoGpuError(_message("CuPy is not installed", None, _INSTALL)) from None
    if int(cupy.__version__.split(".")[0]) < _OLDEST_CUPY:
        cause = f"CuPy {cupy.__version__} is older than {_OLDEST_CUPY}"
        raise BackendError(_message(cause, None, _REPLACE))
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
        advice = f"restart after a driver update, update the driver, or {_REPLACE}"
        if "Initialization" in str(fault):
            advice = 'start worker processes with "spawn": a forked one cannot use CUDA'
        raise BackendError(_message(cause, fault, advice)) from None


def _try_a_kernel(backend: CudaBackend) -> None:
    images = np.arange(8, dtype=np.uint16).reshape(1, 2, 2, 2)
    frames = backend.to_host(backend.ingest(backend.asarray(images), None).data)
    if not np.array_equal(frames[~np.isnan(frames)], images.ravel()):
        raise RuntimeError("a kernel gave a wrong answer")


def _message(cause: str, fault: BaseException | None, advice: str) -> str:
    lines = [line.strip() for line in str(fault or "").splitlines() if line.strip("= ")]
    detail = f" ({' '.join(lines)[:300]})" if lines else ""
    return f'backend: cuda cannot run, as {cause}{detail}; {advice}; or choose "cpu"'
