"""Masked sums are exact, hide each site's part, and fail loudly."""

import math
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from protocol.errors import FederationError, InputError, Refused
from protocol.identity import Identity, fingerprint, framed, verify
from protocol.secure_sum import masks, ring
from protocol.secure_sum.masks import Masker, neighbours, share_bytes, unmask

PLAN, REQUEST = b"p" * 32, b"r" * 32


def identity_of(site):
    return Identity.from_private_bytes(site.encode().ljust(32, b"."))


def masker_of(site, names, plan=PLAN, identity=None, secret=b"s" * 32):
    return Masker(site, identity or identity_of(site), secret, plan, {name: identity_of(name).public for name in names})


def federation(size):
    names = [f"site{number}" for number in range(size)]
    maskers = [masker_of(name, names) for name in names]
    for masker in maskers:
        masker.learn({name: other.signed_key for name, other in zip(names, maskers, strict=True)})
    return names, maskers


def share_of(masker, values, *use):
    [share] = masker.mask([values], *use)
    return share


def test_a_signature_holds_for_one_key_purpose_and_message():
    identity = Identity.generate()
    signature = Identity.from_private_bytes(identity.private_bytes()).sign("ab", b"c")
    assert verify(identity.public, "ab", b"c", signature)
    assert not verify(identity.public, "a", b"bc", signature)
    assert not verify(identity.public, "ab", b"d", signature)
    assert not verify(Identity.generate().public, "ab", b"c", signature)
    assert not verify(b"short", "ab", b"c", signature)
    assert fingerprint(identity.public) in repr(identity)
    with pytest.raises(InputError, match="damaged"):
        Identity.from_private_bytes(b"short")


@pytest.mark.parametrize("words", [2, 4])
def test_the_ring_agrees_with_whole_number_arithmetic(words):
    rng = np.random.default_rng(1)
    values = np.r_[rng.normal(size=300) * 2.0 ** rng.integers(-32 * words - 4, 32 * words - 5, 300), 0, -1, 1]
    exact = [round(Fraction(value) * 2 ** (32 * words)) for value in values]
    limbs = ring.from_bytes(ring.to_bytes(ring.encode(values, words)), words)
    held = [int.from_bytes(column.tobytes(), "little") for column in limbs.T]
    assert held == [number % 2 ** (64 * words) for number in exact]
    assert ring.decode(limbs.astype(np.int64)).tolist() == [number / 2 ** (32 * words) for number in exact]


@pytest.mark.parametrize("words", [2, 4])
@pytest.mark.parametrize("size", [1, 2, 3, 10, 24])
def test_the_masked_total_is_the_exact_total(size, words):
    names, maskers = federation(size)
    parts = np.random.default_rng(size).normal(size=(size, 12)) * np.logspace(-1, 15, 12)
    shares = [share_of(masker, part, names, REQUEST, "x", words) for masker, part in zip(maskers, parts, strict=True)]
    assert {len(share) for share in shares} == {share_bytes(12, words)}
    exact = [math.fsum(column) for column in parts.T]
    np.testing.assert_allclose(unmask(shares, words), exact, rtol=4e-16, atol=size * 2.0 ** (-32 * words))


def test_sums_masked_together_open_apart_and_a_kept_share_leaves_its_sum_masked():
    names, maskers = federation(4)
    sums = [[1.0, -2.0], [], [0.0], [0.0], [3.5, 4.0, 5.0]]
    shares = list(zip(*(masker.mask(sums, names, REQUEST, "x", 4) for masker in maskers), strict=True))
    assert [unmask(parts, 4).tolist() for parts in shares] == [[4, -8], [], [0], [0], [14, 16, 20]]
    assert (ring.from_bytes(shares[2][0], 4) != ring.from_bytes(shares[3][0], 4)).all()
    assert maskers[0].mask([[0, 0], *sums[1:]], names, REQUEST, "x", 4)[1:] == [parts[0] for parts in shares[1:]]
    with pytest.raises(FederationError):
        unmask(shares[0][1:], 4)


def test_sums_cut_at_other_places_have_other_masks():
    names, maskers = federation(3)
    first, second = (b"".join(maskers[0].mask(sums, names, REQUEST, "x", 2)) for sums in ([[0], [0, 0]], [[0, 0], [0]]))
    assert (ring.from_bytes(first, 2) != ring.from_bytes(second, 2)).all()


def test_an_empty_vector_sums_to_an_empty_vector():
    names, maskers = federation(3)
    assert unmask([share_of(masker, [], names, REQUEST, "x", 2) for masker in maskers], 2).shape == (0,)


@pytest.mark.parametrize("value", [np.nan, np.inf, -(2.0**64), 2.0**61])
def test_a_value_that_could_wrap_the_total_is_refused(value):
    names, maskers = federation(5)
    with pytest.raises(Refused, match="overflow"):
        share_of(maskers[0], [value], names, REQUEST, "x", 2)
    assert unmask([share_of(masker, [-(2.0**59)], names, REQUEST, "x", 2) for masker in maskers], 2) == [-5 * 2.0**59]


