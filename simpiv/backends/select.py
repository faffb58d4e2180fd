"""From a back end's name to the back end."""

import importlib.util
import re
import sys
from functools import cache

from simpiv.backends.protocol import Backend
from simpiv.core.errors import BackendError, InputError, warn


def get_backend(choice: str | Backend = "auto") -> Backend:
    """The back end that `choice` names: "auto", "cpu", "cuda" or "cuda:N". One passes through.

    Of "cuda:all" it is the first card, for work that cannot be shared out.
    """
    if isinstance(choice, str):
        if choice in ("auto", "cpu"):
            return _best() if choice == "auto" else _cpu()
        if card := re.fullmatch("cuda(?::all|:([0-9]{1,4}))?", choice):
            return _cuda(int(card[1] or 0))
    elif hasattr(choice, "to_host"):
        return choice
    raise InputError(
        f"backend: {choice!r:.40} is not one of auto, cpu, cuda, cuda:all, cuda:0, cuda:1…"
    )


def get_backends(choice: str | Backend) -> list[Backend]:
    """All that `choice` names: a back end for each card if it is "cuda:all", and else one."""
    return (
        [_cuda(i) for i in range(card_count())] if choice == "cuda:all" else [get_backend(choice)]
    )


def card_count() -> int:
    """How many GPUs CUDA shows. It opens none, and raises BackendError if there is none."""
    from simpiv.backends.cuda.startup import count_cards

    return count_cards()


@cache
def _best() -> Backend:
    if "cupy" in sys.modules or importlib.util.find_spec("cupy"):
        from simpiv.backends.cuda.startup import NoGpuError

        try:
            return _cuda(0)
        except NoGpuError:
            pass
        except BackendError as fault:
            warn(f"running on the CPU; {fault}")
    return _cpu()


@cache
def _cpu() -> Backend:
    from simpiv.backends.cpu.backend import CpuBackend

    return CpuBackend()


@cache
def _cuda(index: int) -> Backend:
    from simpiv.backends.cuda.startup import open_gpu

    return open_gpu(index)
