"""The statistics that fit a model across sites: its census, and its score and information."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from estimators.core.cells import table
from estimators.core.cohort import Array, Cohort
from estimators.core.design import Scales
from estimators.core.dual import value_of
from estimators.core.evidence import Evidence, Load, Strain, Summand
from estimators.core.fitted import Numbers, ancestors, inputs_of
from estimators.core.items import Item
from estimators.core.local import Local
from estimators.core.passes import mapped, totalled
from estimators.core.products import summed
from estimators.core.rows import Batch
from estimators.core.statistic import Products, Statistic, Sum
from estimators.core.tasks import Sums
from estimators.models.intercepts import OwnPart
from estimators.models.opening import Opening
from estimators.models.specification import Specification
from protocol.roster import CROWD

_LABEL, _OPENING = "scores", "opening"
# Profiling out the intercepts leaves rounding error of a column that is constant within each site.
_CANCELLED = 1e-11
# About one site's part of the standard error of a log likelihood ratio between models with and without its intercept.
_OF_A_LOSS = 1.0


def own_census(model: Specification, given: Numbers) -> Sums:
    """A site needs it at each step of a model with its own intercept."""
    kept, key = given.local.kept, ("census", model)
    if model.counted_under or key not in kept:
        found = list(mapped(given, model.census, arm=model.arm))
        kept[key] = {label: sum(one[label] for one in found) for label in found[0]}
    return dict(kept[key])


def coefficient_strain(model: Specification, cohort: Cohort) -> Iterator[Strain]:
    picked = model.picked(cohort)
    yield Strain("coefficients", model.own_parameters(), cohort.size if picked is None else int(picked.sum()))


def revealing(model: Specification, label: str, size: int, sites: tuple[str, ...], item: Item | None = None) -> Sum:
    """A sum that says as much about its sites as the model's cross-products do."""
    products = Products(model.design, model.picked, reweighted=not (model.linear or model.in_place))
    strain = partial(coefficient_strain, model)
    return Sum(label, size, sites, model.cells(crossed=True), strain=strain, products=products, item=item or model.item)


def _shape(model: Specification) -> tuple[int, int]:
    """How the information is packed. Profiling leaves it no symmetry but that of any covariance."""
    return (1, model.size) if model.profiled else model.shape


def _numbers(model: Specification) -> int:
    """How many one step's sums hold."""
    count, width = _shape(model)
    return 2 + model.size + count * (count + 1) * width * (width + 1) // 4


class Census(Statistic):
    """With site intercepts, each site starts its own. It sends only its rows, and how many intercepts those have.

    A crowd that fits a model step by step adds the sums of its `opening`.
    """

    def __init__(self, model: Specification, step: str) -> None:
        self.model, self.step = model, step
        self.fitted = ancestors(model.counted_under)
        self.inputs = inputs_of(self.fitted)
        self.opening = Opening.of(model) if len(model.sites) >= CROWD and not model.guides else None
        self.what = f"counts{', totals and cross-products' if self.opening else ' and totals'} for the {model.title}"

    @cached_property
    def sums(self) -> Sequence[Sum]:
        if self.opening is None:
            return self._counts()
        # It stands in for a step of the fit, and the steps are counted as one.
        opening = revealing(self.model, _OPENING, self.opening.size, self.model.sites)
        return [*self._counts(), replace(opening, novel=0, raw=True)]

    def _counts(self) -> list[Sum]:
        model = self.model
        if not model.profiled:
            return model.census_sums()
        return [
            Sum(
                "rows",
                2,
                model.sites,
                table(*[model.study.treatment.column] * model.by_arm).inside(model.within),
                item=model.item,
            )
        ]

    @cached_property
    def traces(self) -> Sequence[Sum]:
        """Those of the whole fit, whose steps give them again and again."""
        model = self.model
        if model.isolates is None:
            return model.traces()
        return [
            *model.traces(),
            revealing(model, "isolated", _numbers(model), model.isolates[0], item=model.isolates[1]),
        ]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        model = self.model
        census = own_census(model, given := Numbers(local, self.fitted, numbers))
        if model.profiled:
            rows, _ = model.start(census)
            census = {"rows": np.array([rows, model.predictors * (rows > 0)])}
        if self.opening:
            census[_OPENING] = self.opening.at_site(given, local.jitter, local.private_seed(self.step))
        return {label: Summand(counts) for label, counts in census.items()}

    def read(self, sums: Sums) -> tuple[int, int, Array]:
        """The number of rows, the number of sites' own intercepts, and the numbers of the fit without slopes."""
        model = self.model
        if model.profiled:
            return round(sums["rows"][0]), round(sums["rows"][1]), np.zeros(model.size)
        rows, local = model.start(sums)
        return rows, 0, np.concatenate([model.travelling(local), local[len(model.places) :]])

    def start(self, sums: Sums, scales: Scales) -> Array | None:
        """Better numbers to start from, if the opening gives any."""
        rows, _, null = self.read(sums)
        return self.opening.start(sums[_OPENING], scales, null, rows) if self.opening else None


