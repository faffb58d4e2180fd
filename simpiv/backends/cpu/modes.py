"""The Fourier modes of `backends.imaging.Spectrum`. They are few, so NumPy draws them."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from simpiv.backends.imaging import MODE_SIZE, MODES, Spectrum
from simpiv.core.streams import Draws, Stream, uniforms

_BLOCK = 8  # pairs


def draw_modes(spectrum: Spectrum, draws: Draws) -> np.ndarray:
    """Modes of equal energy, one from each band of the spectrum, in random directions.

    They are drawn for whole blocks of pairs and kept: particles and truth both ask for them, as do
    the trials of a sweep, and one pair's take nearly as long as a block's.
    """
    squeeze: Any = tuple(spectrum.squeeze.tolist())
    hashable: Any = spectrum._replace(squeeze=squeeze)
    key, pairs = draws.key.tobytes(), draws.pairs.tolist()
    return np.array([_block(hashable, key, pair // _BLOCK)[pair % _BLOCK] for pair in pairs])


@lru_cache(maxsize=128)
def _block(spectrum: Spectrum, key: bytes, number: int) -> np.ndarray:
    pairs = (number * _BLOCK + np.arange(_BLOCK)).astype(np.int32)
    spectrum = spectrum._replace(squeeze=np.array(spectrum.squeeze))
    return _drawn(spectrum, Draws(np.frombuffer(key, np.uint32), pairs))


def _drawn(spectrum: Spectrum, draws: Draws) -> np.ndarray:
    number, words = np.arange(MODES), 2 * spectrum.family + np.arange(2)[:, None, None]
    random = uniforms(draws.key, number, words, _births(spectrum, draws), Stream.TURBULENCE)
    (share, phase), (height, _), (azimuth, _), (roll, _) = random
    k = _wavenumber(spectrum, (number + share) / MODES)
    cos, sin = 2 * height - 1, 2 * np.sqrt(height * (1 - height))
    east, north = np.cos(math.tau * azimuth), np.sin(math.tau * azimuth)
    direction = np.array([sin * east, sin * north, cos])
    first, second = np.array([cos * east, cos * north, -sin]), np.array([-north, east, 0 * k])
    amplitude = spectrum.amplitude * np.exp(1j * math.tau * roll)
    potential = (amplitude.real * first + amplitude.imag * second) / k
    squeeze = spectrum.squeeze.reshape(3, 3).astype(float)
    direction, potential = (np.einsum("ij,j...->i...", squeeze, v) for v in (direction, potential))
    length = np.linalg.norm(direction, axis=0)
    wave, potential = direction * k / length, potential * length
    columns = *wave / math.tau, phase, *np.cross(wave, potential, axis=0), k / math.tau, *potential
    modes = np.zeros((*k.shape, MODE_SIZE), np.float32)
    modes[..., : len(columns)] = np.stack(columns, axis=-1)
    return modes


def _wavenumber(spectrum: Spectrum, below: np.ndarray) -> np.ndarray:
    """The wavenumber below which this share of the energy lies."""
    if spectrum.per_octave:
        return spectrum.low * (spectrum.high / spectrum.low) ** below
    return ((1 - below) * spectrum.low ** (-2 / 3) + below * spectrum.high ** (-2 / 3)) ** -1.5


def _births(spectrum: Spectrum, draws: Draws) -> np.ndarray:
    """The pair in which each mode was last drawn, (pairs, MODES)."""
    pairs = draws.pairs.astype(np.int64)[:, None]
    if not spectrum.memory:
        return pairs
    past = np.unique(pairs - np.arange(spectrum.memory + 1))[:, None]
    chances = uniforms(draws.key, np.arange(MODES // 4), spectrum.family, past, Stream.RENEWAL)
    renewed = np.hstack(list(chances)) > np.float32(spectrum.survival)
    latest = np.maximum.accumulate(np.where(renewed, past, past[0]))
    return np.maximum(latest[np.searchsorted(past[:, 0], pairs[:, 0])], pairs - spectrum.memory)
