"""A first guess in closed form, from the cumulants of an image of randomly placed particles."""

import numpy as np
from scipy.special import erf

from simpiv.core.errors import InputError

DIAMETERS = 0.5, 16.0  # px, the range that is searched
_FAR = 12  # px, a lag at which only the removal of a tile's mean correlates pixels
_STEPS = 8  # samples of a particle's profile to a pixel


def pixel_profile(diameter: float) -> np.ndarray:
    """exp(−8x²/dτ²) integrated over a pixel, against the pixel's distance from the particle."""
    x, scale = np.arange(-24 * _STEPS, 24 * _STEPS + 1) / _STEPS, np.sqrt(8) / diameter
    return (erf(scale * (x + 0.5)) - erf(scale * (x - 0.5))) * np.sqrt(np.pi) / (2 * scale)


def cumulant(order: int, diameter: float, ppp: float = 1.0, peak: float = 1.0) -> float:
    """κn = density × ⟨peakⁿ⟩ ∫ profileⁿ, by Campbell's theorem.

    The particles are of one size, in a Gaussian sheet: ∫ exp(−8nz²) dz = √(π/8n).
    """
    across = np.sum(pixel_profile(diameter) ** order) / _STEPS
    return float(ppp * peak**order * np.sqrt(np.pi / (8 * order)) * across**2)


def neighbour_correlation(diameter: float) -> float:
    """The correlation of the particles' light between neighbouring pixels."""
    profile = pixel_profile(diameter)
    return float(profile[_STEPS:] @ profile[:-_STEPS] / (profile @ profile))


def first_guess(tiles: np.ndarray) -> dict[str, float]:
    """Diameter, ppp, peak and read noise of tiles (..., size, size) with an even background."""
    x = tiles - tiles.mean(axis=(-2, -1), keepdims=True)

    def covariance(down: int, across: int) -> float:
        size = x.shape[-1]
        both = [x, x.swapaxes(-2, -1)]
        products = (a[..., down:, across:] * a[..., : size - down, : size - across] for a in both)
        return float(np.mean([product.mean(dtype=float) for product in products]))

    far = min(covariance(0, _FAR), 0)
    variance, beside, diagonal = (covariance(*lag) - far for lag in ((0, 0), (0, 1), (1, 1)))
    if not beside > 6 * variance / np.sqrt(x.size):
        raise InputError("images: show only noise, or particles under a pixel; give other images")
    # Noise adds to the variance alone, and a Gaussian's autocorrelation is separable.
    correlation = np.clip(diagonal / beside, beside / variance, 0.99)
    sizes = np.geomspace(*DIAMETERS, 40)
    diameter = float(np.interp(correlation, [neighbour_correlation(d) for d in sizes], sizes))
    second = beside / correlation
    third = float(np.mean(x * x * x, dtype=float))
    if third < -5 * variance**1.5 * np.sqrt(15 * max(diameter**2 / 4, 1) / x.size):
        raise InputError(
            "images: show no bright particles on a dark ground, or are mostly saturated; invert "
            "shadow images, and mask what is not particles"
        )
    third = max(third, 0.3 * second**1.5)
    peak = third / cumulant(3, diameter) / (second / cumulant(2, diameter))
    # The smallest steps between pixels are the noise's: a tenth lie within 0.178 deviations.
    steps = np.abs(np.diff(tiles, axis=-1))
    quiet = min(np.quantile(steps, 0.1) / 0.178, np.abs(np.diff(steps, axis=-2)).mean())
    return {
        "diameter": diameter,
        "ppp": second / cumulant(2, diameter, 1.0, peak),
        "peak": peak,
        "read": max(float(quiet) / 2, 0.5),
    }