class _Packing(NamedTuple):
    """Entry (c j, d k) of the information is unchanged by swapping c and d, or j and k, so a quarter travels."""

    entries: Array  # positions in the flat (J p, J p) matrix
    unpack: Array  # (J p, J p) positions among the entries


@lru_cache(maxsize=64)
def _packing(predictors: int, width: int) -> _Packing:
    (c, d), (j, k) = np.tril_indices(predictors), np.tril_indices(width)
    entries = ((c[:, None] * width + j) * predictors * width + d[:, None] * width + k).ravel()
    outer, inner = np.zeros((predictors, predictors), dtype=int), np.zeros((width, width), dtype=int)
    outer[c, d] = outer[d, c] = np.arange(len(c))
    inner[j, k] = inner[k, j] = np.arange(len(j))
    unpack = outer[:, None, :, None] * len(j) + inner[None, :, None, :]
    return _Packing(entries, unpack.reshape(predictors * width, predictors * width))


class Step(NamedTuple):
    """A model's sums at one set of coefficients."""

    loss: float  # minus the log likelihood, up to a constant
    weight: float  # the information of the intercepts, which is the scale of the other entries
    score: Array  # (size,)
    information: Array  # (size, size)


class Scores(Statistic):
    """The loss, score and information at given coefficients: one step of Newton's method.

    Until the `last` step, an information matrix only guides the search. Each would be many more equations about the
    same rows, so the site jitters its row weights in them by a secret amount. That keeps collinear columns collinear.
    """

    def __init__(self, model: Specification, step: str, last: bool) -> None:
        self.model, self.step, self.once = model, step, last
        self.what = f"score and cross-products of the {model.title}"
        self.fitted = [model, *ancestors(model.upstream)]
        self.inputs = inputs_of(self.fitted)

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [revealing(self.model, _LABEL, _numbers(self.model), self.model.sites)]

    def jitter(self, local: Local, numbers: Array) -> tuple[float, int]:
        """Its spread and its seed."""
        return (
            (0.0, 0)
            if self.once or not local.jitter
            else (local.jitter, local.private_seed(self.step, numbers.tobytes()))
        )

    def totals(self, given: Numbers, jitter: float, seed: int) -> list[Any]:
        """This site's loss, score and information in the local coefficients, and how its row weights are spread."""
        model = self.model

        def sums(batch: Batch) -> tuple[float, Array, Array, Load]:
            state, load = batch.state(model), Load()
            if model.weight is not None or batch.cohort.weight is not None:
                load.add(value_of(model.row_weights(batch)))
            score = summed(value_of(state.residuals()), state.columns).ravel()
            return state.loss(), score, state.information(batch.jitter(jitter, seed) * model.guiding(batch)), load

        # A linear model takes one step, and its columns may be no other model's.
        return totalled(given, sums, keep=not model.linear, arm=model.arm, breadth=model.breadth)

    def at(self, given: Numbers, jitter: float = 0.0, seed: int = 0) -> tuple[Step, Load]:
        loss, score, information, load = self.totals(given, jitter, seed)
        return Step(loss, float(np.diag(information)[:: self.model.design.width].sum()), score, information), load

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        model, given = self.model, Numbers(local, self.fitted, numbers)
        (loss, weight, score, information), load = self.at(given, *self.jitter(local, numbers))
        if model.profiled:
            own = OwnPart.of_intercepts(model, information[:: model.design.width])
            information = own.sent(own.sent(information).T)
        packed = [np.array([loss, weight]), model.collect(score), information.take(_packing(*_shape(model)).entries)]
        values, evidence = np.concatenate(packed), Evidence(weights=[load.share])
        if not (model.profiled and model.has_events):
            return {_LABEL: Summand(values, evidence)}
        # These weight each site's counts by numbers that may be known: without slopes, or with slight ones, no
        # covariate hides them. The noise of the loss is the same at each step.
        errors, scores = np.zeros(len(values)), slice(2, 2 + model.size)
        errors[:2] = np.sqrt(local.cohort.size) / 2
        if model.linear:
            errors[scores] = np.sqrt(np.abs(np.diag(information)) * 2 * loss / max(weight, 1))
        else:
            errors[0] = errors[0] if model.design.formula.categorical_only else _OF_A_LOSS
            if not (self.once or given.sent[model].any()):
                errors[scores] = np.sqrt(np.abs(np.diag(information)))
        return {_LABEL: Summand(values, replace(evidence, errors=errors, bare=model.federated or not model.linear))}

    def read(self, sums: Sums) -> Step:
        model, packed = self.model, sums[_LABEL]
        information = packed[2 + model.size :][_packing(*_shape(model)).unpack]
        if model.profiled:
            varies = np.diag(information) > _CANCELLED * packed[1]
            information = information * np.outer(varies, varies)
        else:
            information = model.collect(model.collect(information).T)
        return Step(packed[0], packed[1], packed[2 : 2 + model.size], information)
