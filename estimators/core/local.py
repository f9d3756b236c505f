"""What a statistic is given at a site."""

import hashlib
import hmac
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimators.core.cohort import Array, Cohort
from estimators.core.design import Scales


@dataclass(frozen=True, eq=False)
class Local:
    """A site's rows, the federation's scales, and the site's secret. Nothing in here leaves except through the gate."""

    cohort: Cohort
    scales: Scales = field(default_factory=dict)
    seed: bytes = field(default=b"", repr=False)  # secret, and fixed for one approval
    lasting: bytes = field(default=b"", repr=False)  # secret, and fixed over all of the site's studies
    kept: dict[Hashable, Any] = field(default_factory=dict)  # saves time only: a restarted site has none
    min_cell: int = 5  # the policy's, for the size of a tree's leaves and of a jackknife's groups
    jitter: float = 0.0  # the policy's noise on row weights, in information matrices that only guide a step
    among: Callable[[str], int] | None = None  # how many sites its counts by arm of a column are hidden among
    cohorts: Sequence[Cohort] = ()  # with several outcomes, each one's rows. Only the probe is given them
    replicate: Array | None = None  # each row's weight, while one replicate is worked out

    @property
    def site(self) -> str:
        return self.cohort.site

    def private_seed(self, purpose: str, content: bytes = b"") -> int:
        return int.from_bytes(hmac.digest(self.seed, purpose.encode() + content, "sha256"))


def jittered(count: int, spread: float, seed: int, stream: int = 0) -> Array:
    """Weights about 1 that follow from a private seed, uniform with this standard deviation."""
    drawn = hashlib.shake_128(seed.to_bytes(32) + stream.to_bytes(8)).digest(2 * count)
    weights = np.frombuffer(drawn, "<i2") * (spread * 3**0.5 / 2**15)
    weights += 1
    return weights
