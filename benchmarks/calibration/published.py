"""The two published simulations, set beside what their papers report."""

import numpy as np
import pandas as pd

from benchmarks.calibration.runs import Runs
from benchmarks.calibration.summaries import cells, scored

# Robertson, Steingrimsson, Joyce, Stuart and Dahabreh (2021), from 1,000 runs. Centers 1 to 10.
_THEIR_RUNS = 1000
_OLS_BIAS = (22.6, -5.1, 8.8, -1.9, 13.0, -13.6, -9.8, -17.6, -8.1, 8.0)
_MSE = {
    "crude": (218.0, 127.6, 97.6, 199.9, 162.6, 116.0, 140.4, 121.2, 327.3, 60.7),
    "adjusted": (117.0, 64.2, 53.0, 105.1, 89.0, 61.4, 75.2, 60.0, 156.0, 32.2),
    "borrowed": (36.0, 22.5, 19.1, 31.4, 27.1, 21.3, 24.1, 20.9, 40.9, 13.1),
}
_SE = {
    "adjusted": (10.80, 8.22, 7.07, 9.97, 9.20, 7.91, 8.49, 7.85, 12.41, 5.74),
    "borrowed": (5.97, 4.66, 4.21, 5.42, 5.14, 4.63, 4.81, 4.60, 6.59, 3.67),
}


def ten_centers(runs: Runs) -> pd.DataFrame:
    """`mse_z` is the gap to the paper in Monte Carlo standard errors, of their runs and ours together."""
    found = cells(scored(runs)).query("measure == 'difference'")
    tables = []
    for method, theirs in _MSE.items():
        own = found[found.method == method].set_index("population").reindex(_true_effects(runs).index)
        table = own[["runs", "coverage", "se", "mse"]].assign(paper_se=_SE.get(method, np.nan), paper_mse=theirs)
        table["se_gap"] = table.se / table.paper_se - 1
        table["mse_z"] = (table.mse - table.paper_mse) / (own.mse_error * np.sqrt(1 + own.runs / _THEIR_RUNS))
        tables.append(table[["runs", "coverage", "se", "paper_se", "se_gap", "mse", "paper_mse", "mse_z"]])
    return pd.concat(tables, keys=list(_MSE), names=["method"]).reset_index()


def pooled_bias(runs: Runs) -> pd.DataFrame:
    """How far the one least-squares effect of the ten centers is from each center's own."""
    pooled = runs.estimates.query("method == 'ols'").estimate.mean()
    return pd.DataFrame({"bias_of_ols": pooled - _true_effects(runs), "paper": _OLS_BIAS}).reset_index()


def _true_effects(runs: Runs) -> pd.Series:
    return runs.truth.query("measure == 'difference'").groupby("population").truth.first()


def three_trials(runs: Runs) -> pd.DataFrame:
    """The difference in the target under right and wrong models, from all trials and from the complete ones."""
    found = cells(scored(runs)).query("measure == 'difference' and method != 'group'")
    found = found.assign(bias_error=found.sd / np.sqrt(found.runs))
    return found[["analysis", "method", "estimator", "runs", "bias", "bias_error", "sd", "se", "coverage"]]
