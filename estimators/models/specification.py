"""Working models: what they are, and how a site evaluates them. `fitting` finds their coefficients.

A model has J linear predictors on p columns, so a site computes with (J, p) *local* coefficients. After them come flags
for probabilities that are exactly 0 or 1, which no finite coefficient can give. The coefficients that *travel*, `size`
of them, can be fewer: a site's own intercept is not among them, and two local coefficients may share one.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from estimators.core.cells import Cells, Slice, margins, pairs
from estimators.core.cohort import Array, Cohort
from estimators.core.design import Design
from estimators.core.dual import Dual, value_of
from estimators.core.fitted import Fitted
from estimators.core.items import Item
from estimators.core.local import Local
from estimators.core.products import loaded_products, summed_triples
from estimators.core.rows import ARM, Batch, Predictor, Rows
from estimators.core.statistic import Sum
from estimators.core.tasks import Sums
from estimators.models.hiding import Hiding, Response, hiding, of_small_arms
from estimators.models.penalty import Penalty
from protocol.plan.options.flexible import Role
from protocol.plan.study import Study

Populations = Mapping[str, tuple[str, ...]]


@dataclass(eq=False)
class Prediction:
    """A source of slopes: one predicted column, with its derivative in each linear predictor, (n, J)."""

    model: "Specification"
    columns: Array
    derivative: Array

    def pull(self, slope: Array) -> Array:
        """(m, J p): the slopes in the coefficients of m totals, from their terms' slopes in this prediction, (n, m)."""
        found = summed_triples(self.derivative, slope, self.columns)
        count = self.derivative.shape[1]
        return found.reshape(count, slope.shape[1], -1).swapaxes(0, 1).reshape(slope.shape[1], -1)


