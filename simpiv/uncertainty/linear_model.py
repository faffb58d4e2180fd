"""The linear model of a designed experiment: blocks, main effects and two-way interactions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from simpiv.core.errors import InputError
from simpiv.uncertainty.fields import Array

Names = str | Sequence[str]  # of one column, or several

_DEPENDENT = 1e-8  # what is left of a column of 0 and ±1 that earlier columns span
_MAX_COLUMNS = 1000


@dataclass(frozen=True)
class Factor:
    """A column of the table, as the level of each run."""

    name: str
    labels: list[str]
    codes: Array

    @property
    def contrasts(self) -> Array:
        """On (level, degree of freedom); they sum to zero over the levels."""
        count = len(self.labels) - 1
        return np.vstack([np.eye(count), -np.ones(count)])


@dataclass(frozen=True)
class ModelTerm:
    """A row of the ANOVA table. `aliases` collects the terms that the design merges with it."""

    factors: tuple[Factor, ...]
    aliases: list[str]

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @cached_property
    def contrasts(self) -> Array:
        """On (cell, degree of freedom), the last factor's level changing fastest."""
        first, *second = (factor.contrasts for factor in self.factors)
        return np.kron(first, second[0]) if second else first

    @cached_property
    def columns(self) -> Array:
        """On (degree of freedom, run)."""
        shape = [len(factor.labels) for factor in self.factors]
        return self.contrasts[np.ravel_multi_index([f.codes for f in self.factors], shape)].T

    def contains(self, other: "ModelTerm") -> bool:
        return {f.name for f in other.factors} <= {f.name for f in self.factors}


def column(table: Any, name: str) -> Any:
    """A column of a DataFrame, mapping or Dataset."""
    if not hasattr(table, "keys"):
        raise InputError(f"the table is a {type(table).__name__}; give a DataFrame or a mapping")
    if name not in table:
        raise InputError(f"the table has no column {name!r}; it has {', '.join(map(str, table))}")
    found = table[name]
    if hasattr(found, "columns"):
        raise InputError(f"the table has several columns named {name!r}; keep one")
    return found


def build_terms(
    table: Any, factors: Names, block: Names | None, interactions: bool, runs: int
) -> list[ModelTerm]:
    """Main effects, interactions and blocks, in that order, with aliased interactions merged."""
    names, block_names = name_list(factors), name_list(block)
    every = names + block_names
    if not names:
        raise InputError("there is no factor; name at least one column of the table")
    pair_names = [":".join(pair) for pair in combinations(names, 2)]
    for name in every:
        if every.count(name) > 1 or name in ("error", "total", *pair_names):
            raise InputError(
                f"{name!r} names two rows of the ANOVA table; list it once or rename it"
            )
    read = {name: _read_factor(table, name, runs) for name in every}
    singles = {name: ModelTerm((factor,), []) for name, factor in read.items()}
    pairs = [ModelTerm((read[a], read[b]), []) for a, b in combinations(names, 2) if interactions]
    terms = [*singles.values(), *pairs]
    width = sum(np.prod([len(factor.labels) - 1 for factor in term.factors]) for term in terms)
    if width > _MAX_COLUMNS:
        most = max(read.values(), key=lambda factor: len(factor.labels))
        raise InputError(
            f"the model has {width} parameters, above the limit of {_MAX_COLUMNS}; "
            f"{most.name} has {len(most.labels)} levels, so check that it is a factor"
        )
    kept = _merge_aliases(list(singles.values()), pairs)
    return [singles[name] for name in names] + kept + [singles[name] for name in block_names]


def name_list(names: Names | None) -> list[str]:
    """No name, one name or several, as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _read_factor(table: Any, name: str, runs: int) -> Factor:
    found = column(table, name)
    values = found.values.tolist() if hasattr(found, "dims") else list(found)
    if len(values) != runs:
        raise InputError(f"{name} has {len(values)} rows, but the response has {runs} runs")
    keys = [_level_key(value) for value in values]
    for row, key in enumerate(keys, 1):
        if not isinstance(key, tuple) and (pd.isna(key) or key == ""):
            raise InputError(f"{name} has no level in row {row}; fill it in or remove the row")
    levels: list[Any] = list(dict.fromkeys(keys))
    if len(levels) < 2:
        raise InputError(f"{name} has only one level; vary it or leave it out")
    if all(isinstance(level, int | float) for level in levels):
        levels.sort()
    index = {level: i for i, level in enumerate(levels)}
    labels = [str(list(level) if isinstance(level, tuple) else level) for level in levels]
    return Factor(str(name), labels, np.array([index[key] for key in keys]))


def _level_key(value: Any) -> Hashable:
    """A level in a form that can be hashed. It may be given as a list, as window sizes are."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(_level_key(item) for item in value)
    return value.strip() if isinstance(value, str) else value


