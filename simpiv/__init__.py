"""Simulate a PIV set-up and measure its error against the truth."""

from importlib import import_module
from typing import Any

from simpiv.core.version import __version__

# Names load on first use, so that `simpiv --help` does not wait for NumPy.
_HOMES = {
    "InputError": "simpiv.core.errors",
    "Setup": "simpiv.core.setup",
    "budget": "simpiv.study.budget",
    "check": "simpiv.study.check",
    "open_series": "simpiv.io.vectors",
    "score": "simpiv.io.scoring",
    "write_example": "simpiv.io.examples",
    "write_images": "simpiv.io.generated",
    "anova": "simpiv.uncertainty.anova",
    "correlate": "simpiv.piv.correlate",
    "divergence": "simpiv.study.resolution",
    "generate": "simpiv.synth.generate",
    "load_setup": "simpiv.io.setups",
    "multi_dt": "simpiv.uncertainty.multi_dt",
    "read_image": "simpiv.io.images",
    "read_vectors": "simpiv.io.vectors",
    "simulate": "simpiv.study.simulate",
    "statistics": "simpiv.uncertainty.statistics",
    "vorticity": "simpiv.study.resolution",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'simpiv' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