@dataclass(eq=False, kw_only=True)
class Specification(Predictor):
    """A generalised linear model with a canonical link, whose coefficients solve Σ w (y − μ) x = 0.

    It is fitted in one of three ways. On one site's rows it is fitted *in place*. With `site_intercepts` it is
    *profiled*: each site solves its own intercept at the shared slopes, and only the slopes travel. Otherwise all its
    coefficients are shared.
    """

    study: Study
    title: str  # as in "outcome model for arm aspirin"
    design: Design
    sites: tuple[str, ...]
    arm: int | None = None  # fit on this arm's rows only
    within: Slice | None = None
    site_intercepts: bool = False
    weight: Callable[[Rows], Any] | None = None  # times any survey weight; it may use the `upstream` models
    upstream: tuple[Fitted, ...] = ()
    federated: bool = False  # for a linear model whose information the coordinator needs, even from one site
    exported: bool = False  # whether other sites predict with it, so that a fit in place must leave
    tag: str = ""  # tells apart models whose callables differ
    penalty: Penalty | None = None  # None: what the analysis's options give a model in this role
    # Sites whose own sums follow from this fit and another on the same columns, and the item that pays for that.
    isolates: tuple[tuple[str, ...], Item | None] | None = None

    # To fit by scores alone (see `secant`): the sites whose information starts the search.
    guides: tuple[str, ...] = ()
    item: Item | None = None  # as in `Sum`, for a model that only one population's lines rest on

    has_events = True  # whether it models counts, of events or of arms
    has_classes = True  # whether its means are probabilities
    linear = False
    # Whether each predictor is a model of its own. Slopes are then (m, p): each column's in its own predictor.
    separate = False
    uses_outcome = False
    first_reach = np.inf

    def __post_init__(self) -> None:
        parents = [up for up in self.upstream if isinstance(up, Specification)]
        self.profiled = self.site_intercepts and len(self.sites) > 1
        # Newton steps from a single site would give its rows away.
        alone = len(self.sites) == 1 and not self.federated
        self.in_place: bool = alone and all(up.in_place and up.sites == self.sites for up in parents)
        self.travels = self.exported or not self.in_place
        if self.profiled and parents:
            raise ValueError("a model with site intercepts cannot rest on another model")
        self.shape = (self.predictors, self.design.width)
        self.places = self._places().ravel()  # (J p,) each local coefficient's place among those that travel, or −1
        self.breadth = max(4 * self.predictors, self.design.width)
        self.size = int(self.places.max(initial=-1)) + 1
        self.inputs = self.travels * (self.size + (0 if self.profiled else self.flags))

    def _places(self) -> Array:
        count, width = self.shape
        if not self.profiled:
            return np.arange(count * width)
        return np.column_stack([np.full(count, -1), np.arange(count * (width - 1)).reshape(count, width - 1)])

    @property
    @abstractmethod
    def predictors(self) -> int: ...

    @property
    @abstractmethod
    def flags(self) -> int: ...

    @property
    @abstractmethod
    def responses(self) -> tuple[Hashable, ...]:
        """What it models, as `ARM` or an `Outcome`."""

    @abstractmethod
    def evaluate(self, batch: Batch, arm: int | None) -> "State": ...

    @abstractmethod
    def census_sums(self) -> list[Sum]:
        """The counts that give starting values and exact zeros."""

    @abstractmethod
    def census(self, batch: Batch) -> Sums: ...

    @abstractmethod
    def start(self, census: Sums) -> tuple[int, Array]:
        """The number of rows, and the local starting coefficients followed by the flags."""

    @abstractmethod
    def tallied(self, batch: Batch) -> tuple[Any, Any]:
        """Each row's weight, (n, 1), and its weighted responses, (n, J). Without slopes the means are their ratio."""

    def single(self, predictor: int) -> "Specification":
        """One of its `separate` predictors, as a model by itself."""
        raise NotImplementedError

    def is_flagged(self, numbers: Array) -> Array:
        """(J,) True for each `separate` predictor that flags decide in some rows."""
        raise NotImplementedError

    def traces(self) -> Sequence[Sum]:
        """The sums over fewer sites that its scores give."""
        return ()

    @property
    def role(self) -> Role | None:
        """Which of the plan's models this is, if any."""
        return None

    @property
    def counted_under(self) -> tuple[Fitted, ...]:
        """Those of `upstream` that the census rests on."""
        return self.upstream

    @property
    def identity(self) -> tuple[Any, ...]:
        """Equal for models that would give the same fit."""
        how = (self.profiled, self.travels, self.federated, self.tag, self.penalty, self.isolates, self.item)
        return (type(self), self.design, self.sites, self.arm, self.within, self.upstream, self.guides, *how)

    @property
    def awaited(self) -> bool:
        return self.travels

    def owned_at(self, site: str) -> bool:
        """Whether some of its coefficients are this site's own."""
        return (self.in_place or self.profiled) and site in self.members

    @cached_property
    def members(self) -> frozenset[str]:
        return frozenset(self.sites)

    def learned_from(self, sites: tuple[str, ...]) -> tuple[Hashable, ...]:
        if (self.profiled or not self.travels) and not self.members.issuperset(sites):
            raise ValueError(f"the {self.title} stays at its sites, and cannot predict at others")
        own = (self.in_place or self.profiled) and not self.members.isdisjoint(sites)
        return (*self.responses, *[ARM] * self.by_arm) if own else ()

    @cached_property
    def _first(self) -> Array:
        """(size,) the first local coefficient that each travelling one stands for."""
        places, first = np.unique(self.places, return_index=True)
        return first[places >= 0]

    @cached_property
    def _repeats(self) -> Array:
        return np.setdiff1d(np.flatnonzero(self.places >= 0), self._first)

    @property
    def slope_size(self) -> int:
        """How many slopes one total has in it."""
        return self.design.width if self.separate else self.size

    def spread(self, travelling: Array) -> Array:
        """(..., J p) from (..., size), with 0 for a coefficient that does not travel."""
        if self.size == len(self.places):
            return travelling
        return np.concatenate([travelling, np.zeros((*travelling.shape[:-1], 1))], axis=-1)[..., self.places]

    def collect(self, local: Array) -> Array:
        """(..., size) slopes in the travelling coefficients, from (..., J p) slopes in the local ones."""
        if self.size == len(self.places):
            return local
        collected = local[..., self._first]
        np.add.at(collected.T, self.places[self._repeats], local.T[self._repeats])
        return collected

    def travelling(self, local: Array) -> Array:
        """The inverse of `spread`."""
        return local[..., self._first]

    @property
    def columns(self) -> Array:
        """(size,) the design's column that each travelling coefficient multiplies. 0 is the intercept."""
        return np.asarray(self._first % self.design.width)

    def picked(self, cohort: Cohort) -> Array | None:
        """Which of a contributing site's rows the model is fitted on; None for all."""
        picked = None if self.arm is None else np.asarray(cohort.arm == self.arm)
        if self.within is not None:
            picked = self.within.select(cohort) if picked is None else picked & self.within.select(cohort)
        return picked

    def row_weights(self, batch: Batch) -> Any:
        """(n, 1): each row's weight in the fit, which is 0 outside the model's arm and slice."""
        weights = batch.weight if self.arm is None else batch.arm(self.arm)
        if self.arm is not None and batch.cohort.weight is not None:
            weights = weights * batch.weight
        if self.within is not None:
            weights = weights * batch.inside(self.within)
        if (secret := self.hiding(batch.local)) and secret.weights is not None:
            weights = weights * secret.weights[batch.start : batch.start + batch.size]
        return weights if self.weight is None else self.weight(batch.rows()) * weights

    @property
    def counted(self) -> Response | None:
        """The counts that a site's own intercepts follow from."""
        return None

    def hiding(self, local: Local) -> Hiding | None:
        if not (self.profiled and self.size):
            return None
        if self.linear:
            return of_small_arms(local, self.study.treatment.column)
        response = self.counted
        return hiding(local, response, self.design, self.arm, len(self.sites)) if response else None

    def guiding(self, batch: Batch) -> Any:
        """Secret row weights for the information that leaves the site."""
        secret = self.hiding(batch.local)
        return 1.0 if not secret or secret.guiding is None else secret.guiding[batch.start : batch.start + batch.size]

    def excess(self, batch: Batch, weights: Array) -> float:
        """What to take from the loss under these `row_weights`, for the secret ones among them."""
        if (secret := self.hiding(batch.local)) is None or secret.excess is None:
            return 0.0
        return float(secret.excess[batch.start : batch.start + batch.size][weights > 0].sum())

    def offset(self, batch: Batch) -> Any:
        """(J, 1): what this site adds to the linear predictors, with no coefficient, if anything."""
        return None

    def own_parameters(self) -> int:
        return self.design.width + self.predictors - 1

    @property
    def by_arm(self) -> bool:
        return self.arm is not None or self.design.formula.uses_treatment

    def totalled(self) -> Cells:
        """What the totals of its columns, and of its response, imply within an arm."""
        return margins(self.design.formula)

    def cells(self, crossed: bool) -> Cells:
        """What the model's column totals imply, or its cross-products."""
        cells = pairs(self.totalled()) if crossed else self.totalled()
        return (cells.by(self.study.treatment.column) if self.by_arm else cells).inside(self.within)


