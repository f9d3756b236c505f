"""Tests of interaction, and simultaneous bands, over subgroups."""

import pytest
from scipy.stats import norm

from tests import target_trials
from tests.trials import pick, run, trial


def test_the_interaction_of_two_crude_subgroups_is_the_usual_z_test():
    options = {"subgroups": ["sex", "x"], "cuts": {"x": [-0.5, 0.5]}, "subgroup_by": "each"}
    results = run(trial(1800), methods=["crude"], conventional=False, **options)
    effects = pick(results.estimates, population="s1", measure="difference").set_index("subgroup")
    women, men = effects.loc["sex=F"], effects.loc["sex=M"]
    tests = pick(results.tests, test="interaction", population="s1").set_index("subgroup")
    assert tests.statistic["sex"] == pytest.approx((women.estimate - men.estimate) ** 2 / (women.se**2 + men.se**2))
    assert tests.df.to_dict() == {"sex": 1, "x": 2}


def test_transport_finds_the_modifier_and_its_bands_lie_between_pointwise_and_bonferroni():
    options = {"subgroups": ["sex", "x"], "cuts": {"x": [0.3]}, "subgroup_by": "each", "bands": True}
    results = target_trials.run(target_trials.trials(rows=1500), **options)
    p = pick(results.tests, test="interaction").set_index("subgroup").p
    assert p["x"] < 0.001 and p["sex"] > 0.05
    effects = pick(results.estimates, method="combined", measure="difference")
    critical = (effects.band_upper - effects.estimate) / effects.se
    assert len(effects) == 5 and critical.between(2.3, norm.isf(0.025 / 5)).all()
