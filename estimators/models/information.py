"""Solving with an information matrix, after dropping the columns that earlier ones explain."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from estimators.core.cohort import Array

# A column is dropped when earlier ones leave less than this share of its sum of squares.
COLLINEAR = 1e-10
_LARGE = 150  # coefficients


def independent_columns(information: Array, least: float | None = None) -> Array:
    """(P,) True for each column to keep. Of collinear columns the later ones go, as in R."""
    diagonal, least = information.diagonal(), least or COLLINEAR
    kept = diagonal > 1e-18 * diagonal.max(initial=0)
    scale = np.sqrt(diagonal[kept])
    unit = information[kept][:, kept] / (scale[:, None] * scale)
    try:
        if np.linalg.cholesky(unit).diagonal().min(initial=1) ** 2 > least:
            return kept
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(unit)
    for column in range(len(unit)):
        rest = unit[column:, column] - factor[column:, :column] @ factor[column, :column]
        if rest[0] > least:
            factor[column:, column] = rest / np.sqrt(rest[0])
    kept[kept] = np.diag(factor) > 0
    return kept


class Information:
    def __init__(self, matrix: Array, kept: Array) -> None:
        self.matrix, self.kept = matrix, kept  # (P, P) and (P,)

    def renewed(self, matrix: Array, penalty: Any) -> "Information":
        """With the same columns, at other coefficients."""
        return Information(matrix + penalty, self.kept)

    def solve(self, right: Array) -> Array:
        """`right` I⁻¹ for (k, P) or (P,), with 0 for dropped columns. Raises LinAlgError if I is singular."""
        if self.kept.all():
            return np.asarray(self._solver(right.T).T)
        solved = np.zeros(right.shape)
        solved[..., self.kept] = self._solver(right[..., self.kept].T).T
        return solved

    @cached_property
    def _solver(self) -> Callable[[Array], Array]:
        inner = self.matrix if self.kept.all() else self.matrix[np.ix_(self.kept, self.kept)]
        if len(inner) < _LARGE:
            return partial(np.linalg.solve, inner)
        # A large matrix is factored once, as each of many sites' estimates solves with it.
        from scipy.linalg import lapack

        factors, pivots, singular = lapack.dgetrf(inner)
        if singular:
            raise np.linalg.LinAlgError("Singular matrix")
        return lambda right: np.asarray(lapack.dgetrs(factors, pivots, right)[0])

    def of_predictor(self, predictor: int | None) -> "Information":
        """That which goes with the slopes of a total in this column."""
        return self

    @cached_property
    def aliases(self) -> Array:
        """(P, P): for each dropped column, a direction in which the coefficients can move without changing the fit."""
        aliases = np.zeros_like(self.matrix)
        if not self.kept.all():
            aliases[:, ~self.kept] = (np.eye(len(aliases))[~self.kept] - self.solve(self.matrix[~self.kept])).T
        return aliases


def undetermined(slopes: Array, aliases: Array, scale: float = 0.0) -> bool:
    """Whether any estimate with these (k, P) slopes would change if other collinear columns had been dropped."""
    if not aliases.any():
        return False
    sizes = np.maximum(np.abs(slopes).max(axis=1, initial=0), scale)
    return bool((np.abs(slopes @ aliases).max(axis=1, initial=0) > np.maximum(1e-6 * sizes, 1e-10)).any())