def test_one_share_is_uniform_noise_where_a_lone_share_is_not():
    names, maskers = federation(3)

    def ones(contributors):
        share = share_of(maskers[0], np.full(2000, 7.0), contributors, REQUEST, "x", 2)
        return np.unpackbits(np.frombuffer(share, np.uint8)).mean()

    assert abs(ones(names) - 0.5) < 0.005
    assert ones(names[:1]) < 0.05


def test_a_mask_does_not_depend_on_the_stretches_in_which_it_is_added(monkeypatch):
    names, maskers = federation(4)
    values = np.arange(1000.0)
    whole = share_of(maskers[1], values, names, REQUEST, "sum", 2)
    monkeypatch.setattr(masks, "_STRETCH", 37)
    assert share_of(maskers[1], values, names, REQUEST, "sum", 2) == whole


def test_no_two_requests_labels_or_rosters_share_a_mask():
    names, maskers = federation(4)
    uses = [(names, REQUEST, "x"), (names, b"q" * 32, "x"), (names, REQUEST, "y"), (names[:3], REQUEST, "x")]
    drawn = [share_of(maskers[0], np.zeros(20), *use, 2) for use in uses]
    assert share_of(maskers[0], np.zeros(20), names[::-1], REQUEST, "x", 2) == drawn[0]
    for first, second in combinations(drawn, 2):
        assert (ring.from_bytes(first, 2) != ring.from_bytes(second, 2)).all()


def test_a_mask_does_not_depend_on_the_sums_before_it():
    names, maskers = federation(3)
    _, fresh = federation(3)
    share_of(maskers[0], np.zeros(6), names, REQUEST, "first", 2)
    assert share_of(maskers[0], [1.0], names, REQUEST, "x", 4) == share_of(fresh[0], [1.0], names, REQUEST, "x", 4)


def test_sites_in_one_process_that_share_their_agreements_give_the_same_shares():
    names, apart = federation(4)
    public, agreed = {name: identity_of(name).public for name in names}, {}
    for name, alone in zip(names, apart, strict=True):
        masker = Masker(name, identity_of(name), b"s" * 32, PLAN, public, agreed)
        masker.learn({site: other.signed_key for site, other in zip(names, apart, strict=True)})
        assert share_of(masker, [1.0], names, REQUEST, "x", 2) == share_of(alone, [1.0], names, REQUEST, "x", 2)
    assert len(agreed) == 6


def test_a_total_without_one_share_is_an_error():
    names, maskers = federation(5)
    shares = [share_of(masker, [place, -0.5], names, REQUEST, "x", 2) for place, masker in enumerate(maskers)]
    assert unmask(shares, 2).tolist() == [10, -2.5]
    with pytest.raises(FederationError):
        unmask(shares[1:], 2)


def test_a_missing_or_foreign_share_is_an_error_and_not_a_number():
    names, maskers = federation(4)
    shares = [share_of(masker, [1.0], names, REQUEST, "x", 2) for masker in maskers]
    foreign = share_of(maskers[3], [1.0], names, REQUEST, "y", 2)
    for wrong in (shares[:3], [*shares[:3], foreign], [*shares[:3], shares[3][:-1]], []):
        with pytest.raises(FederationError):
            unmask(wrong, 2)


def test_only_a_key_signed_by_the_approved_site_for_this_plan_is_used():
    names, maskers = federation(3)
    zero = bytes(32)
    for key in (
        masker_of("site1", names, identity=Identity.generate()).signed_key,
        masker_of("site1", names, plan=b"another plan").signed_key,
        maskers[2].signed_key,
        zero + identity_of("site1").sign("mask key", framed(PLAN, "site1", zero)),
        b"",
    ):
        maskers[0].learn({"site1": key})
        with pytest.raises(Refused, match="bad_key"):
            share_of(maskers[0], [1.0], names, REQUEST, "x", 2)


@pytest.mark.parametrize("contributors", [["site0", "site0", "site1"], ["site1", "site2"], ["site0", "stranger"]])
def test_a_false_list_of_contributors_is_refused(contributors):
    with pytest.raises(Refused, match="bad_key"):
        share_of(federation(3)[1][0], [1.0], contributors, REQUEST, "x", 2)


def test_a_new_approval_has_a_new_key():
    assert masker_of("a", ["a"]).signed_key == masker_of("a", ["a"]).signed_key
    assert masker_of("a", ["a"]).signed_key != masker_of("a", ["a"], secret=b"t" * 32).signed_key


@pytest.mark.parametrize(("size", "degree"), [(3, 2), (9, 8), (10, 8), (100, 14), (466, 18)])
def test_the_mask_graph_is_sparse_and_stays_connected_without_all_but_one_neighbour(size, degree):
    names = [str(number) for number in range(size)]
    joined = np.zeros((size, size), bool)
    for name in names:
        joined[int(name), [int(peer) for peer in neighbours(name, names, PLAN)]] = True
    assert (joined == joined.T).all()
    assert set(joined.sum(axis=1)) == {degree}
    rest = np.setdiff1d(np.arange(size), np.flatnonzero(joined[0])[1:])
    assert connected_components(joined[np.ix_(rest, rest)])[0] == 1
