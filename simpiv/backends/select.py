"""From a back end's name to the back end."""

from simpiv.backends.protocol import Backend
from simpiv.core.errors import InputError


def get_backend(choice: str | Backend = "auto") -> Backend:
    """The back end that `choice` names. A back end passes through."""
    if not isinstance(choice, str):
        return choice
    if choice not in ("auto", "cpu"):
        raise InputError(f"backend: {choice!r} is not one of auto, cpu")
    from simpiv.backends.cpu.backend import CpuBackend

    return CpuBackend()
