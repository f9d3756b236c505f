"""A formula's columns. The plan and federation-wide scales fix them, so they mean the same at every site."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from estimators.core.cohort import Array, Cohort
from estimators.core.splines import curve_columns, curve_roughness
from protocol.errors import NotComputable
from protocol.plan.study import Study
from protocol.plan.terms import Curve, Formula, Numeric, Power, Term
from protocol.plan.variables import indicator_name

Scales = Mapping[str, tuple[float, float]]

_OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negate": np.negative,
    "log": np.log,
    "sqrt": np.sqrt,
    "exp": np.exp,
}


def evaluate_numeric(numeric: Numeric, cohort: Cohort) -> Array:
    """The expression in every row. Not computable if any step of it is undefined in any row, as a log of 0 is.

    Where a covariate was not recorded the expression is 0, and the covariate's indicator stands in for it.
    """
    gaps = cohort.gaps(*numeric.variables)

    def evaluate(node: Numeric) -> Array:
        if node.operation == "column":
            return np.asarray(cohort.covariates[node.name], dtype=float)
        if node.operation == "number":
            return np.asarray(node.value)
        values = _OPERATIONS[node.operation](*map(evaluate, node.operands))
        if not (np.isfinite(values) if gaps is None else np.isfinite(values) | gaps).all():
            raise NotComputable(
                "undefined_term", numeric.variables, f"{numeric.text} is not a finite number in some rows"
            )
        return values

    if numeric.operation == "column":
        return evaluate(numeric)
    with np.errstate(all="ignore"):
        return evaluate(numeric) if gaps is None else np.where(gaps, 0.0, evaluate(numeric))


def recorded(numeric: Numeric, cohort: Cohort) -> Array:
    """The expression in the rows that have it."""
    values, gaps = evaluate_numeric(numeric, cohort), cohort.gaps(*numeric.variables)
    return values if gaps is None else values[~gaps]


def mean_filled(numeric: Numeric, cohort: Cohort, scales: Scales) -> Array:
    """The expression, with the mean of all sites' recorded values in its gaps."""
    values, gaps = evaluate_numeric(numeric, cohort), cohort.gaps(*numeric.variables)
    return values if gaps is None or numeric.text not in scales else np.where(gaps, scales[numeric.text][0], values)


@dataclass(frozen=True)
class _Block:
    """Adjacent columns. `coding` gives each categorical variable's first level with a dummy: 0, or 1 for contrasts."""

    term: Term
    coding: tuple[tuple[str, int], ...]
    centred: frozenset[Numeric]


def _margins(term: Term) -> Iterator[Term]:
    """The term with every subset of its categorical variables. As contrasts, these split its span without overlap."""
    for size in range(len(term.categories) + 1):
        for subset in combinations(term.categories, size):
            yield Term(term.powers, term.curves, subset)


def _codings(margins: list[Term]) -> list[dict[str, int]]:
    """Join a margin and its product with a variable's contrasts into one block with all that variable's dummies.

    This gives R's columns wherever those have full rank, and full rank where they do not (`a:b` alone).
    """
    codings = [dict.fromkeys(margin.categories, 1) for margin in margins]
    while True:
        for short, long in combinations(codings, 2):
            extra = [name for name in long if name not in short]
            if len(extra) == 1 and long[extra[0]] == 1 and short.items() <= long.items():
                long[extra[0]] = 0
                codings.remove(short)
                break
        else:
            return codings


def _centred(term: Term, spanned: set[Term]) -> frozenset[Numeric]:
    """The numerics that can be centred without changing the model: those whose lower-order terms are all in it."""
    centred: frozenset[Numeric] = frozenset()
    for candidate in term.powers:
        trial = centred | {candidate.numeric}
        choices = [range(p.exponent + 1) if p.numeric in trial else [p.exponent] for p in term.powers]
        lower = (
            tuple(Power(p.numeric, exponent) for p, exponent in zip(term.powers, exponents, strict=True) if exponent)
            for exponents in product(*choices)
        )
        if all(Term(powers, term.curves, term.categories) in spanned for powers in lower):
            centred = trial
    return centred


