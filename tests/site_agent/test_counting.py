"""The short cuts in counting a site's rows give what counting them plainly does."""

from collections import Counter as Tally
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from estimators.core.cohort import Cohort
from estimators.core.outcome import Counted
from estimators.study.catalogue import Catalogue
from estimators.study.isolation import _uncommon
from protocol.plan.study import parse_study
from protocol.roster import Roster
from site_agent.disclosure.counts import Counter
from site_agent.disclosure.gate import Gate
from site_agent.disclosure.policy import Policy

STUDY = parse_study(
    {
        "treatment": {"column": "arm", "levels": ["0", "1"]},
        "outcome": {"column": "y", "type": "count"},
        "covariates": {"stage": ["I", "II", "III"]},
        "sites": {site: {} for site in "abc"},
        "analyses": {"main": {"kind": "center", "methods": ["crude"]}},
    }
)


def cohort_of(stage, seed=0):
    rng, rows = np.random.default_rng(seed), len(stage)
    arm = np.arange(rows, dtype=np.int8) % 2
    return Cohort("a", rows, {"stage": stage.astype(np.int8)}, arm, rng.poisson(2, rows).astype(float))


def test_a_value_is_common_only_if_most_known_rows_have_it_in_whatever_order():
    for values in (np.array(one) for rows in range(7) for one in product([0.0, 1.0, 2.0, np.nan], repeat=rows)):
        known = ~np.isnan(values)
        common = [value for value, count in Tally(values[known].tolist()).items() if 2 * count > known.sum()]
        found = _uncommon([lambda _, values=values: values], Cohort("a", len(values)))
        assert found.tolist() == [not np.isnan(one) and one not in common for one in values]


@pytest.mark.parametrize("seed", range(20))
def test_a_table_is_small_if_one_of_its_counted_cells_is(seed):
    rng = np.random.default_rng(seed)
    cohort, outcome = cohort_of(rng.integers(3, size=5 * seed), seed), Counted("y")
    counter, some = Counter(STUDY, [outcome], cohort, 5), rng.random(cohort.size) < 0.5
    for names, rows in product([(), ("arm",), ("arm", "stage"), ("y", "stage")], [None, some]):
        picked = (row for row in range(cohort.size) if rows is None or rows[row])
        cells = Tally(tuple(counter.codes[name][row] for name in names) for row in picked)
        small = any(count < 5 for cell, count in cells.items() if -1 not in cell)
        assert counter._small_cell(frozenset(names), rows) == small


def test_a_gate_counts_again_when_the_roster_merges_a_level():
    cohort, policy = cohort_of(np.repeat([0, 1, 2], [100, 100, 2])), Policy()
    first = Gate(Catalogue(STUDY, Roster()), cohort, policy)
    assert "baseline/stage" in first.statement.withheld
    other = Roster(withheld=frozenset({("b", "between")}))
    same = Gate(Catalogue(STUDY, other), cohort, policy, first)
    assert same.statement == Gate(same.catalogue, cohort, policy).statement
    merged = Gate(Catalogue(STUDY, replace(other, merged=(("stage", 2, 1),))), cohort, policy, same)
    assert "baseline/stage" not in merged.statement.withheld
    assert merged.cohort.covariates["stage"].max() == 1
