"""Fit a stratified Cox model with lifelines to the columns in an .npz file, and print the cost and result as JSON.

It runs in an interpreter of its own, because lifelines needs an older pandas than fedcausal is measured with.
"""

import json
import sys
import time

import lifelines
import numpy as np
import pandas as pd


def main() -> None:
    rows = pd.DataFrame(dict(np.load(sys.argv[1])))
    wall, cpu = time.perf_counter(), time.process_time()
    fit = lifelines.CoxPHFitter().fit(rows, "days", "status", strata=["site"])
    used = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    print(json.dumps(used | {"arm": [fit.params_["A"], fit.standard_errors_["A"]], "version": lifelines.__version__}))


if __name__ == "__main__":
    main()
