"""The rules on a traceable sum that can be applied only once it is computed, to the evidence that comes with it."""

import numpy as np

from estimators.core.cohort import Array
from estimators.core.evidence import Evidence
from estimators.core.statistic import Sum
from estimators.study.crowds import small_lines
from site_agent.disclosure.counts import Counter
from site_agent.disclosure.policy import Policy


def thin_lines(one: Sum, numbers: Array, evidence: Evidence, policy: Policy, counter: Counter) -> tuple[Array, str]:
    """Which of a sum's lines rest on too few rows, or whether the whole of it does; and the rule."""
    share, lines = policy.max_row_share, max(one.lines, 1)
    # Whatever a term is declared to be, a total that is nearly all one row gives that row.
    term_share = 1 - (1 - share) / 5
    if not all(x <= share for x in evidence.weights) or not all(x <= term_share for x in evidence.terms):
        return np.ones(lines, dtype=bool), "max_row_share"
    thin = np.array([any(0 < count < policy.min_cell - 1e-9 for count in evidence.counts)] * lines)
    if one.lines:
        thin |= small_lines(numbers.reshape(lines, -1)[:, 0], policy.min_cell, one.ordered)
    if evidence.groups is not None:
        groups = counter.small_groups(evidence.table, evidence.groups, lines, one.ordered)
        thin |= groups if one.lines else groups.any()
    if evidence.line_weights is not None:
        thin |= ~(evidence.line_weights <= share)
    return thin, "min_cell"
