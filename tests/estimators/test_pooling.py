"""Meta-analysis against metafor, and at its edges."""

import json
from pathlib import Path

import numpy as np
import pytest

from estimators.inference.pooling import Effects
from protocol.errors import AnalysisError

METAFOR = json.loads((Path(__file__).parents[1] / "reference/metafor.json").read_text())
MODELS = {"EE": "equal", "DL": "dl", "PM": "pm", "REML": "reml"}
FITS = [(data, fit) for data in METAFOR if data != "source" for fit in METAFOR[data]["fits"]]


@pytest.mark.parametrize(("data", "key"), FITS)
def test_every_number_matches_metafor(data, key):
    case, (shape, model, test) = METAFOR[data], key.split("/")
    effects = Effects(case["estimates"], case["variances"], case["moderator"] if shape == "metareg" else None)
    fit = effects.pool(MODELS[model], knapp_hartung=test == "knha")
    found = {
        "beta": fit.coefficients,
        "se": fit.se,
        "pval": fit.p,
        "ci_lb": fit.lower,
        "ci_ub": fit.upper,
        "tau2": fit.tau2,
        "tau2_ci": effects.tau2_interval(0.95),
        "Q": fit.q,
        "Q_p": fit.q_p,
        "QM": fit.wald,
        "QM_p": fit.wald_p,
        "I2": fit.i2,
        "prediction_interval": fit.prediction,
    }
    for name, expected in case["fits"][key].items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("model", MODELS.values())
def test_one_site_reproduces_that_site(model):
    fit = Effects([0.4], [0.09]).pool(model, knapp_hartung=True)
    assert (fit.coefficients[0], fit.se[0], fit.tau2) == pytest.approx((0.4, 0.3, 0))
    assert fit.i2 is fit.q_p is fit.knapp_hartung is None


@pytest.mark.parametrize("model", MODELS.values())
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(model, unit):
    y, v = np.array(METAFOR["bcg"]["estimates"]), np.array(METAFOR["bcg"]["variances"])
    assert Effects(y * unit, v * unit**2).tau2(model) / unit**2 == pytest.approx(Effects(y, v).tau2(model), rel=1e-9)


def test_identical_estimates_keep_their_uncertainty():
    effects = Effects([0.2] * 4, [0.04] * 4)
    fit = effects.pool("reml", knapp_hartung=True)
    assert (fit.se[0], fit.tau2, fit.i2) == pytest.approx((0.1, 0, 0))
    assert effects.tau2_interval(0.95) == (0, 0)


def test_reml_finds_the_highest_peak():
    random = np.random.default_rng(0)
    grid = np.r_[0, np.geomspace(1e-6, 1e4, 4000)]
    for _ in range(60):
        v = np.exp(random.normal(0, 3, size=random.integers(2, 8)))
        y = random.standard_t(2, size=len(v)) * np.sqrt(v)
        w = 1 / (v + np.r_[Effects(y, v).tau2("reml"), grid][:, None])
        residuals = y - (w @ y / w.sum(axis=1))[:, None]
        deviance = (w * residuals**2 - np.log(w)).sum(axis=1) + np.log(w.sum(axis=1))
        assert deviance[0] <= deviance.min() + 1e-9


def test_a_constant_moderator_is_an_error():
    with pytest.raises(AnalysisError, match="cannot be told apart"):
        Effects([1, 2, 3], [1, 1, 1], [5, 5, 5])


def test_a_zero_variance_is_an_error():
    with pytest.raises(AnalysisError, match="positive standard error"):
        Effects([1, 2], [1, 0])
