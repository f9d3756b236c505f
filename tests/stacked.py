"""A pooled stacked sandwich that shares no code with the engine: statsmodels fits and complex-step derivatives."""

import numpy as np
import statsmodels.api as sm

FAMILIES = {"continuous": sm.families.Gaussian, "binary": sm.families.Binomial, "count": sm.families.Poisson}
MEANS = {"continuous": lambda eta: eta, "binary": lambda eta: 1 / (1 + np.exp(-eta)), "count": np.exp}


class Stack:
    """Add models, each of which returns its prediction as a function of all coefficients; then `solve`."""

    def __init__(self):
        self.theta, self.scores = np.empty(0), []

    def _place(self, coefficients):
        start, self.theta = len(self.theta), np.concatenate([self.theta, np.ravel(coefficients)])
        return slice(start, len(self.theta))

    def regression(self, y, columns, rows, outcome):
        fit = sm.GLM(y[rows], columns[rows], FAMILIES[outcome]()).fit(tol=1e-13)
        place = self._place(fit.params)

        def mean(theta, at=columns):
            return MEANS[outcome](at @ theta[place])

        self.scores.append(lambda theta: (rows * (y - mean(theta)))[:, None] * columns)
        return mean

    def classifier(self, classes, columns, rows):
        fit = sm.MNLogit(classes[rows], columns[rows]).fit(disp=False, tol=1e-12)
        place, observed = self._place(fit.params.T), np.eye(classes.max() + 1)[classes]

        def probabilities(theta, at=columns):
            odds = np.column_stack([np.ones(len(at)), np.exp(at @ theta[place].reshape(-1, at.shape[1]).T)])
            return odds / odds.sum(1, keepdims=True)

        def score(theta):
            residuals = rows[:, None] * (observed - probabilities(theta))[:, 1:]
            return (residuals[:, :, None] * columns[:, None]).reshape(len(columns), -1)

        self.scores.append(score)
        return probabilities

    def solve(self, terms, combine):
        """`terms(theta)` is (n, H), and `combine` maps its totals to the estimates. Gives them and their covariance."""
        rows = terms(self.theta)
        totals = rows.sum(0)
        influence = rows
        if self.scores:

            def scores(theta):
                return np.hstack([score(theta) for score in self.scores])

            information = -jacobian(lambda theta: scores(theta).sum(0), self.theta)
            slopes = jacobian(lambda theta: terms(theta).sum(0), self.theta)
            influence = rows + scores(self.theta) @ np.linalg.solve(information, slopes.T)
        influence = influence @ jacobian(combine, totals).T
        return combine(totals), influence.T @ influence


def jacobian(function, at):
    return np.column_stack([np.imag(function(at + 1e-30j * step)) / 1e-30 for step in np.eye(len(at))])
