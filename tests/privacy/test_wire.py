"""What someone who keeps every message of a study has in hand."""

from itertools import combinations

import numpy as np
import pytest

from estimators.models.scales import Moments
from estimators.study.catalogue import Catalogue
from estimators.study.probe import Probe
from protocol import messages
from protocol.secure_sum import ring
from protocol.secure_sum.masks import Masker, unmask
from tests.privacy.tapped import Tapped
from tests.trials import plan, trial

OPTIONS = {"methods": ["adjusted", "borrowed"], "estimators": ["dr"]}


def captured(rows, sites=3, **options):
    data = trial(rows, sites)
    federation = Tapped(plan(data, **OPTIONS | options), data)
    assert not federation.run().failures
    return data, federation


@pytest.fixture(scope="module")
def study():
    return captured(300)


def shares_of(federation):
    """(site, step, sum, share) of everything that left."""
    catalogues = {}
    for site, request, reply in federation.traffic:
        request = messages.parse_request(request)
        roster = messages.unpack_roster(request.roster)
        if roster not in catalogues:
            catalogue = Catalogue(federation.study, roster)
            catalogues[roster] = {**catalogue.statistics, Probe.step: Probe(catalogue)}
        for share in messages.parse_reply(reply).shares:
            step = request.asks[share.ask].step
            [one] = [one for one in catalogues[roster][step].sums if one.label == share.label]
            yield site, step, one, share.ring


def decoded(share, words):
    return ring.decode(ring.from_bytes(share, words).astype(np.int64))


def cells_in(federation, data):
    """The values of rows that stand in the traffic: as text, as doubles, or in any share or total of shares."""
    values = data[["x", "z", "y"]].to_numpy().ravel()
    raw = b"".join(request + reply for _, request, reply in federation.traffic)
    found, together = [], {}
    for _, step, one, share in shares_of(federation):
        found.append(decoded(share, one.words))
        together.setdefault((step, one), []).append(share)
    for (_, one), shares in together.items():
        count = len(one.sites)
        found += [unmask(shares[start : start + count], one.words) for start in range(0, len(shares), count)]
    numbers = np.concatenate(found)
    return [
        value
        for value in values
        if value.tobytes() in raw or repr(float(value))[:12].encode() in raw or (abs(numbers - value) < 1e-12).any()
    ]


def test_the_traffic_holds_no_value_of_any_row(study, monkeypatch):
    assert cells_in(study[1], study[0]) == []
    compute = Moments.compute

    def leaky(self, local, numbers):
        sums = compute(self, local, numbers)
        sums["0"].values[0][1] = local.cohort.covariates["x"][0] * (local.site == "s0")
        return sums

    monkeypatch.setattr(Moments, "compute", leaky)
    data, federation = captured(300)
    assert cells_in(federation, data) == [data.x[data.site == "s0"].iloc[0]]


def test_no_array_grows_with_the_rows(study):
    def lengths(federation):
        asks = (ask for _, request, _ in federation.traffic for ask in messages.parse_request(request).asks)
        shares = {(site, step, one.label, len(share)) for site, step, one, share in shares_of(federation)}
        return shares, {(ask.step, len(ask.numbers)) for ask in asks}

    # From this size on, the budget covers everything.
    assert lengths(captured(9000)[1]) == lengths(captured(3000)[1]) != lengths(study[1])


def test_the_text_of_an_error_stays_in_the_sites_log(monkeypatch):
    def failing(self, local, numbers):
        raise ValueError("could not convert 'Jane Roe, born 1961' to a number")

    monkeypatch.setattr(Moments, "compute", failing)
    data = trial(300)
    federation = Tapped(plan(data, **OPTIONS), data)
    record = federation.run()
    assert {one.rule for one in record.refusals} == {"failed"} and "main" in record.failures
    assert "Jane Roe" in str(federation.logs["s0"].entries())
    assert "Jane Roe" not in str(record) and not any(b"Jane Roe" in reply for _, _, reply in federation.traffic)


def test_a_masked_share_says_nothing_where_a_lone_share_says_all(study):
    data, federation = study
    shares = {(site, step, one.label): (one, share) for site, step, one, share in shares_of(federation)}
    one, _ = shares["s0", "scales", "0"]
    parts = [shares[site, "scales", "0"][1] for site in one.sites]
    np.testing.assert_allclose(unmask(parts, one.words)[:2], [len(data), data.y.sum()], rtol=1e-13)
    for size in (1, 2):
        for some in combinations(parts, size):
            partial = ring.decode(sum(ring.from_bytes(part, one.words).astype(np.int64) for part in some))
            assert (abs(partial) > 1e20).all()
    one, share = shares["s0", "rows", "used/s0"]
    assert decoded(share, one.words)[0] == (data.site == "s0").sum()


def blocks(shares):
    return [share[start : start + 16] for share in shares for start in range(0, len(share) - 15, 16)]


def masks_repeat(federation):
    """The probe and the fits are asked for again with few changes. Equal masks would then give equal bytes."""
    pieces = blocks([share for site, _, one, share in shares_of(federation) if site == "s0" and len(one.sites) > 1])
    return len(set(pieces)) < len(pieces)


def test_two_requests_never_share_a_mask(monkeypatch):
    # Two rounds then ask for this model's step and nothing else.
    slow = {"membership_model": "x + I(x**2)", "allocation": [0.5, 0.5]}
    assert not masks_repeat(captured(300, **slow)[1])
    mask = Masker.mask
    monkeypatch.setattr(Masker, "mask", lambda self, values, sites, _, *rest: mask(self, values, sites, b"", *rest))
    assert masks_repeat(captured(300, **slow)[1])


def test_many_sites_with_a_sparse_mask_graph_give_the_exact_total():
    data = trial(rows=1500, sites=24)
    federation = Tapped(plan(data, methods=["crude"]), data)
    assert not federation.run().failures
    shares = [share for _, step, _, share in shares_of(federation) if step == "scales"]
    np.testing.assert_allclose(unmask(shares, 4)[:3], [len(data), data.y.sum(), data.y @ data.y], rtol=1e-13)


@pytest.mark.parametrize(("sites", "traceable"), [(2, True), (3, False)])
def test_a_sum_over_two_sites_is_attributable_and_the_results_say_so(sites, traceable):
    data = trial(300, sites)
    grouped = {"populations": {"region": sorted(set(data.site))}}
    record = Tapped(plan(data, study=grouped, methods=["adjusted"]), data).run()
    assert {one.attributable for one in record.releases if "cross-products" in one.what} == {traceable}
    assert any("only two contributors" in note.text for note in record.notes) == traceable
