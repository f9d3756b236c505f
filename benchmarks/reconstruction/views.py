"""What a party learns from a study, as equations in the rows of some sites.

Candidate rows go through the product's own statistics, so a view needs no knowledge of any analysis. Each view is
checked on the true rows: they must give the captured numbers, to within the noise and rounding that the sites added.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from benchmarks.reconstruction.capture import Capture, Message
from estimators.core.cohort import Array, Cohort
from estimators.core.evidence import Summand
from estimators.core.local import Local
from estimators.core.statistic import Sum
from estimators.models.scores import Census
from protocol.errors import FedcausalError, NotComputable
from site_agent.disclosure import blurring

# The relative precision of a number without noise. A site's own iterations stop at about this.
_EXACT = 1e-9
_DRAWS = 16
_UNEXPLAINED = 12.0


class UnexplainedError(Exception):
    """The true rows do not give the captured numbers, so a search that failed would prove nothing."""


class _Piece(NamedTuple):
    """The entries of one captured sum that a view uses."""

    message: int
    sum: Sum
    entries: Array
    target: Array
    noise: Array


@dataclass(frozen=True)
class View:
    """Σ share(cohort) = target, to within noise, over the cohorts of `sites`."""

    capture: Capture
    sites: Sequence[str]
    pieces: Sequence[_Piece]
    totals_of: Sequence[str] = ()  # covariates whose totals at the one site follow from the membership model

    @property
    def target(self) -> Array:
        return np.concatenate([*(one.target for one in self.pieces), self._totals(self.capture.cohorts[self.sites[0]])])

    @property
    def noise(self) -> Array:
        totals = self._totals(self.capture.cohorts[self.sites[0]])
        return np.concatenate([*(one.noise for one in self.pieces), _EXACT * (np.abs(totals) + 1)])

    def share(self, cohort: Cohort) -> Array:
        """What a site with these rows would add to each number, without noise. NaN if it could not compute them."""
        computed: dict[int, Mapping[str, Summand]] = {}
        kept: dict = {}
        found = []
        for message, one, entries, *_ in self.pieces:
            if cohort.site not in one.sites:
                found.append(np.zeros(len(entries)))
                continue
            try:
                if message not in computed:
                    computed[message] = _compute(self.capture, self.capture.messages[message], cohort, kept)
                found.append(np.ravel(computed[message][one.label].values)[entries])
            except (FedcausalError, NotComputable, np.linalg.LinAlgError):
                found.append(np.full(len(entries), np.nan))
        return np.concatenate([*found, self._totals(cohort)])

    def _totals(self, cohort: Cohort) -> Array:
        declared, columns = self.capture.catalogue.study.covariates, cohort.covariates
        totals = (
            np.bincount(columns[name], minlength=levels)
            if (levels := len(declared[name].labels))
            else [columns[name].sum()]
            for name in self.totals_of
        )
        return np.concatenate([[], *totals])

    def moved_by(self, cohorts: Sequence[Cohort]) -> "View":
        """Without the numbers that are the same for these cohorts as for the true ones, which saves computing them."""
        changes = [self.share(one) != self.share(self.capture.cohorts[one.site]) for one in cohorts]
        return self._only(np.any(changes, axis=0))

    def pooled(self) -> "View":
        """All its rows as one site's, with only the numbers to which it makes no difference where a row is held.

        That is fewer equations, but a far easier search, as no row can be at the wrong site.
        """
        first, *_ = cohorts = [self.capture.cohorts[site] for site in self.sites]
        columns = {
            name: np.concatenate([getattr(one, name) for one in cohorts])
            for name in ("arm", "outcome", "time")
            if getattr(first, name) is not None
        }
        covariates = {name: np.concatenate([one.covariates[name] for one in cohorts]) for name in first.covariates}
        joined = replace(first, size=sum(one.size for one in cohorts), covariates=covariates, **columns)
        view = View(replace(self.capture, cohorts={first.site: joined}), [first.site], self.pieces)
        apart = np.sum([self.share(one) for one in cohorts], axis=0)
        return view._only(np.abs(view.share(joined) - apart) <= _EXACT * (np.abs(apart) + 1e-6))

    def _only(self, wanted: Array) -> "View":
        each = np.split(wanted, np.cumsum([len(one.entries) for one in self.pieces], dtype=int))
        pieces = [
            one._replace(entries=one.entries[used], target=one.target[used], noise=one.noise[used])
            for one, used in zip(self.pieces, each, strict=False)
            if used.any()
        ]
        return replace(self, pieces=pieces)


def site_view(capture: Capture, site: str) -> View:
    """All that can be traced to a site.

    That is its own sums, its part of a sum over two sites, every entry of a crowd total to which no other site adds
    anything, its covariate totals where it has a membership class, and its part of the fits that leave it out.
    """
    traces = [claim for claim in capture.catalogue.traceable(site) if not claim.travels]
    terms = {claim.sum.item.name for claim in traces if claim.sum.label == "class" and claim.sum.item}
    totals_of = [name for name in capture.cohorts[site].covariates if f"term/{name}" in terms]
    pieces = list(_pieces(capture, [site], lambda one, others: np.logical_or(one.traceable, ~others.any(axis=0))))
    isolated = [claim.statistic.model for claim in traces if claim.sum.label == "isolated"]  # type: ignore[attr-defined]
    return View(capture, [site], [*pieces, *_left_out(capture, site, isolated)], totals_of)


def crowd_view(capture: Capture, sites: Sequence[str]) -> View:
    """Every number of the study, for a party that knows the rows of all other sites, as a site knows its own."""
    return View(capture, sites, list(_pieces(capture, sites, lambda one, others: np.ones(one.size, dtype=bool))))


def _compute(
    capture: Capture, message: Message, cohort: Cohort, kept: dict, seed: bytes = b""
) -> Mapping[str, Summand]:
    """With a seed, information matrices carry their noise."""
    scales = capture.catalogue.strand_of(message.statistic).own_part(message.scales)
    jitter = blurring.JITTER * bool(seed)
    local = Local(cohort, scales, seed=seed, kept=kept, min_cell=capture.policy.min_cell, jitter=jitter)
    return message.statistic.compute(local, message.numbers)


def sent_share(capture: Capture, messages: Sequence[Message], cohort: Cohort, secret: bytes = b"") -> list[Array]:
    """What a site with these rows would add to each message's last sum. With a secret, that is with all its noise."""
    gate, found = capture.sites[cohort.site]._gate, []
    assert gate is not None
    local = Local(cohort, seed=secret, lasting=secret, min_cell=capture.policy.min_cell, among=gate.among)
    for statistic, numbers, scales, _ in messages:
        own, one = capture.catalogue.strand_of(statistic).own_part(scales), statistic.sums[-1]
        local = replace(local, scales=own, jitter=gate.jitter * bool(secret))
        summand = statistic.compute(local, numbers)[one.label]
        found.append(gate._clear(statistic, one, summand, local).numbers if secret else np.ravel(summand.values))
    return found


