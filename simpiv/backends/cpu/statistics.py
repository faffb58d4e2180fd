"""The primitives of `backends.statistics`, on the CPU."""

import math

import numpy as np

from simpiv.backends.cpu.runtime import kernel, routine
from simpiv.backends.statistics import SOLID, Group, Measured, RunningSums, Total
from simpiv.backends.team import Team
from simpiv.core.status import Status

Array = np.ndarray
_WORTH_A_THREAD = 2000  # vectors
_NO_FIELDS = np.empty((0, 0, 0), np.float32)


@kernel
def _add_products(matrix: Array, values: Array, out: Array) -> None:
    rows, inputs, nodes = matrix.shape
    for pair in range(len(values)):
        for i in range(rows):
            for k in range(inputs):
                for n in range(nodes):
                    out[pair, i, n] += matrix[i, k, n] * values[pair, k, n]


@routine
def _finite(sample: Array) -> bool:
    finite = True
    for i in range(len(sample)):
        finite &= math.isfinite(sample[i])
    return finite


@routine
def _add_powers(powers: Array, group: int, n: int, sample: Array) -> None:
    c = len(sample)
    if powers[group, 0, n] == 0:
        for i in range(c):
            powers[group, 1 + i, n] = sample[i]
    powers[group, 0, n] += np.float32(1)
    entry, cubes = 1 + 2 * c, powers.shape[1] - 2 * c
    for i in range(c):
        d = sample[i] - powers[group, 1 + i, n]
        powers[group, 1 + c + i, n] += d
        powers[group, cubes + i, n] += d * d * d
        powers[group, cubes + c + i, n] += d * d * d * d
        for j in range(i, c):
            powers[group, entry, n] += d * (sample[j] - powers[group, 1 + j, n])
            entry += 1


@routine
def _add_error(powers: Array, n: int, error: Array, terms: Array) -> None:
    c, group = len(error), Group.ERROR.value
    earlier = powers[group, 0, n]
    terms[Total.VALID.value, n] = 1
    terms[Total.REPEATED.value, n] = earlier > 0
    for i in range(c):
        terms[Total.ERROR.value + 4 * i, n] = error[i]
        terms[Total.SQUARE.value + 4 * i, n] = error[i] * error[i]
        if earlier > 0:
            surprise = error[i] - powers[group, 1 + i, n] - powers[group, 1 + c + i, n] / earlier
            weight = earlier / (earlier + np.float32(1))
            terms[Total.SCATTER.value + 4 * i, n] = surprise * surprise * weight
    _add_powers(powers, group, n, error)


@routine
def _add_coverage(quality: Array, n: int, error: Array, covariance: Array, terms: Array) -> None:
    c = len(error)
    for entry in range(len(covariance)):
        if not math.isfinite(covariance[entry, n]):
            return
    quality[1, n] += np.float32(1)
    terms[Total.ASSESSED.value, n] = 1
    for entry in range(len(covariance)):
        quality[2 + c + entry, n] += covariance[entry, n]
    for i in range(c):
        if error[i] * error[i] <= covariance[i * c - i * (i - 1) // 2, n]:
            quality[2 + i, n] += np.float32(1)
            terms[Total.COVERED.value + 4 * i, n] = 1


@kernel
def _accumulate(
    start: int,
    stop: int,
    moments: RunningSums,
    values: Array,
    status: Array,
    covariance: Array,
    truth: Array,
    terms: Array,
    scratch: Array,
) -> None:
    """`terms` (pair, column, n) gets each node's share of the totals."""
    counts, powers, quality = moments
    measured, true, error = scratch[0], scratch[1], scratch[2]
    for pair in range(len(values)):
        totals_at = terms[pair]
        for n in range(start, stop):
            for i in range(len(error)):
                measured[i], true[i] = values[pair, i, n], truth[pair, i, n]
                error[i] = measured[i] - true[i]
            if not _finite(true):
                counts[SOLID, n] += 1
                continue
            _add_powers(powers, Group.TRUE.value, n, true)
            state: int = np.int64(status[pair, n])  # type: ignore[assignment]
            if state <= Status.SECOND_PEAK.value and not _finite(measured):
                state = Status.NO_SIGNAL.value
            counts[state, n] += 1
            totals_at[Total.WANTED.value, n] = state != Status.MASKED.value
            if state > Status.SECOND_PEAK.value:
                continue
            _add_powers(powers, Group.MEASURED.value, n, measured)
            _add_error(powers, n, error, totals_at)
            for row in range(len(error), values.shape[1]):
                quality[0, n] += values[pair, row, n] * values[pair, row, n]
            if len(covariance):
                _add_coverage(quality, n, error, covariance[pair], totals_at)


@kernel
def _count_fractions(histogram: Array, displacement: Array, status: Array) -> None:
    bins = histogram.shape[1]
    for pair in range(len(status)):
        for axis in range(2):
            for n in range(status.shape[1]):
                f = displacement[pair, axis, n] + np.float32(0.5)
                if status[pair, n] <= Status.SECOND_PEAK.value and math.isfinite(f):
                    histogram[axis, min(int((f - np.floor(f)) * np.float32(bins)), bins - 1)] += 1


def _mapped(matrix: Array, values: Array, base: Array | None) -> Array:
    shape = len(values), len(matrix), values.shape[2]
    out = np.zeros(shape, np.float32) if base is None else base.copy()
    _add_products(matrix, np.ascontiguousarray(values), out)
    return out


class CpuStatistics:
    """See `simpiv.backends.statistics.Statistics`."""

    team: Team

    def transform(
        self,
        values: Array,
        status: Array,
        uncertainty: Array | None,
        matrix: Array,
        components: int,
        base: Measured | None,
    ) -> Measured:
        covariance = None
        if uncertainty is not None:
            i, j = np.triu_indices(components)
            covariance = _mapped(matrix[i] * matrix[j], uncertainty**2, base and base.covariance)
        if base is not None:
            masked = (status == Status.MASKED) | (base.status == Status.MASKED)
            status = np.where(masked, np.uint8(Status.MASKED), np.maximum(status, base.status))
        mapped = _mapped(matrix, values, base and base.values)
        return Measured(mapped, status, covariance, components)

    def accumulate(self, moments: RunningSums, measured: Measured, truth: Array) -> Array:
        values, status, covariance, components = measured
        pairs, nodes = status.shape
        terms = np.zeros((pairs, 4 + 4 * components, nodes), np.float32)
        fields = values, status, _NO_FIELDS if covariance is None else covariance, truth
        fields = tuple(map(np.ascontiguousarray, fields))  # type: ignore[assignment]

        def add(start: int, stop: int) -> None:
            _accumulate(start, stop, moments, *fields, terms, np.empty((3, components), np.float32))

        self.team.split(nodes, add, most=1 + status.size // _WORTH_A_THREAD)
        return terms.sum(axis=2)

    def count_fractions(self, histogram: Array, displacement: Array, status: Array) -> None:
        _count_fractions(histogram, displacement, status)
