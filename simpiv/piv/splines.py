"""B-splines that resample the frames, and the filters that go before them."""

from functools import cache
from math import comb, factorial

import numpy as np
from numpy.polynomial import Polynomial

from simpiv.backends.correlation import MARGIN_COLUMNS

DEGREES = {"bilinear": 1, "cubic": 3, "quintic": 5}
_EXACT_RADIUS = {1: 0, 3: 8, 5: 13}  # where the inverse of the spline has fallen to 3e-5
_CONDITIONED_RADIUS = 5
_EMPHASIS = 0.5
_CURVATURE = 0.06  # px²; near the least image energy for particles of 2 to 3 px


@cache
def spline_table(degree: int, conditioned: bool = False) -> np.ndarray:
    """Weights of taps -2, -1 and 0 as polynomials in (fraction - ½), from truncated powers.

    Conditioned, its second derivative is added, which puts a zero in the spectrum where the
    images of the pass band lie. Those images would bias a shift by a few thousandths of a pixel.
    """
    table = np.zeros((3, 6), np.float32)
    for row, tap in enumerate((-2, -1, 0)):
        weight = Polynomial([0])
        for k in range(degree + 2):
            start = 0.5 - tap + (degree + 1) / 2 - k
            if start > 0:
                weight += (-1) ** k * comb(degree + 1, k) * Polynomial([start, 1]) ** degree
        if conditioned:
            weight += _CURVATURE * weight.deriv(2)
        table[row, : len(weight.coef)] = (weight / factorial(degree)).coef
    return table


@cache
def prefilter(degree: int, conditioned: bool) -> np.ndarray:
    """Taps, at distances 1, 2…, that turn pixels into the spline's coefficients.

    Unconditioned, the spline passes through the pixels. Conditioned, both frames are also
    filtered alike: the band at the Nyquist frequency, which holds mostly aliasing and so peak
    locking, is removed, and the middle band, where the particles' edges are, is raised.
    """
    k = np.linspace(0, np.pi, 256)
    far, near, centre = (Polynomial(row)(-0.5) for row in spline_table(degree, conditioned))
    at_knots = centre + 2 * near * np.cos(k) + 2 * far * np.cos(2 * k)
    s = np.sin(k / 2) ** 2
    wanted = (1 + _EMPHASIS * s) * (1 - s**5) if conditioned else np.ones_like(k)
    radius = _CONDITIONED_RADIUS if conditioned else _EXACT_RADIUS[degree]
    basis = (2 * np.cos(np.outer(k, np.arange(1, radius + 1))) - 2) * at_knots[:, None]
    return np.linalg.lstsq(basis, wanted - at_knots, rcond=None)[0].astype(np.float32)


@cache
def local_mean() -> np.ndarray:
    """Taps of a Gaussian with σ = 6 px: several particles wide, well under a window."""
    weights = np.exp(-0.5 * (np.arange(1, MARGIN_COLUMNS + 1) / 6) ** 2)
    return (weights / (1 + 2 * weights.sum())).astype(np.float32)
