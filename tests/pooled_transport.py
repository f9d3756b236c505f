"""Transport and its sensitivity analysis on one pooled table, sharing no code with the product.

Every parameter and mean is the root of one stack of estimating equations, whose slopes are taken numerically.
"""

import numpy as np
import pandas as pd


class Stack:
    """Blocks of estimating equations, each solved given the earlier ones."""

    def __init__(self):
        self.values, self.equations = {}, {}

    def solve(self, name, start, equation):
        """`equation(values)` gives one row of terms per patient. Returns a getter of the block's parameters."""
        self.values[name], self.equations[name] = np.array(start, dtype=float), equation
        for _ in range(100):
            step = np.linalg.solve(self._slopes(name, name), equation(self.values).sum(axis=0))
            self.values[name] = self.values[name] - step / max(1, np.abs(step).max() if len(step) > 1 else 1)
            if np.abs(step).max() < 1e-11:
                return lambda values: values[name]
        raise AssertionError(f"{name} did not converge")

    def regress(self, name, x, y, weight, link):
        start = np.zeros(x.shape[1])
        beta = self.solve(name, start, lambda values: x * (weight * (y - link(x @ values[name])))[:, None])
        return lambda values: link(x @ beta(values))

    def average(self, name, top, bottom):
        mean = self.solve(name, [0], lambda values: (top(values) - bottom(values) * values[name])[:, None])
        return lambda values: mean(values)[0]

    def _slopes(self, of, by):
        moved = self.values[by] + 1e-30j * np.eye(len(self.values[by]))
        return np.array([self.equations[of]({**self.values, by: row}).sum(axis=0).imag * 1e30 for row in moved]).T

    def influence(self, means):
        """The values of functions of the parameters, and each patient's influence on them."""
        names = list(self.values)
        bread = np.block([[self._slopes(of, by) for by in names] for of in names])
        rows = np.hstack([self.equations[name](self.values) for name in names])
        slopes = [
            [mean({**self.values, by: self.values[by] + 1e-30j * unit}).imag * 1e30 for mean in means]
            for by in names
            for unit in np.eye(len(self.values[by]))
        ]
        return np.array([mean(self.values) for mean in means]), -rows @ np.linalg.solve(bread.T, np.array(slopes))


def logistic(x):
    return 1 / (1 + np.exp(-x))


LINKS = {"continuous": lambda x: x, "binary": logistic, "count": np.exp}


def design(table, covariates):
    columns = pd.get_dummies(table[list(covariates)], drop_first=True).astype(float).fillna(0)
    return np.column_stack([np.ones(len(table)), (columns - columns.mean()) / columns.std()])


def group_means(table, sites, covariates, outcome, arm, *, eta=0.0, q=None, within=None, selection=False):
    """{(estimator, population): (mean, influence)} of one arm of a two-arm group.

    `table` has the columns site, arm, y and optionally weight. The target is the site named "target".
    """
    x, y = design(table, covariates), table["y"].fillna(0).to_numpy(float)
    trial = table["site"].isin(sites).to_numpy(float)
    given = trial * (table["arm"] == arm).to_numpy(float)
    v = (table["site"] == "target").to_numpy(float) * (table["weight"].fillna(1).to_numpy() if "weight" in table else 1)
    keep = np.ones(len(table)) if within is None else np.asarray(within, dtype=float)
    tilt = np.exp(eta * (y if q is None else q(y)) * trial)
    stack = Stack()
    e = stack.regress("e", x, given, trial, logistic)
    p = stack.regress("p", x, trial, trial + v, logistic)
    g = stack.regress("g", x, y, given, LINKS[outcome])
    if outcome == "binary":
        c = lambda t: np.exp(eta) * g(t) + 1 - g(t)  # noqa: E731
        b = lambda t: np.exp(eta) * g(t) / c(t)  # noqa: E731
    else:
        c = stack.regress("c", x, tilt, given, np.exp)
        b = stack.regress("b", x, y, given * tilt, LINKS[outcome])
    if selection:

        def odds(t):
            return np.exp(x @ t["m"]) * tilt

        stack.solve("m", np.zeros(x.shape[1]), lambda t: x * (trial + v - given * (1 + odds(t)) / e(t))[:, None])
    else:

        def odds(t):
            return (1 - p(t)) / p(t) * tilt / c(t)

    def o(t):
        return given * odds(t) / e(t)

    def ratio(name, top, bottom):
        return stack.average(name, lambda t: keep * top(t), lambda t: keep * bottom(t))

    means = {}
    for population, own in (("target", 0 * trial), ("all", trial)):

        def size(t, own=own):
            return v + own

        def total(t, own=own):
            return o(t) + own * given / e(t)

        def residual(t, own=own):
            return o(t) * (y - b(t)) + own * given * (y - g(t)) / e(t)

        model = ratio(f"model {population}", lambda t, own=own: v * b(t) + own * g(t), size)
        plain = ratio(f"plain {population}", residual, size)
        normed = ratio(f"normed {population}", residual, total)
        means["g", population] = model
        means["ipw", population] = ratio(f"ipw {population}", lambda t, total=total: total(t) * y, size)
        means["ipw_norm", population] = ratio(f"ipw_norm {population}", lambda t, total=total: total(t) * y, total)
        means["dr", population] = lambda t, model=model, plain=plain: model(t) + plain(t)
        means["dr_norm", population] = lambda t, model=model, normed=normed: model(t) + normed(t)
    values, influence = stack.influence(list(means.values()))
    return {key: (values[place], influence[:, place]) for place, key in enumerate(means)}


def covariance(table, influence):
    """Of the columns of `influence`. Rows with a `psu` are a stratified cluster sample."""
    influence = np.asarray(influence).reshape(len(table), -1)
    surveyed = table["psu"].notna().to_numpy() if "psu" in table else np.zeros(len(table), dtype=bool)
    total = influence[~surveyed].T @ influence[~surveyed]
    if surveyed.any():
        keys = [table[name].to_numpy()[surveyed] for name in ("stratum", "psu")]
        for _, clusters in pd.DataFrame(influence[surveyed]).groupby(keys).sum().groupby(level=0):
            gaps = (clusters - clusters.mean()).to_numpy()
            total += len(gaps) / (len(gaps) - 1) * gaps.T @ gaps
    return total
