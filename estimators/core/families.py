"""Regression families with their canonical links. The score of each is Σ w (y − μ) x."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimators.core.cohort import Array


@dataclass(frozen=True)
class Family:
    name: str
    mean: Callable[[Array], Array]  # μ(η)
    slope: Callable[[Array], Array]  # dμ/dη, as a function of μ
    link: Callable[[float], float]
    loss: Callable[[Array, Array, Array], Array]  # minus the log likelihood of (y, η, μ), up to a constant
    bounds: tuple[float, float]
    first_reach: float = np.inf  # the longest first Newton step, which doubles at each later one


_LOWEST = -700.0  # exp overflows not far beyond


def _expit(eta: Array) -> Array:
    """In one array, as this is much of the time of a large study."""
    odds = np.maximum(eta, _LOWEST, out=np.empty_like(eta, dtype=float))
    np.exp(np.negative(odds, out=odds), out=odds)
    odds += 1
    return np.reciprocal(odds, out=odds)


LINEAR = Family("linear", lambda eta: eta, np.ones_like, float, lambda y, eta, _: (y - eta) ** 2 / 2, (-np.inf, np.inf))
LOGISTIC = Family(
    "logistic",
    _expit,
    lambda mean: mean * (1 - mean),
    lambda mean: float(np.log(mean / (1 - mean))),
    lambda y, eta, mean: np.maximum(eta, _LOWEST) - np.log(mean) - y * eta,
    (0.0, 1.0),
)
POISSON = Family(
    "Poisson",
    np.exp,
    lambda mean: mean,
    lambda mean: float(np.log(mean)),
    lambda y, eta, mean: mean - y * eta,
    (0.0, np.inf),
    # A full first step overshoots on an outlier, and the next sums would be that row's alone.
    first_reach=0.2,
)
