"""A wake whose turbulence is a sum of random Fourier modes (Kraichnan 1970).

The turbulence is the curl of an envelope g(Y) times a vector potential, so it has no divergence
even where it fades. Its pattern is frozen during a pair, and moves with the wake's centre line.
"""

import math

import numpy as np

from simpiv.backends.imaging import FlowBatch, FlowKind
from simpiv.backends.protocol import Backend
from simpiv.core.setup.flow import Wake
from simpiv.core.streams import Draws, Stream, uniforms
from simpiv.synth.flows import FlowModel

MODES = 64
_MEMORY = 16  # integral times, past which a mode's chance to live on is below float32's precision


class WakeFlow(FlowModel):
    """Two tanh shear layers with isotropic turbulence between them."""

    def __init__(self, table: Wake, interval: float | None) -> None:
        outer = table.velocity[0]
        self._half_width, self._layer = table.width / 2, table.shear_layer * table.width / 2
        self._deficit, self.rms = table.deficit * outer, table.intensity * abs(outer)
        self._wavenumbers = math.tau / table.eddies[1], math.tau / table.eddies[0]
        self._lifetime = table.integral_time / interval if interval else 0.0
        self.steady = self.rms == 0
        if not self.steady:
            self.gradient = self.rms * math.sqrt(self._moment(2))
            slip = abs(self._deficit) / 2 + 2 * self.rms
            self.frequency = max(slip * self._wavenumbers[1], 2 * self.rms / self._layer)
        convection = outer - self._deficit * math.tanh(self._half_width / self._layer)
        shape = self._deficit, self._half_width, 1 / self._layer, convection
        super().__init__(FlowKind.WAKE, table.velocity, (*table.centre, 0), *shape)

    def _envelope(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and dg/dy."""
        lower, upper = (np.tanh((y + side * self._half_width) / self._layer) for side in (1, -1))
        return (lower - upper) / 2, (upper**2 - lower**2) / (2 * self._layer)

    def _pattern(self, r: np.ndarray) -> np.ndarray:
        return np.outer([-self._deficit, 0, 0], self._envelope(r[1])[0])

    def stresses(self, points: np.ndarray) -> np.ndarray:
        envelope, slope = self._envelope(points[1] - self.origin[1])
        return self.rms**2 * (envelope**2 + np.outer([1, 0, 1], slope**2 * self._moment(-2)))

    def velocity_range(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        # The whole wake counts, however thin it is beside the box.
        gust = 3 * self.rms * math.sqrt(1 + self._moment(-2) / (2 * self._layer) ** 2)
        means = np.sort([self.stream, self.stream - (self._deficit, 0, 0)], axis=0)
        return means + np.array([[-gust], [gust]])

    def _wavenumber(self, share: np.ndarray) -> np.ndarray:
        """The wavenumber below which this share of the energy of a k^−5/3 spectrum lies."""
        low, high = (k ** (-2 / 3) for k in self._wavenumbers)
        return (low + share * (high - low)) ** -1.5

    def _moment(self, power: int) -> float:
        """The mean of k^power over that spectrum."""
        low, high = self._wavenumbers
        if math.isclose(low, high):
            return low**power
        rise = (high ** (power - 2 / 3) - low ** (power - 2 / 3)) / (power - 2 / 3)
        return rise / (1.5 * (low ** (-2 / 3) - high ** (-2 / 3)))

    def batch(self, backend: Backend, draws: Draws) -> FlowBatch:
        record = super().batch(backend, draws)
        return record if self.steady else record._replace(modes=self._modes(draws))

    def _modes(self, draws: Draws) -> np.ndarray:
        """Modes of equal energy, one from each band of the spectrum, in random directions."""
        number, words = np.arange(MODES), np.arange(2)[:, None, None]
        random = uniforms(draws.key, number, words, self._births(draws), Stream.TURBULENCE)
        (share, phase), (height, _), (azimuth, _), (roll, _) = random
        k = self._wavenumber((number + share) / MODES)
        cos, sin = 2 * height - 1, 2 * np.sqrt(height * (1 - height))
        east, north = np.cos(math.tau * azimuth), np.sin(math.tau * azimuth)
        direction = np.array([sin * east, sin * north, cos])
        first, second = np.array([cos * east, cos * north, -sin]), np.array([-north, east, 0 * k])
        amplitude = self.rms * math.sqrt(6 / MODES) * np.exp(1j * math.tau * roll)
        potential = (amplitude.real * first + amplitude.imag * second) / k
        curl = amplitude.real * second - amplitude.imag * first
        columns = *direction * k / math.tau, phase, *curl, potential[2], -potential[0]
        return np.stack(columns, axis=-1).astype(np.float32)

    def _births(self, draws: Draws) -> np.ndarray:
        """The pair in which each mode was last drawn, (pairs, MODES).

        A mode lives on into the next pair with the chance ρ = exp(−interval/T). So pairs n apart
        are correlated by exactly ρⁿ, and each can be made without those before it.
        """
        pairs = draws.pairs.astype(np.int64)[:, None]
        if not self._lifetime:
            return pairs
        memory = math.ceil(_MEMORY * self._lifetime)
        past = np.unique(pairs - np.arange(memory + 1))[:, None]
        chances = uniforms(draws.key, np.arange(MODES // 4), 0, past, Stream.RENEWAL)
        renewed = np.hstack(list(chances)) > math.exp(-1 / self._lifetime)
        latest = np.maximum.accumulate(np.where(renewed, past, past[0]))
        return np.maximum(latest[np.searchsorted(past[:, 0], pairs[:, 0])], pairs - memory)
