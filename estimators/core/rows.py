"""A site's rows, a block at a time: in full for models and statistics, and behind accessors for row terms."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Set
from typing import Any

import numpy as np

from estimators.core.cells import Slice
from estimators.core.cohort import Array, Cohort
from estimators.core.design import Design, mean_filled
from estimators.core.dual import Dual
from estimators.core.fitted import Fitted, Numbers
from estimators.core.local import jittered
from estimators.core.outcome import Outcome
from protocol.plan.terms import Numeric

# A design of more columns than this is never built for a whole block at once.
_NARROW = 64
# Stands for the treatment column among the things that row terms read.
ARM = object()


class Predictor(Fitted):
    """A model or learner."""

    design: Design

    @abstractmethod
    def evaluate(self, batch: "Batch", arm: int | None) -> Any:
        """An object whose `predict(which)` gives the predictions for these rows, as a `Dual`."""

    @abstractmethod
    def width(self, which: Any) -> int:
        """How many columns `predict(which)` has."""

    @abstractmethod
    def learned_from(self, sites: tuple[str, ...]) -> tuple[Hashable, ...]:
        """The responses, `ARM` or an `Outcome`, that a prediction at these sites takes from a site's own rows.

        Raises `ValueError` if it cannot predict there.
        """


class Batch:
    """One block of a site's rows, with the numbers of a request. Every array is (n, 1) or (n, m)."""

    def __init__(
        self,
        cohort: Cohort,
        given: Numbers,
        built: dict[Any, Array],
        start: int = 0,
        sloped: bool = False,
        lacks: Set[int] = frozenset(),
    ) -> None:
        self.local, self.cohort, self.given = given.local, cohort, given
        self.site, self.size = cohort.site, cohort.size
        self.start = start  # the block's place in the site's cohort
        self.sloped = sloped  # whether predictions carry their slopes
        self.lacks = lacks  # arms that the site has only in other blocks, so that their arithmetic can be spared
        self._whole: tuple[Batch, slice] | None = None
        self.built = built  # what does not depend on the numbers
        self.cache: dict[Hashable, Any] = {}  # of what depends on the numbers

    def at(self, given: Numbers) -> "Batch":
        """The same rows and columns under other numbers."""
        batch = Batch(self.cohort, given, self.built, self.start, self.sloped, self.lacks)
        batch._whole = self._whole
        return batch

    def part(self, span: slice) -> "Batch":
        """Some of the rows, whose columns are views of these if they are few."""
        batch = Batch(self.cohort.take(span), self.given, {}, self.start + span.start, self.sloped, self.lacks)
        batch._whole = self, span
        return batch

    def rows(self, reads: Set[Hashable] | None = None) -> "Rows":
        return Rows(self, reads)

    def outcome(self, outcome: Outcome) -> Array:
        """(2, n, 1): the outcome, with 0 where it is missing, and 1 where it is known."""
        if self._whole:
            return self._whole[0].outcome(outcome)[:, self._whole[1]]
        if outcome not in self.built:
            span = slice(self.start, self.start + self.size)
            values = outcome.values(self.local.cohort)[span]
            known = ~np.isnan(values)
            self.built[outcome] = np.array([np.where(known, values, 0), known])[:, :, None]
        return self.built[outcome]

    @property
    def weight(self) -> Array:
        return self.inside(None) if self.cohort.weight is None else self.cohort.weight[:, None]

    def jitter(self, spread: float, seed: int) -> Any:
        """(n, 1) secret weights. Each batch has its own stream."""
        return jittered(self.size, spread, seed, self.start)[:, None] if spread else 1.0

    def arm(self, arm: int) -> Array:
        if ("arm", arm) not in self.built:
            self.built["arm", arm] = np.asarray(self.cohort.arm == arm, dtype=float)[:, None]
        return self.built["arm", arm]

    def inside(self, within: Slice | None) -> Array:
        if within not in self.built:
            selected = np.ones(self.size) if within is None else within.select(self.cohort).astype(float)
            self.built[within] = selected[:, None]
        return self.built[within]

    def columns(self, design: Design, arm: int | None = None) -> Array:
        if self._whole and design.width <= _NARROW:
            return self._whole[0].columns(design, arm)[self._whole[1]]
        key = (design, arm if design.formula.uses_treatment else None)
        if key not in self.built:
            self.built[key] = design.matrix(self.cohort, self.local.scales, key[1])
        return self.built[key]

    def raw_columns(self, design: Design) -> Array:
        """Those of a plain design, which need no scales."""
        if self._whole and design.width <= _NARROW:
            return self._whole[0].raw_columns(design)[self._whole[1]]
        if design not in self.built:
            self.built[design] = design.raw_matrix(self.cohort, {})
        return self.built[design]

    def state(self, model: Predictor, arm: int | None = None) -> Any:
        """The model evaluated on these rows, computed once."""
        key = (model, arm if model.design.formula.uses_treatment else None)
        if key not in self.cache:
            self.cache[key] = model.evaluate(self, key[1])
        return self.cache[key]


