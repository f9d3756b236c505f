"""Dominance by a term of a formula: a spline, power or product whose totals are, in effect, one row's."""

import numpy as np

from estimators.core.cohort import Array, Cohort
from estimators.core.design import Scales, evaluate_numeric, recorded
from estimators.core.passes import FEW_ROWS
from estimators.core.splines import knots_of
from estimators.core.statistic import Products
from protocol.plan.terms import Formula

# A row with this leverage is all but alone in some combination of the columns.
_ALONE_LEVERAGE = 0.999


def is_derived(formula: Formula) -> bool:
    """Whether any column is more than a covariate as it stands. Counting cells covers the others."""
    return any(
        term.curves or len(term.powers) > 1 or any(p.exponent > 1 or p.numeric.operands for p in term.powers)
        for term in formula.terms
    )


def knots_follow_scales(formula: Formula) -> bool:
    return any(not curve.knots for term in formula.terms for curve in term.curves)


def _own_scales(formula: Formula, cohort: Cohort) -> Scales:
    """The site's own means and spreads. The columns span the same space under any, unless they place knots."""
    columns = {numeric.text: evaluate_numeric(numeric, cohort) for numeric in formula.numerics}
    return {text: (float(values.mean()), float(values.std())) for text, values in columns.items()}


def totals_give_a_row(formula: Formula, cohort: Cohort, scales: Scales) -> bool:
    """Whether the totals of the columns give the largest or smallest value. Knots that need `scales` wait for them.

    Some combination of a natural spline's columns is zero up to its third knot from either end, so with one row past
    that knot, the total of it is that row's. A steep enough power or exponential is all one row, too.
    """
    for term in formula.terms if cohort.size else ():
        for curve in term.curves:
            if curve.knots or curve.numeric.text in scales:
                knots = knots_of(curve, *scales.get(curve.numeric.text, (0.0, 1.0)))
                values = recorded(curve.numeric, cohort)
                if len(knots) > 2 and 1 in (np.sum(values > knots[-3]), np.sum(values < knots[2])):
                    return True
        for power in term.powers:
            if power.exponent > 1 or power.numeric.operands:
                column = evaluate_numeric(power.numeric, cohort) ** power.exponent
                sizes = np.abs(column - np.median(column))
                if sizes.max() > _ALONE_LEVERAGE * sizes.sum():
                    return True
    return False


def isolates_a_row(cohort: Cohort, scales: Scales, given: Products) -> bool:
    """Whether cross-products of a model's columns give one row whole, as with a knot that one patient lies beyond."""
    design, picked = given.design, given.picked(cohort)
    scales = scales or _own_scales(design.formula, cohort)
    cohort = cohort if picked is None else cohort.take(picked)

    def fitted_columns(rows: Cohort) -> Array:
        return design.matrix(rows, scales)

    blocks = map(fitted_columns, cohort.blocks(FEW_ROWS))
    products = sum((columns.T @ columns for columns in blocks), np.zeros((design.width,) * 2))
    lengths = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    spanned = values > 1e-11
    whitening = vectors[:, spanned] / np.sqrt(values[spanned]) / lengths[:, None]
    leverages = (np.square(fitted_columns(rows) @ whitening).sum(axis=1) for rows in cohort.blocks(FEW_ROWS))
    return any((leverage > _ALONE_LEVERAGE).any() for leverage in leverages)