class Design:
    """The columns of one formula, the intercept first."""

    def __init__(self, study: Study, formula: Formula) -> None:
        self.formula = formula
        self._treatment = study.treatment.column
        self._labels = {name: study.covariates[name].labels for name in formula.variables}
        self._labels[self._treatment] = study.arms
        spanned = {Term()}
        coded = []
        for term in formula.terms:
            fresh = [margin for margin in _margins(term) if margin not in spanned]
            spanned.update(fresh)
            coded += [(term, coding) for coding in _codings(fresh)]
        self._blocks = [_Block(term, tuple(coding.items()), _centred(term, spanned)) for term, coding in coded]
        self.names: tuple[str, ...] = ("intercept", *(name for block in self._blocks for name in self._names(block)))
        self.width = len(self.names)
        self._gapped = {name for name in formula.variables if study.indicators_of(name)}

    def _names(self, block: _Block) -> list[str]:
        parts = [[p.numeric.text + (f"**{p.exponent}" if p.exponent > 1 else "")] for p in block.term.powers]
        parts += [[f"spline({c.numeric.text})[{j}]" for j in range(1, c.df)] for c in block.term.curves]
        parts += [[f"{name}[{label}]" for label in self._labels[name][first:]] for name, first in block.coding]
        return [":".join(chosen) for chosen in product(*parts)]

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The term that each column belongs to. The intercept's is empty."""
        return (Term(), *(block.term for block in self._blocks for _ in self._names(block)))

    @cached_property
    def roughness(self) -> Array:
        """(width,) weights of the squared coefficients in a spline's roughness penalty; 0 for every other column."""
        weights = [0.0]
        for block in self._blocks:
            dummies = math.prod(len(self._labels[name]) - first for name, first in block.coding)
            for chosen in product(*map(curve_roughness, block.term.curves)):
                weights += [float(sum(chosen))] * dummies
        return np.array(weights)

    def matrix(self, cohort: Cohort, scales: Scales, arm: int | None = None) -> Array:
        """(n, width) standardised columns, with the span of the raw ones. `arm` replaces every row's treatment."""
        return self._build(cohort, scales, arm, standardise=True)

    def raw_matrix(self, cohort: Cohort, scales: Scales, arm: int | None = None) -> Array:
        """The same columns in the covariates' own units. Only knots, and what fills gaps, depend on `scales`."""
        return self._build(cohort, scales, arm, standardise=False)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it has slopes, and only levels and numbers by themselves. `raw_matrix` then needs no scales."""
        numbers = [term for term in self.formula.terms if term.numerics]
        alone = all(term == Term((Power(term.numerics[0]),)) for term in numbers)
        return self.width > 1 and alone and all(len(self._gapped & {*term.variables}) < 2 for term in numbers)

    def scaling(self, scales: Scales) -> Array:
        """The matrix that takes a plain design's raw columns, built without scales, to its standardised ones."""
        scaling = np.eye(self.width)
        for column, term in enumerate(self.terms):
            for numeric in term.numerics:
                mean, sd = scales[numeric.text]
                scaling[[0, column], column] = -mean / sd, 1 / sd
                for name in self._gapped.intersection(term.variables):
                    scaling[self.terms.index(Term(categories=(indicator_name(name),))), column] = mean / sd
        return scaling

    def _codes(self, name: str, cohort: Cohort, arm: int | None) -> Array:
        if name != self._treatment:
            return cohort.covariates[name]
        if arm is not None:
            return np.full(cohort.size, arm)
        if cohort.arm is None:
            raise ValueError("a formula that names the treatment needs an arm at a site that has none")
        return cohort.arm

    def _build(self, cohort: Cohort, scales: Scales, arm: int | None, standardise: bool) -> Array:
        values = {numeric: mean_filled(numeric, cohort, scales) for numeric in self.formula.numerics}
        curves: dict[Curve, Array] = {}

        def scale(numeric: Numeric) -> tuple[float, float]:
            mean, sd = scales[numeric.text]
            return mean, sd if sd > 0 else 1.0

        def factors(block: _Block) -> Iterator[Array]:
            """Each is (columns, n), so that a column's entries are adjacent."""
            for power in block.term.powers:
                column = values[power.numeric]
                if standardise:
                    mean, sd = scale(power.numeric)
                    column = (column - mean) / sd if power.numeric in block.centred else column / math.hypot(mean, sd)
                yield (column if power.exponent == 1 else column**power.exponent)[None]
            for curve in block.term.curves:
                if curve not in curves:
                    placed = (0.0, 1.0) if curve.knots else scale(curve.numeric)
                    curves[curve] = curve_columns(curve, values[curve.numeric], *placed).T
                yield curves[curve]
            for name, first in block.coding:
                yield self._codes(name, cohort, arm) == np.arange(first, len(self._labels[name]))[:, None]

        columns = np.empty((self.width, cohort.size))
        columns[0] = 1
        start = 1
        with np.errstate(over="ignore", invalid="ignore"):
            for block in self._blocks:
                built, *others = factors(block)
                for other in others:
                    built = (built[:, None] * other[None]).reshape(len(built) * len(other), cohort.size)
                columns[start : start + len(built)] = built
                start += len(built)
        finite = np.isfinite(columns).all(axis=1)
        if not finite.all():
            raise NotComputable(
                "undefined_term", self.terms[finite.argmin()].variables, "a column overflows in some rows"
            )
        return columns.T
