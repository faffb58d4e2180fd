"""Standard uncertainties of statistics of Gaussian samples, and their coverage factors.

Equation numbers are those of Sciacchitano and Wieneke (2016), Meas. Sci. Technol. 27 084006.
`n` is the effective number of independent samples, and need not be whole.
"""

from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from simpiv.core.errors import InputError
from simpiv.uncertainty.fields import Array


def mean_unc(std: Any, n: Any) -> Array:
    """Of a mean (Sciacchitano and Wieneke 2016, eqs. 11, 15 and 36)."""
    return std / np.sqrt(n)


def std_unc(std: Any, n: Any) -> Array:
    """Of a standard deviation, for large n (Sciacchitano and Wieneke 2016, eq. 12)."""
    return std / np.sqrt(2 * (n - 1))


def variance_unc(variance: Any, n: Any) -> Array:
    """Of a variance or normal stress (Sciacchitano and Wieneke 2016, eqs. 13 and 18)."""
    return variance * np.sqrt(2 / (n - 1))


def covariance_unc(variance_x: Any, variance_y: Any, covariance: Any, n: Any) -> Array:
    """Of a covariance or shear stress (Sciacchitano and Wieneke 2016, eqs. 14 and 30)."""
    return np.sqrt((variance_x * variance_y + covariance**2) / (n - 1))


def mean_square_unc(mean: Any, std: Any, n: Any) -> Array:
    """Of the mean of x², from the mean and spread of x (Sciacchitano and Wieneke 2016, eq. 22).

    The denominator under the paper's root is the square of the mean, here multiplied out.
    """
    return 2 * std * np.sqrt((mean**2 + std**2 / 2) / n)


def stress_covariance(shear: Any, n: Any) -> Array:
    """Covariance of the estimates of R_uu and R_vv, from R_uv (Isserlis' theorem).

    Eqs. 26 and 27 of Sciacchitano and Wieneke (2016) take it as zero.
    """
    return 2 * shear**2 / (n - 1)


def c4(n: Any) -> Array:
    """The expected sample standard deviation over the true one, from the χ distribution."""
    return np.sqrt(2 / (n - 1)) * special.poch((n - 1) / 2, 0.5)


def small_sample_std_unc(std: Any, n: Any) -> Array:
    """Of a standard deviation, exactly, from the true one. It tends to eq. 12 as n grows."""
    return std * np.sqrt(1 - c4(n) ** 2)


def check_confidence(confidence: float | None) -> None:
    """Refuse anything but None or a probability."""
    if confidence is not None and not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise InputError(f"confidence is {confidence!r}; give a fraction such as 0.95")


def coverage_factor(confidence: float | None, dof: Any = np.inf) -> Any:
    """Student's two-sided t; 1 for a standard uncertainty (`confidence` None)."""
    check_confidence(confidence)
    return 1.0 if confidence is None else special.stdtrit(dof, (1 + confidence) / 2)


def spread_factor(confidence: float, dof: Any, power: int) -> Array:
    """Coverage factor for a standard deviation (`power` 1, on eq. 12) or a variance (2, on eq. 13).

    Their distributions are skewed, so Student's t covers too little: 91 % in place of 95 % for the
    variance of 20 samples. This factor makes the symmetric interval exact under the χ² law.
    """
    log_dof, log_factor = _spread_table(confidence, power)
    return np.exp(np.interp(np.log(dof), log_dof, log_factor))


@lru_cache(maxsize=16)
def _spread_table(confidence: float, power: int) -> tuple[Array, Array]:
    dof = np.geomspace(0.5, 1e6, 400)
    low, high = np.full_like(dof, -30.0), np.full_like(dof, 100.0)
    for _ in range(45):  # bisect on the logarithm of the relative half-width
        middle = (low + high) / 2
        width = np.exp(middle)
        with np.errstate(divide="ignore"):
            least, most = dof / np.stack([1 + width, np.maximum(1 - width, 0)]) ** (2 / power)
        enough = special.chdtr(dof, most) - special.chdtr(dof, least) >= confidence
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.log(dof), high - np.log(power / np.sqrt(2 * dof))


def coverage(error: Any, uncertainty: Any) -> float:
    """The share of errors within their uncertainty, of those where both are known.

    Adatrao and Sciacchitano (2019), eqs. 16 and 17.
    """
    margin = np.asarray(uncertainty - np.abs(error))
    known = ~np.isnan(margin)
    return float(np.mean(margin[known] >= 0)) if known.any() else float("nan")