def _merge_aliases(singles: list[ModelTerm], pairs: list[ModelTerm]) -> list[ModelTerm]:
    """The interactions that are not wholly aliased with an earlier term."""
    spans: list[tuple[ModelTerm, Array]] = []
    for term in singles + pairs:
        columns = term.columns
        centred = columns - columns.mean(axis=1, keepdims=True)
        for earlier, span in spans:
            if np.abs(centred - centred @ span.T @ span).max() > _DEPENDENT:
                continue
            if len(term.factors) == 1:
                raise InputError(
                    f"{term.name} changes only together with {earlier.name}, so their effects "
                    "cannot be told apart; leave one out or add runs"
                )
            if not term.contains(earlier):
                earlier.aliases.append(term.name)
                break
        else:
            spans.append((term, orthonormal(centred, np.ones((1, columns.shape[1])))[0]))
    return [term for term, _ in spans[len(singles) :]]


def orthonormal(columns: Array, present: Array) -> Array:
    """Gram-Schmidt of (column, run) for each set of runs in `present`, on (set, column, run).

    A column that the earlier ones span becomes zero, which a batched QR would not give.
    """
    basis = np.zeros((len(present), *columns.shape))
    for i, vector in enumerate(columns):
        rest, earlier = (present * vector)[:, None], basis[:, :i]
        for _ in range(2):  # the second pass removes the first's rounding
            rest = rest - (rest @ earlier.mT) @ earlier
        length = np.sqrt(rest @ rest.mT)
        basis[:, i] = (rest / np.where(length > _DEPENDENT, length, np.inf))[:, 0]
    return basis


def design_matrix(terms: Sequence[ModelTerm], runs: int) -> Array:
    """The constant and the terms' columns, on (column, run)."""
    return np.vstack([np.ones(runs), *(term.columns for term in terms)])


class Projections:
    """Type II sums of squares for given sets of runs.

    Each term is credited with what it adds to all the terms that do not contain it.
    """

    def __init__(self, terms: list[ModelTerm], present: Array) -> None:
        runs = present.shape[1]
        self._model = orthonormal(design_matrix(terms, runs), present)
        added = []
        for term in terms:
            others = [other for other in terms if not other.contains(term)]
            basis = orthonormal(design_matrix([*others, term], runs), present)
            added.append(basis[:, -len(term.columns) :].copy())
        self._added = np.concatenate(added, axis=1)
        self._starts = np.cumsum([0, *(basis.shape[1] for basis in added[:-1])])
        count = present.sum(axis=1)
        by_term = np.add.reduceat(self._added.any(axis=2).astype(int), self._starts, axis=1)
        error = count - self._model.any(axis=2).sum(axis=1)
        self.df = np.column_stack([by_term, error, np.maximum(count - 1, 0)])

    def is_orthogonal(self) -> bool:
        """Whether, for the first set of runs, the terms' sums of squares add up to the model's."""
        gram = self._added[0] @ self._added[0].T
        spanned = self.df[0, :-1].sum() == self.df[0, -1]
        return bool(spanned and np.allclose(gram, np.diag(np.diag(gram)), atol=1e-9))

    def sums_of_squares(self, centred: Array, sets: Array | None = None) -> Array:
        """On (point, terms + error + total), from responses on (point, run), 0 where missing.

        `sets` gives each point's set of runs; by default all have the first.
        """
        if sets is None:
            y, model, added = centred, self._model[0], self._added[0]
        else:
            y, model, added = centred[:, None], self._model[sets], self._added[sets]
        scores = (y @ added.mT).reshape(len(centred), -1)
        residual = (y - y @ model.mT @ model).reshape(centred.shape)
        by_term = np.add.reduceat(scores**2, self._starts, axis=1)
        return np.column_stack([by_term, (residual**2).sum(axis=1), (centred**2).sum(axis=1)])
