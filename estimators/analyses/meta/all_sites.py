"""Pooling from crowd totals over all sites, whether or not they have a line of their own.

The first round gives the Mantel-Haenszel estimates. The second gives their variances and, from each site's own effect
y and inverse variance w, Cochran's Q and DerSimonian and Laird's τ². The third weights the sites by 1 / (1 / w + τ²).
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from estimators.analyses.meta.comparison import Comparison
from estimators.analyses.meta.inputs import is_degenerate, papers, with_half_events
from estimators.core.cells import Slice, table
from estimators.core.cohort import Array
from estimators.core.evidence import Evidence, Summand
from estimators.core.items import LINES
from estimators.core.local import Local
from estimators.core.outcome import Outcome
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, SitesRefused, Task
from estimators.inference.intervals import chi2_p
from estimators.inference.mantel_haenszel import Arm, Stratum, Terms
from estimators.models.scope import Scope
from protocol.roster import CROWD

MANTEL_HAENSZEL = "mantel_haenszel"
# With fewer than these in an arm of the average site, a site's own variance says too little to weight it by.
_FEWEST_PATIENTS, _FEWEST_EVENTS = 30, 5
# With fewer events than this, an inverse-variance average that is `_DISTORTED` standard errors from Mantel-Haenszel's
# shows that its weights follow the events. With more, the two can differ because the sites' effects do.
_AMPLE_EVENTS = 30
_DISTORTED = 0.5
_SMALL_ARM = 20  # patients
# Heterogeneity needs no more than two digits, so its totals take this share of a site's part as noise.
_ROUGH = 0.01
# One event more moves a small site's terms for heterogeneity in a dozen ways at once, so they count as this uncertain.
_SWING = 5.0


class _Table(NamedTuple):
    within: Slice | None
    arm: int


# From a stratum and the numbers of its table: its terms, and how large a standard error each stands for.
_Writer = Callable[[Stratum, Array], tuple[Sequence[float], Sequence[float]]]


class _Totals(Statistic):
    """`size` totals for each comparison of arms, each at `width` numbers."""

    def __init__(self, pool: "AllSites", step: str, what: str, write: _Writer, size: int, width: int = 0) -> None:
        self.blur = 0.0
        self.step, self.what, self.inputs = pool.scope.step(step), what, width * len(pool.tables)
        self._tables, self._outcome, self._write, self._size = pool.tables, pool.scope.outcome, write, size
        cells, sites = table(pool.scope.study.treatment.column, self._outcome.column), pool.sites
        item = LINES if len(sites) < CROWD else None
        self._sums = [
            Sum(str(number), size, sites, cells.inside(one.within), item=item) for number, one in enumerate(pool.tables)
        ]

    @property
    def sums(self) -> Sequence[Sum]:
        return self._sums

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        cohort, found = local.cohort, {}
        values, known = self._outcome.values(cohort), self._outcome.known(cohort)
        for one, (within, arm), given in zip(
            self._sums, self._tables, np.split(numbers, len(self._tables)), strict=True
        ):
            rows = known if within is None else known & within.select(cohort)
            arms = [Arm.of(values[rows & (cohort.arm == code)]) for code in (arm, 0)]
            terms = errors = np.zeros(self._size)
            if all(own.rows for own in arms):
                terms, errors = map(np.ravel, self._write(Stratum(arms[0], arms[1], self._outcome.is_risk), given))
            found[one.label] = Summand(terms, Evidence(errors=errors, blur=self.blur))
        return found

    def ask(self, numbers: Array | None = None) -> Task[Array]:
        """(tables, size)"""
        [sums] = yield [Ask(self, np.empty(0) if numbers is None else numbers.ravel())]
        return np.array([sums[one.label] for one in self._sums])


def _pooled_terms(stratum: Stratum, _: Array) -> tuple[Sequence[float], Sequence[float]]:
    # A site without events must add noise too, so its errors are those with half an event more.
    errors = [
        stratum.weight * math.sqrt((max(arm.spread, 0.5 / (arm.rows + 1))) / arm.rows)
        for arm in (stratum.treated, stratum.reference)
    ]
    both = math.hypot(*errors)
    return stratum.terms, [0, min(both, math.sqrt(stratum.weight) / 2), both, both, both * stratum.binary / 2]


def own_effect(outcome: Outcome, stratum: Stratum, measure: str) -> tuple[float, float]:
    """A site's effect and variance, as in its crude line. Where that would lack either, half an event is added.

    A small arm that happens to vary little would get a large weight, and hundreds of such sites make any Q significant.
    So a small site's variance is that of its two arms together, which is right if there is no effect.
    """
    arms = stratum.reference, stratum.treated
    means, sizes = [arm.mean for arm in arms], [float(arm.rows) for arm in arms]

    def slope(mean: float) -> float:
        return 1.0 if measure == "difference" else 1 / (mean * (1 - mean if measure == "odds_ratio" else 1))

    if is_degenerate(outcome, measure, means) or not any(arm.spread for arm in arms):
        value, variance = with_half_events(stratum.binary, measure, means, sizes)
    else:
        odds = [mean / (1 - mean) for mean in means] if measure == "odds_ratio" else means
        ends = means if measure == "difference" else [math.log(one) for one in odds]
        value, variance = ends[1] - ends[0], sum(arm.spread / arm.rows * slope(arm.mean) ** 2 for arm in arms)
    squares = sum((arm.rows - 1) * arm.spread for arm in arms) + stratum.weight * (means[1] - means[0]) ** 2
    if min(sizes) >= _SMALL_ARM or not squares:
        return value, variance
    mean = sum(arm.rows * arm.mean for arm in arms) / sum(sizes)
    return value, squares / (sum(sizes) - 1) / stratum.weight * slope(mean) ** 2


class AllSites:
    """Mantel-Haenszel in each of `slices`. If `varied`, also heterogeneity and random effects."""

    def __init__(
        self,
        scope: Scope,
        sites: tuple[str, ...],
        measures: Sequence[str],
        slices: Sequence[Slice | None],
        essential: bool,
        varied: bool,
        tag: str = "",
    ) -> None:
        self.scope, self.sites, self._measures = scope, sites, measures
        self.tables = [_Table(within, arm) for within in slices for arm in range(1, len(scope.study.arms))]
        count = len(measures)

        def add(step: str, what: str, write: _Writer, size: int, width: int, needed: bool) -> _Totals:
            return scope.add(_Totals(self, f"{step}{tag}", what, write, size, width), needed)

        what = "its events and patients in each arm, weighted for a Mantel-Haenszel estimate"
        self._terms = add("pooled", what, _pooled_terms, len(Terms._fields), 0, essential)
        what = "its part of the variance of a Mantel-Haenszel estimate"
        self._variances = add("variance", what, self._variance_terms, count, count, essential)
        what = "its own effect, weighted by its precision, to measure how much the sites differ"
        self._weighted = [
            add(step, what, self._weighted_terms, 4 * count, 2 * count, False)
            for step in ("heterogeneity", "random effects")
            if varied
        ]
        for one in self._weighted:
            one.blur = _ROUGH / _SWING

    def _variance_terms(self, stratum: Stratum, estimates: Array) -> tuple[Sequence[float], Sequence[float]]:
        terms = [
            stratum.variance_term(measure, value) if value or measure == "difference" else 0.0
            for measure, value in zip(self._measures, estimates, strict=True)
        ]
        return terms, [abs(term) for term in terms]

    def _weighted_terms(self, stratum: Stratum, numbers: Array) -> tuple[Sequence[float], Sequence[float]]:
        terms, errors = list[float](), list[float]()
        for measure, (centre, tau2) in zip(self._measures, numbers.reshape(-1, 2), strict=True):
            value, variance = own_effect(self.scope.outcome, stratum, measure)
            own = _weighted(value - centre, variance + tau2) if tau2 >= 0 else np.zeros(4)
            terms += own.tolist()
            errors += [_SWING * size for size in (own[0], math.sqrt(own[0]), float(own[0] > 0), own[3])]
        return terms, errors

    def run(self, comparison_of: Callable[[str | None, str, str], Comparison]) -> Task[None]:
        """`comparison_of` takes a subgroup, an arm and a measure."""
        arms = self.scope.study.arms
        totals = [Terms(*line) for line in (yield from self._terms.ask()).tolist()]
        estimates = np.array([[one.estimate(measure) for measure in self._measures] for one in totals], dtype=float)
        variances = yield from self._variances.ask(np.nan_to_num(estimates))
        varied: dict[tuple[int, int], _Variation] = {}
        for place, ((within, arm), terms) in enumerate(zip(self.tables, totals, strict=True)):
            for column, measure in enumerate(self._measures):
                comparison = comparison_of(within.label if within else None, arms[arm], measure)
                estimate = float(estimates[place, column])
                se = terms.se(measure, variances[place, column]) if math.isfinite(estimate) else 0.0
                if not se:
                    why = "no site has both arms" if not terms.sites else "an arm has no events, or only events"
                    comparison.note("warning", f"There is no Mantel-Haenszel estimate of {comparison.what}: {why}.")
                    continue
                value = estimate if measure == "difference" else math.log(estimate)
                comparison.estimate(MANTEL_HAENSZEL, value, se)
                comparison.add("heterogeneity", {"effects": round(terms.sites)}, method=MANTEL_HAENSZEL)
                if self._weighted and self._can_vary(comparison, terms):
                    sparse = self._events_in_an_arm(terms) < _AMPLE_EVENTS
                    varied[place, column] = _Variation(comparison, round(terms.sites), value, se, sparse)
        try:
            yield from self._vary(varied)
        except SitesRefused:
            text = "Heterogeneity and random effects are left out, as the sites cannot release the totals for them."
            next(iter(varied.values())).comparison.note("info", text)

    def _events_in_an_arm(self, terms: Terms) -> float:
        """At the average site, in the arm and of the outcome that has the fewest. Of equal arms, w is half of one."""
        events = [terms.treated, terms.reference]
        events += [terms.weight - some for some in events if self.scope.outcome.is_risk]
        return 2 * min(events) / terms.sites

    def _can_vary(self, comparison: Comparison, terms: Terms) -> bool:
        large = 2 * terms.weight >= _FEWEST_PATIENTS * terms.sites
        if terms.sites > 1 and large and self._events_in_an_arm(terms) >= _FEWEST_EVENTS:
            return True
        where = f" in {comparison.subgroup}" if comparison.subgroup else ""
        text = (
            f"Heterogeneity and random effects are left out{where}, as the sites are too small to be weighted by their "
            f"variances. That takes {_FEWEST_PATIENTS} patients and {_FEWEST_EVENTS} events in an arm of the average "
            "site."
        )
        comparison.note("info", text)
        return False

    def _vary(self, varied: dict[tuple[int, int], "_Variation"]) -> Task[None]:
        for statistic, take in zip(self._weighted, (_Variation.measure, _Variation.reweigh), strict=False):
            if varied:
                numbers = np.full((len(self.tables), len(self._measures), 2), -1.0)  # a negative τ² asks for nothing
                for place, one in varied.items():
                    numbers[place] = one.centre, one.tau2
                totals = (yield from statistic.ask(numbers)).reshape(*numbers.shape[:2], -1)
                varied = {place: one for place, one in varied.items() if take(one, totals[place])}


def _weighted(gap: float, variance: float) -> Array:
    return np.array([1, gap, gap**2, 1 / variance]) / variance


class _Variation:
    """One comparison's heterogeneity and random effects, from totals of w, w d, w d² and w², with d = y − centre."""

    def __init__(self, comparison: Comparison, sites: int, centre: float, se: float, sparse: bool) -> None:
        self.comparison, self.centre, self._se, self._sparse, self.tau2 = comparison, centre, se, sparse, 0.0
        self._papers = papers(comparison)
        self._count = sites + len(self._papers)
        self._spread: dict[str, float] = {}

    def _with_papers(self, totals: Array) -> Iterator[float]:
        more = (_weighted(one.value - self.centre, one.variance + self.tau2) for one in self._papers)
        return iter(sum(more, totals).tolist())

    def measure(self, totals: Array) -> bool:
        """Returns whether the sites must be weighted again."""
        comparison, df = self.comparison, self._count - 1
        weight, gap, squares, weights = self._with_papers(totals)
        q = max(squares - gap**2 / weight, 0.0)
        self._spread = {"q": q, "q_p": chi2_p(q, df), "i2": 100 * max(q - df, 0) / max(q, df)}
        comparison.test("heterogeneity", q, df, self._spread["q_p"])
        comparison.add("heterogeneity", self._spread, method=MANTEL_HAENSZEL)
        if not set(comparison.options.weighting_models) - {"equal"} and not self._papers:
            return False
        if self._sparse and abs(totals[1] / totals[0]) > _DISTORTED * self._se:
            text = (
                f"For {comparison.what}, weighting sites by their variances gives another answer than Mantel-Haenszel, "
                "as those variances depend on the events. The random-effects estimate may be biased."
            )
            comparison.note("warning", text, "dl")
        if q <= df:
            return self.reweigh(totals)
        # Where one site has nearly all the weight, the noise on these totals could leave nothing of their difference.
        self.tau2 = (q - df) / max(weight - weights / weight, 2 * _ROUGH * weight)
        return True

    def reweigh(self, totals: Array) -> bool:
        comparison = self.comparison
        weight, gap, *_ = self._with_papers(totals)
        value, se = self.centre + gap / weight, weight**-0.5
        comparison.estimate("dl", value, se)
        new_site = comparison.interval(value, math.sqrt(se**2 + self.tau2))
        spread = {"effects": self._count, **self._spread, "tau2": self.tau2}
        spread |= {f"prediction_{end}": new_site[end] for end in ("lower", "upper")}
        comparison.add("heterogeneity", spread, method="dl")
        return False
