"""From a back end's name to the back end."""

from functools import cache

from simpiv.backends.protocol import Backend
from simpiv.core.errors import InputError


def get_backend(choice: str | Backend = "auto") -> Backend:
    """The back end that `choice` names. A back end passes through."""
    return _named(choice) if isinstance(choice, str) else choice


@cache
def _named(name: str) -> Backend:
    if name not in ("auto", "cpu"):
        raise InputError(f"backend: {name!r} is not one of auto, cpu")
    from simpiv.backends.cpu.backend import CpuBackend

    return CpuBackend()