class Likelihood(ABC):
    """The responses of a block of rows, without their columns. It serves b sets of predictors, (b, J, n), at once."""

    @abstractmethod
    def means(self, predictors: Array) -> Array: ...

    @abstractmethod
    def residuals(self, means: Array) -> Array:
        """(b, J, n), weighted."""

    @abstractmethod
    def curvature(self, means: Array, weights: Any) -> Array:
        """(b, J, J): the information of the intercepts, under further (b, 1, n) weights."""


class State(ABC):
    """A model evaluated on one block of rows."""

    columns: Array  # (n, p)
    predictor: Array  # (n, J)

    def __init__(self, batch: Batch) -> None:
        # A batch keeps its states. A full reference back would hold every block in memory until a garbage collection.
        self.batch: Batch = weakref.proxy(batch)

    @abstractmethod
    def predict(self, which: Any) -> Dual: ...

    @abstractmethod
    def residuals(self) -> Any:
        """(n, J), weighted. A row's score is its residuals times its columns."""

    @abstractmethod
    def loss(self) -> float: ...

    @abstractmethod
    def information(self, weights: Any = 1.0) -> Array:
        """(J p, J p), under further (n, 1) weights."""

    @abstractmethod
    def likelihood(self) -> Likelihood: ...

    def of_intercepts(self) -> Array:
        """(J, J p): the intercepts' rows of the information."""
        return self.information()[:: self.columns.shape[1]]

    def scored(self, loading: Array) -> Array:
        """(k, n): each row's score, times a (k, J p) loading."""
        return loaded_products(loading, value_of(self.residuals()), self.columns)
