"""The partial likelihood's sums, against Efron's terms written out one by one."""

import numpy as np
import pytest

from estimators.analyses.cox.risk_sets import PartialLikelihood, RiskSets


def written_out(time, event, columns, coefficients, weights):
    risk, width = np.exp(coefficients @ columns), len(columns)
    loss, score, information, residuals = 0.0, np.zeros(width), np.zeros((width, width)), np.zeros(columns.shape)
    weights = iter(weights)
    for moment in np.unique(time[event])[::-1]:
        dying = event & (time == moment)
        for k, row in enumerate(np.flatnonzero(dying)):
            shares = risk * (time >= moment) * (1 - dying * k / dying.sum())
            apart, weight = columns - (columns @ shares / shares.sum())[:, None], next(weights)
            loss += np.log(shares.sum() / risk[row])
            score += weight * apart[:, row]
            information += weight * (apart * shares) @ apart.T / shares.sum()
            residuals += apart * (dying / dying.sum() - shares / shares.sum())
    return loss, score, information, residuals


@pytest.mark.parametrize(
    ("rows", "times", "share"),
    [(60, 5, 0.6), (60, 10**9, 0.6), (30, 1, 1), (30, 8, 1), (9, 3, 0), (1, 2, 1), (0, 2, 1)],
)
def test_totals_by_time_give_the_sums_over_terms(rows, times, share):
    rng = np.random.default_rng(rows + times)
    time, event = rng.integers(times, size=rows).astype(float), rng.random(rows) < share
    sets, columns, coefficients = RiskSets(time, event), rng.normal(size=(3, rows)), rng.normal(size=3)
    weights, state = rng.uniform(0.5, 2, event.sum()), PartialLikelihood(sets, columns, coefficients)
    expected = written_out(time[sets.order], event[sets.order], columns, coefficients, weights)
    found = state.loss, state.score(weights), state.information(weights), state.residuals()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
    np.testing.assert_allclose(state.information(weights, 1), expected[2][:1], atol=1e-11)
