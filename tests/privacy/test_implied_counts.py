"""Small counts and single rows that no sum states, but that sums would imply."""

import numpy as np
import pytest

from coordinator.channel import Channel
from coordinator.screening import screen
from protocol import messages
from tests.privacy.tapped import Tapped, changed
from tests.trials import plan, trial

BASE = trial(rows=900)
HERE = BASE.site == "s0"
PLACE = BASE.groupby(["site", "arm"]).cumcount()  # a row's place in its arm at its site
LEVELS = ["0", "1"]


def screened(data, policy=None, outcome="continuous", **options):
    federation = Tapped(plan(data, outcome, **{"methods": ["adjusted"]} | options), data, policy)
    return screen(federation.study, Channel(federation.study, federation, None))


def refusals(data, **options):
    return {(one.site, one.rule, *one.variables) for one in screened(data, **options).refusals}


def hidden(data, **options):
    found = screened(data, methods=["crude"], conventional=False, **options)
    assert not found.refusals
    return {(site, label) for site, _, label in found.catalogue.roster.hidden}


@pytest.mark.parametrize(("count", "refused"), [(0, False), (3, True), (4, True), (5, False)])
@pytest.mark.parametrize("rare", [0, 1], ids=["non-events", "events"])
def test_few_events_are_refused_and_so_are_few_non_events(rare, count, refused):
    data = BASE.assign(y=np.where(HERE, np.where(count > PLACE, rare, 1 - rare), PLACE % 2))
    found = refusals(data, outcome="binary", methods=["crude"], conventional=False)
    assert found == ({("s0", "min_cell", "arm", "y")} if refused else set())


@pytest.mark.parametrize(("both", "refused"), [(3, True), (5, False)])
@pytest.mark.parametrize("declared", [LEVELS, "continuous"])
def test_a_two_way_cell_counts_only_where_cross_products_are_traceable(declared, both, refused):
    data = BASE.assign(a=(PLACE < 40).astype(int), b=(np.where(HERE, 40 - both, 20) <= PLACE).astype(int))
    options = {"covariates": {"x": "continuous", "a": declared, "b": declared}}
    assert refusals(data, **options) == set()
    leaving_one_out = refusals(data, methods=["transported"], **options)
    assert leaving_one_out == ({("s0", "min_cell", "a", "arm", "b")} if refused else set())


@pytest.mark.parametrize("declared", [LEVELS, "continuous"])
def test_an_iterated_model_on_levels_alone_needs_its_full_table(declared):
    cell = np.where(HERE & (PLACE % 8 == 7) & (PLACE > 24), 0, PLACE % 8)  # three rows of each arm have a = b = c = 1
    data = BASE.assign(a=cell % 2, b=cell // 2 % 2, c=cell // 4)
    levels = dict.fromkeys("abc", declared)
    assert refusals(data, covariates=levels) == {("s0", "min_cell", "a", "arm", "b", "c")}
    assert refusals(data, covariates=levels, estimators=["g"]) == set()  # a linear model is not iterated
    assert refusals(data, covariates=levels | {"x": "continuous"}) == set()
    assert refusals(data, covariates=levels, study={"populations": {"region": ["s0", "s1", "s2"]}}) == set()


@pytest.mark.parametrize("column", ["z", "y"])
@pytest.mark.parametrize(
    ("in_first_arm", "in_second_arm", "refused"), [(1, 2, True), (1, 100, True), (0, 100, False), (5, 5, False)]
)
def test_a_number_that_is_the_same_in_all_but_a_few_rows_is_refused(column, in_first_arm, in_second_arm, refused):
    same = HERE & (np.where(BASE.arm == 0, in_first_arm, in_second_arm) <= PLACE)
    found = refusals(BASE.assign(**{column: BASE[column].mask(same, 3.0)}))
    assert [(site, rule, column in names) for site, rule, *names in found] == [("s0", "min_cell", True)] * refused


def test_a_small_subgroup_is_withheld_with_a_complement():
    stage = np.where(HERE & (PLACE % 3 == 2) & (PLACE > 6), 0, PLACE % 3)
    options = {"covariates": {"stage": ["0", "1", "2"]}, "subgroups": ["stage"]}
    assert hidden(BASE.assign(stage=PLACE % 3), **options) == set()
    assert hidden(BASE.assign(stage=stage), **options) == {("s0", "stage=2"), ("s0", "stage=1")}


@pytest.mark.parametrize(("both", "withheld"), [(2, True), (5, False)])
def test_two_subgroups_that_share_few_rows_are_not_both_shown(both, withheld):
    data = BASE.assign(a=(PLACE < 40).astype(int), b=PLACE.between(np.where(HERE, 40 - both, 20), 99).astype(int))
    found = hidden(data, covariates={"a": LEVELS, "b": LEVELS}, subgroups=["a", "b"], subgroup_by="each")
    # With b = 0 shown, the whole would give b = 1, so each subgroup goes with its complement.
    assert ({("s0", "a=0"), ("s0", "a=1")} <= found or {("s0", "b=0"), ("s0", "b=1")} <= found) == withheld
    assert bool(found) == withheld


def test_too_many_coefficients_for_the_rows_are_refused():
    data = BASE[~HERE | (PLACE < 14)].assign(sex=np.where(PLACE % 2, "M", "F")[~HERE | (PLACE < 14)])
    assert refusals(data) == set()
    assert refusals(data, outcome_model="x * z + sex") == {("s0", "max_parameter_share")}


def test_a_term_that_singles_out_a_row_is_refused_where_it_is_traceable():
    formula = {"outcome_model": "x + I(exp(40 * x))", "estimators": ["g"], "own_models": False}
    assert {rule for _, rule, *_ in refusals(BASE, methods=["transported"], **formula)} == {"isolating_term"}
    assert refusals(BASE, methods=["transported"], outcome_model="x + I(exp(x)) + spline(z, df=4)") == set()


def test_scales_that_put_the_knots_past_all_rows_but_one_are_refused():
    whole = plan(BASE, methods=["transported"], estimators=["g"], outcome_model="spline(z, df=4)", conventional=False)
    for moved, rules in [(False, []), (True, ["isolating_term"])]:
        federation = Tapped(whole, BASE)
        request = federation.honest_until(federation.model("outcome model for arm 0 without s1").fitter.scores.step)
        scales = messages.unpack_numbers(request.scales).reshape(-1, 2).copy()
        if moved:
            second, first = np.sort(BASE.z[HERE & (BASE.arm == 0)])[-2:]
            scales[federation.catalogue.moments.names.index("z")] = (first + second) / 2, (first - second) / 10
        assert federation.rules("s0", changed(request, scales=messages.pack_numbers(scales))) == rules