def _pieces(capture: Capture, sites: Sequence[str], usable: Callable[[Sum, Array], Array]) -> Iterator[_Piece]:
    """`usable` picks a sum's entries, given the (sites, size) shares of its other contributors."""
    for place, message in enumerate(capture.messages):
        sums = [one for one in message.statistic.sums if not set(sites).isdisjoint(one.sites)]
        contributors = dict.fromkeys(site for one in sums for site in one.sites)
        true = {site: _compute(capture, message, capture.cohorts[site], {}) for site in contributors}
        for one in sums:
            shares = np.array([np.ravel(true[site][one.label].values) for site in one.sites], dtype=float)
            others, opened = shares[~np.isin(one.sites, sites)], message.totals[one.label]
            released = np.repeat(opened[one.size :] == 0, one.size // one.flags) if one.flags else True
            if not len(entries := np.flatnonzero(released & usable(one, others))):
                continue
            total = opened[: one.size]
            noise = np.sqrt(sum(_variance(capture, message, one, site, true[site][one.label]) for site in one.sites))
            noise = noise + _EXACT * (np.abs(shares).sum(axis=0) + np.median(np.abs(shares).sum(axis=0)) + 1e-6)
            if (np.abs(total - shares.sum(axis=0)) > _UNEXPLAINED * noise)[entries].any():
                raise UnexplainedError(f"the true rows do not give '{one.label}' of {message.statistic.step}")
            yield _Piece(place, one, entries, (total - others.sum(axis=0))[entries], noise[entries])


def _variance(capture: Capture, message: Message, one: Sum, site: str, exact: Summand) -> Array:
    """Of the rounding and noise in a site's share. The rules for both are public, and only the draws are secret."""
    values, errors, rng = np.ravel(exact.values).astype(float), exact.evidence.errors, np.random.default_rng(0)
    kinds = [np.zeros((1, len(values)))]
    if math.isinf(capture.policy.max_release_share):
        return kinds[0][0]
    if not message.statistic.once or isinstance(message.statistic, Census):
        noisy = (_compute(capture, message, capture.cohorts[site], {}, rng.bytes(8)) for _ in range(_DRAWS))
        kinds.append(np.array([np.ravel(each[one.label].values) - values for each in noisy]))
    if errors is not None and len(one.sites) == 1:
        near = values + errors * rng.normal(size=(10 * _DRAWS, len(values)))
        kinds.append(blurring.rounded(near, errors) - near)
    elif errors is not None:
        gate, secrets = capture.sites[site]._gate, (rng.bytes(8) for _ in range(2 * _DRAWS))
        assert gate is not None
        others = (Local(capture.cohorts[site], seed=secret, lasting=secret) for secret in secrets)
        cleared = (gate._clear(message.statistic, one, exact, local) for local in others)
        kinds.append(np.array([each.numbers[: one.size] - values for each in cleared]))
    return np.asarray(sum(np.mean(changes**2, axis=0) for changes in kinds))


def _left_out(capture: Capture, site: str, models: Sequence[object]) -> Iterator[_Piece]:
    """A fit without a site, taken from the fit with it, gives about the site's own score and information.

    The solver is handed them exactly, at the last coefficients of each such fit.
    """
    last = {getattr(one.statistic, "model", None): place for place, one in enumerate(capture.messages)}
    for place in (last[model] for model in models if model in last):
        message = capture.messages[place]
        for one in message.statistic.sums:
            own = np.ravel(_compute(capture, message, capture.cohorts[site], {})[one.label].values)
            yield _Piece(place, replace(one, sites=(site,)), np.arange(one.size), own, _EXACT * (np.abs(own) + 1))
