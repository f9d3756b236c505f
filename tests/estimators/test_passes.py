"""Large sites: blocks of rows, their order by arm and their threads change no result."""

import threading

import numpy as np
import pytest

from coordinator.transports import memory
from estimators.core import passes, products
from estimators.core.rows import Batch
from estimators.engine import influence
from protocol import threads
from site_agent.reader import gathering
from tests.trials import exact, run, trial

OPTIONS = {"methods": ["crude", "adjusted", "borrowed"], "estimators": ["dr", "ipw"], "subgroups": ["sex"]}


def make_large(patch):
    """So that sites of a few hundred rows take every path of a large one."""
    for module in (passes, gathering):
        patch.setattr(module, "BLOCK_ROWS", 100)
    patch.setattr("estimators.models.fitting.BLOCK_ROWS", 100)
    for name, value in (("FEW_ROWS", 100), ("_VALUES", 400), ("_FEWEST_ROWS", 40)):
        patch.setattr(passes, name, value)
    patch.setattr(products, "_STRETCH", 16)
    patch.setattr(products, "_WIDE", 2)
    patch.setattr(influence, "_MANY_ROWS", 10)


@pytest.mark.parametrize("options", [OPTIONS, {"methods": ["adjusted"], "own_models": True}], ids=["shared", "own"])
def test_a_site_of_many_blocks_gives_the_results_of_one(monkeypatch, options):
    data = trial(1200, arms=3, outcome="binary")
    whole = exact(data, "binary", **options)
    make_large(monkeypatch)
    found = exact(data, "binary", **options)
    np.testing.assert_allclose(found.estimates[["estimate", "se"]], whole.estimates[["estimate", "se"]], rtol=1e-8)
    np.testing.assert_allclose(found.tests.statistic, whole.tests.statistic, rtol=1e-7)


@pytest.mark.parametrize("sites_too", [False, True], ids=["blocks", "sites"])
def test_the_number_of_threads_changes_no_bit(monkeypatch, sites_too):
    data, found, seen, state = trial(1200, outcome="binary"), [], set(), Batch.state
    make_large(monkeypatch)
    monkeypatch.setattr(memory, "MANY_ROWS", 1 if sites_too else 10**9)
    monkeypatch.setattr(Batch, "state", lambda *given: (seen.add(threading.current_thread().name), state(*given))[1])
    for count in (1, 3):
        monkeypatch.setattr(threads, "allowed", lambda count=count: count)
        found.append(run(data, "binary", **OPTIONS).estimates[["estimate", "se"]].to_numpy())
        assert (len(seen) > 1) == (count > 1)
    assert found[0].tobytes() == found[1].tobytes()


@pytest.mark.parametrize("shape", [(10, 1, 3), (5000, 1, 3), (5000, 3, 3), (9001, 30, 20), (0, 2, 2)])
def test_summed_products_are_the_matrix_product(shape):
    rows, *widths = shape
    left, right = (np.random.default_rng(width).normal(size=(width, rows)).T for width in widths)
    for one in (left, np.ascontiguousarray(left)):
        np.testing.assert_allclose(products.summed(one, right), left.T @ right, atol=1e-9)


@pytest.mark.parametrize("shape", [(10, 2, 3, 4), (10, 7, 3, 2), (5000, 9, 6, 8), (5000, 4, 9, 8)])
def test_summed_triples_are_the_same_whichever_factor_is_widest(shape):
    rows, *widths = shape
    factors = [np.random.default_rng(width).normal(size=(rows, width)) for width in widths]
    expected = np.einsum("na,nb,nc->abc", *factors).reshape(-1, widths[2])
    np.testing.assert_allclose(products.summed_triples(*factors), expected, atol=1e-9)
