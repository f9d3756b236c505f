"""A site's own intercepts, which never leave it: the profile likelihood of a model with site fixed effects.

Given the shared slopes β, the site solves Σ w (y − μ) = 0 for its intercept α. Then dα/dβ = −x̄, the mean of its columns
under the working weights, so its score for β is Σ (x − x̄) r and its information Σ w (x − x̄)(x − x̄)ᵀ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.core.cohort import Array
from estimators.models.specification import Likelihood, Specification

_MAX_STEPS = 200
_LONGEST_STEP = 2.0
# Convergence is quadratic, so the error after a step this small is below 1e-10.
_SMALL_STEP = 1e-5

# A block's likelihood, its (b, J, n) linear predictors, and its (b, 1, n) weights in each of b replicates, or 1.
Piece = tuple[Likelihood, Array, Any]


def _inverse(matrices: Array) -> Array:
    """Of (..., J, J) matrices. An arm without rows, or without events, leaves an intercept with no information."""
    if matrices.shape[-1] > 1:
        return np.linalg.pinv(matrices, rcond=1e-12, hermitian=True)
    return np.asarray((matrices > 0) / np.where(matrices > 0, matrices, 1.0))


def intercept_shifts(pieces: Sequence[Piece], linear: bool) -> Array:
    """(b, J): what to add to the linear predictors so that each intercept's score is zero, by Newton's method."""
    shifts = np.zeros(pieces[0][1].shape[:2])
    reach, last = np.full((len(shifts), 1), np.inf if linear else _LONGEST_STEP), shifts
    for _ in range(_MAX_STEPS):
        score: Any = 0.0
        information: Any = 0.0
        for likelihood, predictors, weights in pieces:
            means = likelihood.means(predictors + shifts[:, :, None])
            score = score + (likelihood.residuals(means) * weights).sum(axis=2)
            information = information + likelihood.curvature(means, weights)
        step = (_inverse(information) @ score[:, :, None])[:, :, 0]
        longest = np.abs(step).max(axis=1, keepdims=True, initial=0)
        if linear or not longest.max() > _SMALL_STEP:
            return np.asarray(shifts + step)
        # Steps of the greatest length could otherwise swing to and fro about the solution.
        reach = np.where((longest > reach) & ((step * last).sum(axis=1, keepdims=True) < 0), reach / 2, reach)
        last = step * np.minimum(1.0, reach / np.maximum(longest, _SMALL_STEP))
        shifts = shifts + last
    return shifts


@dataclass(frozen=True, eq=False)
class OwnPart:
    """How the coefficients that are a site's own move with its rows, and with the coefficients that travel."""

    model: Specification
    inverse: Array  # (J p, J p): the inverse information of the own coefficients, and 0 for the others
    drift: Array | None = None  # (J p, J p): the local coefficients' slopes in the shared ones; None for a fit in place

    @classmethod
    def of_intercepts(cls, model: Specification, rows: Array) -> "OwnPart":
        """From the intercepts' (J, J p) rows of the information."""
        own, size = slice(None, None, model.design.width), rows.shape[1]
        inverse, drift = np.zeros((size, size)), np.eye(size)
        inverse[own, own] = _inverse(rows[:, own])
        drift[own] -= inverse[own, own] @ rows
        return cls(model, inverse, drift)

    def sent(self, slopes: Array) -> Array:
        """(k, size) slopes that join a total over sites, from the site's (k, J p) local ones."""
        if self.drift is None:
            return np.zeros((len(slopes), self.model.size))
        return self.model.collect(slopes @ self.drift)

    def loading(self, shared: Any, own: Any) -> Array:
        """(k, J p): what multiplies a row's score in its influence on k estimates.

        `own` are the site's slopes. `shared` is D Ĩ⁻¹ for shared slopes, and the other sites' D for a fit in place.
        """
        if self.drift is None:
            return np.asarray((shared + own) @ self.inverse)
        return np.asarray(self.model.spread(shared) @ self.drift.T + own @ self.inverse)