class UndeclaredReadError(Exception):
    """Row terms read something on real rows that their dry run did not, so no rule has been applied to it."""


class Rows:
    """All that row terms can see of a block of rows. Everything is a column, (n, 1), and so multiplies any (n, m) term.

    A dry run on no rows records what the terms read, and the disclosure rules work from that record. On real rows,
    to read anything else is an error.
    """

    __slots__ = ("_batch", "_reads", "site", "size")

    def __init__(self, batch: Batch, reads: Set[Hashable] | None) -> None:
        self._batch, self._reads = batch, reads
        self.site, self.size = batch.site, batch.size

    def _read(self, what: Hashable) -> Batch:
        if self._reads is not None and what not in self._reads:
            raise UndeclaredReadError(f"a row term read {'the arm' if what is ARM else what}, but not in its dry run")
        return self._batch

    def y(self, outcome: Outcome) -> Array:
        """The outcome, and 0 where it is missing."""
        return self._read(outcome).outcome(outcome)[0]

    def observed(self, outcome: Outcome) -> Array:
        """1 where the outcome is known."""
        return self._read(outcome).outcome(outcome)[1] if outcome.weights_missing else self.everyone

    @property
    def everyone(self) -> Array:
        return self._batch.inside(None)

    @property
    def weight(self) -> Array:
        """The survey weight, or 1."""
        return self._batch.weight

    def arm(self, arm: int) -> Array:
        """1[A = arm]."""
        return self._read(ARM).arm(arm)

    def lacks(self, arm: int) -> bool:
        """True only if no row is in the arm. Terms that are zero outside it may then be left out."""
        return arm in self._read(ARM).lacks

    def site_totals(self, outcome: Outcome, arms: int, within: Slice | None) -> Array:
        """(3, arms), over all the site's blocks: in each arm its rows, those with an outcome, and their total."""
        for what in (outcome, *filter(None, [within])):
            self._read(what)
        local, key = self._read(ARM).local, ("site totals", outcome, within)
        if key not in local.kept:
            cohort, values = local.cohort, outcome.values(local.cohort)
            assert cohort.arm is not None
            inside = np.ones(cohort.size) if within is None else within.select(cohort)
            columns = (inside, inside * ~np.isnan(values), inside * np.nan_to_num(values))
            local.kept[key] = np.array([np.bincount(cohort.arm, column, arms) for column in columns])
        return local.kept[key]

    def arm_sizes(self, arms: int) -> Array:
        """(arms,) the site's rows in each arm, over all its blocks."""
        local = self._read(ARM).local
        if "arm sizes" not in local.kept:
            assert local.cohort.arm is not None
            local.kept["arm sizes"] = np.bincount(local.cohort.arm, minlength=arms)
        return local.kept["arm sizes"]

    def codes(self, covariate: str) -> Array:
        """The position of each row's level in the plan."""
        return self._read(covariate).cohort.covariates[covariate][:, None]

    def standardised(self, covariate: str) -> Array:
        """A number, less the federation's mean and over its standard deviation."""
        batch, numeric = self._read(covariate), Numeric.of(covariate)
        mean, sd = batch.local.scales[numeric.text]
        return (mean_filled(numeric, batch.cohort, batch.local.scales)[:, None] - mean) / sd

    def scale(self, name: str) -> tuple[float, float]:
        """The federation's mean and standard deviation of a number."""
        return self._batch.local.scales[name]

    def inside(self, within: Slice | None) -> Array:
        """1 in the slice, and everywhere if there is none."""
        return self.everyone if within is None else self._read(within).inside(within)

    def numbers(self, fitted: Fitted) -> Array:
        """Constants that follow from earlier totals."""
        return self._read(fitted).given[fitted]

    def once(self, key: Hashable, compute: Callable[["Rows"], Any]) -> Any:
        """Computed once for these rows."""
        if key not in self._batch.cache:
            self._batch.cache[key] = compute(self)
        return self._batch.cache[key]

    def predict(self, model: Predictor, which: Any = None, arm: int | None = None) -> Dual:
        """A regression's mean, or a classifier's probabilities, with their slopes in the coefficients.

        `which` picks a class, or mixes classes by a vector of weights; None gives all, as (n, classes). `arm` sets the
        treatment in a formula that names it.
        """
        prediction: Dual = self._read(model).state(model, arm).predict(which)
        return prediction if self._batch.sloped else Dual(prediction.value)

    def predict_at(self, model: Predictor, numbers: Array) -> Array:
        """All of a model's predictions at these numbers, which no variance or replicate moves."""
        given = Numbers(self._batch.local)
        given[model] = numbers
        return np.asarray(self._batch.at(given).state(model).predict(None).value)
