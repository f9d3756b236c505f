"""A site's answer: the estimates that it finishes itself, from its own rows and from crowd totals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.core.cells import Cells, union
from estimators.core.cohort import Array, Cohort
from estimators.core.dual import Dual
from estimators.core.evidence import Evidence, Load, Summand
from estimators.core.findings import Label
from estimators.core.fitted import Numbers
from estimators.core.items import JOINT
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Sums
from estimators.engine.blocks import Block, outside_covariance
from estimators.engine.sample_sizes import SampleSizes
from estimators.engine.totals import Total, Totals, models_of, own_totals
from estimators.engine.variance import Variance
from estimators.models.model import Model
from estimators.models.newton import FitError
from estimators.models.scope import Scope

# The remark of a line without estimates is this, or below it a code for the model and term that have no fit.
SHORT_FOLLOW_UP = -1.0


@dataclass(frozen=True)
class Line:
    """What a site said of one block's k estimands. One that does not exist has NaN as its value."""

    values: Array  # (k,)
    covariance: Array  # (k, k), NaN between estimands that differ in more than their arm
    freedom: Array  # (k, 3), as in `Freedom`
    remark: float  # as in `Own`, or negative if the line has no estimates
    rescued: bool  # whether a model that the site fits alone needed a ridge penalty
    caveats: Array


class Answer(Statistic):
    """Its numbers are Total's, each model's size, the blocks that are wanted, the variance's, and the crowd totals.

    For each block a site releases what the report prints: the means, and their covariance among the arms. The
    covariances between its blocks, and what gives those with other sites, are items of their own.
    """

    what = "the site's own estimates, with their standard errors"

    def __init__(
        self, scope: Scope, step: str, total: Total, blocks: Sequence[Block], variance: Variance, sizes: SampleSizes
    ) -> None:
        self._scope, self.step, self._total, self._variance, self._sizes = scope, step, total, variance, sizes
        self.labels = {block: f"line/{number}" for number, block in enumerate(blocks) if block.home is not None}
        self.homes: dict[str, list[Block]] = {}
        for block in self.labels:
            self.homes.setdefault(str(block.home), []).append(block)
        self._sent = list(dict.fromkeys(part for block in self.labels for part in block.sent_parts))
        totals = [1 + total.layouts[part].size for part in self._sent]
        self._lengths = [total.inputs, sizes.inputs, len(self.labels), variance.inputs, *totals]
        self.inputs = sum(self._lengths)

    def _cells(self, block: Block) -> Cells:
        """An estimate over several strata gives no stratum's counts, only those of the rows that they share."""
        slices = {part.within for part in block.own_parts}
        within = slices.pop() if len(slices) == 1 else block.within
        return union((self._total.layouts[part].cells for part in block.own_parts), within)

    def _line_sum(self, block: Block) -> Sum:
        count, layouts = len(block.labels), [self._total.layouts[part] for part in block.own_parts]
        printed = count + int(block.printed.sum())
        # The degrees of freedom follow from the numbers of rows in the arms.
        arms = len({label.arm for label in block.labels}) if any(len(one.terms) > 1 for one in layouts) else 1
        caveats = block.caveats.size if block.caveats else 0
        size, novel = printed + 3 * count + 2 + caveats, printed + arms + caveats
        return Sum(
            self.labels[block], size, (str(block.home),), self._cells(block), item=block.item, fragile=True, novel=novel
        )

    def _apart(self, site: str) -> Array:
        """(k, k) True below the diagonal for the covariances among a site's estimates that no line holds."""
        count, start = sum(len(block.labels) for block in self.homes[site]), 0
        apart = np.tri(count, dtype=bool)
        for block in self.homes[site]:
            span, start = slice(start, start + len(block.labels)), start + len(block.labels)
            apart[span, span] &= ~block.families
        return apart

    def _site_sums(self, site: str) -> Iterator[Sum]:
        lines = list(map(self._line_sum, self.homes[site]))
        yield from lines
        families = frozenset(one.cells.within.family for one in lines if one.cells.within)
        joint = self._variance.is_joint and self._scope.grants(site, (site,), JOINT)
        if joint and (size := int(self._apart(site).sum())):
            cells = union(one.cells for one in lines if one.cells.within is None)
            yield Sum(f"joint/{site}", size, (site,), cells, item=JOINT, fragile=True, crosses=families)
        if between := self._variance.between_sum(site, f"between/{site}"):
            yield replace(between, crosses=families)

    @cached_property
    def _by_site(self) -> dict[str, dict[str, Sum]]:
        return {site: {one.label: one for one in self._site_sums(site)} for site in self.homes}

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [one for own in self._by_site.values() for one in own.values()]

    def check(self, cohort: Cohort) -> None:
        self._variance.check(cohort)

    def pack(self, fitted: Array, sizes: Array, wanted: Sequence[Block], totals: Totals, variance: Array) -> Array:
        values = (totals.values[part] for part in self._sent)
        flagged = [np.concatenate([[np.isnan(one).any()], np.nan_to_num(one)]) for one in values]
        chosen = set(wanted)
        return np.concatenate([fitted, sizes, [block in chosen for block in self.labels], variance, *flagged])

    def _short_blocks(self, blocks: Sequence[Block], cohort: Cohort) -> list[Block]:
        """Those that rest on the site's own outcomes, if its follow-up does not reach their time."""
        outcome, layouts = self._scope.outcome, self._total.layouts
        own = [block for block in blocks if any(outcome in layouts[part].reads for part in block.own_parts)]
        return own if own and outcome.stops_short(cohort) else []

    def _models(self, block: Block) -> list[Model]:
        return models_of([self._total.layouts[part] for part in block.own_parts])

    def _failure(self, block: Block, given: Numbers) -> int:
        """0 if the site can fit the block's models, and otherwise the remark that says which it cannot."""
        models = self._models(block)
        for number, model in enumerate(models):
            try:
                _ = given[model]
            except FitError as error:
                return -2 - (error.separated + 2 * (number + len(models) * error.position))
        return 0

    def _is_rescued(self, block: Block, given: Numbers) -> bool:
        alone = (model for model in self._models(block) if model.in_place and model.owned_at(given.local.site))
        return any(model.fitter.fit_in_place(given).rescued for model in alone)

    def failure(self, block: Block, remark: float) -> FitError:
        models, (rest, separated) = self._models(block), divmod(round(-2 - remark), 2)
        return FitError(models[rest % len(models)], bool(separated), rest // len(models))

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        site, blocks = local.site, self.homes[local.site]
        fitted, sizes, asked, for_variance, *sent = np.split(numbers, np.cumsum(self._lengths)[:-1])
        given, is_asked = Numbers(local, self._total.fitted, fitted), dict(zip(self.labels, asked, strict=True))
        short = self._short_blocks(blocks, local.cohort)
        faults = {b: SHORT_FOLLOW_UP if b in short else self._failure(b, given) for b in blocks if is_asked[b]}
        wanted = [block for block, fault in faults.items() if not fault]
        parts = list(dict.fromkeys(part for block in wanted for part in block.own_parts))
        totals = own_totals(self._total.layouts, parts, given)
        for part, values in zip(self._sent, sent, strict=True):
            totals.values.setdefault(part, values[1:] * (np.nan if values[0] else 1.0))
        means = {block: block.means(totals) if block in wanted else {} for block in blocks}
        own = self._variance.at_site(for_variance, given, totals, means)
        own.covariance = own.covariance + outside_covariance(blocks, means, totals)
        # What gives the covariances with other sites is exact, and those are of no use unless these are exact too.
        exact = f"between/{site}" in self._by_site[site]
        found, facts, units, start = {}, [], [], 0
        for block in blocks:
            span, start = slice(start, start + len(block.labels)), start + len(block.labels)
            covariance = own.covariance[span, span]
            exists = np.array([label in means[block] for label in block.labels]) & np.isfinite(np.diag(covariance))
            values = np.array([means[block][label].value if label in means[block] else 0.0 for label in block.labels])
            covariance, freedom = (
                np.nan_to_num(covariance),
                self._sizes.freedom(block, means[block], totals, sizes, given),
            )
            remark = faults.get(block) or own.remarks.get(block, 0.0)
            lower, unit = block.printed, _smallest_errors(block, covariance) * (not exact)
            line = [values * exists, covariance[lower], (1 / freedom * exists[:, None]).ravel()]
            line.append([remark, block in wanted and self._is_rescued(block, given)])
            caveats = Summand(np.zeros(block.caveats.size if block.caveats else 0))
            if block.caveats and block in wanted and block.is_known(totals):
                caveats = block.caveats.compute(totals, given)
            line.append(caveats.values)
            rough = np.zeros(len(caveats.values)) if caveats.evidence.errors is None else caveats.evidence.errors
            errors = np.concatenate([unit, np.outer(unit, unit)[lower], np.zeros(3 * len(values) + 2), rough])
            facts.append(_joined([_evidence(block, means[block], totals), caveats.evidence]))
            units.append(unit)
            found[self.labels[block]] = Summand(np.concatenate(line), replace(facts[-1], errors=errors))
        together = _joined(facts)
        apart, unit = self._apart(site), np.concatenate(units)
        errors = np.outer(unit, unit)[apart]
        found[f"joint/{site}"] = Summand(np.nan_to_num(own.covariance)[apart], replace(together, errors=errors))
        heavy = own.between.evidence.line_weights
        together = replace(together, counts=[*together.counts, *(self._in_groups(given, totals) if exact else ())])
        found[f"between/{site}"] = Summand(own.between.values, replace(together, line_weights=heavy))
        return found

    def _in_groups(self, given: Numbers, totals: Totals) -> Iterator[float]:
        """The covariances with other sites give the outcome by arm within any groups that the terms are cut by."""
        cohort, outcome = given.local.cohort, self._scope.outcome
        travel = any(part.groups for part in self._total.parts_at(cohort.site))
        for tracker in (*totals.trackers.values(), *(self._total.at_site(given).trackers.values() if travel else ())):
            if tracker.groups and cohort.arm is not None:
                cells = np.array([np.concatenate(tracker.groups), cohort.arm, outcome.codes(cohort)])
                yield from np.unique(cells[:, (cells >= 0).all(axis=0)], axis=1, return_counts=True)[1].tolist()

    def line(self, block: Block, sums: Sums) -> Line:
        count, lower = len(block.labels), block.printed
        values, packed, freedom, (remark, rescued), caveats = np.split(
            sums[self.labels[block]], np.cumsum([count, lower.sum(), 3 * count, 2])
        )
        covariance, inverse = np.full((count, count), np.nan), freedom.reshape(count, 3)
        covariance[lower] = covariance.T[lower] = packed
        with np.errstate(divide="ignore"):
            values = np.where(inverse[:, 2] > 0, values, np.nan)
            return Line(values, covariance, 1 / inverse, remark, bool(rescued > 0), caveats)

    def joint(self, site: str, sums: Sums, covariance: Array) -> Array:
        """A site's (k, k) covariance from its lines, with the rest filled in if the site released it."""
        if (packed := sums.get(f"joint/{site}")) is not None:
            apart = self._apart(site)
            covariance[apart] = covariance.T[apart] = packed
        return covariance

    def between(self, sums: Sums) -> dict[str, Array]:
        return {site: sums[f"between/{site}"] for site in self.homes if f"between/{site}" in sums}


def _joined(facts: Sequence[Evidence]) -> Evidence:
    return Evidence(
        [share for one in facts for share in one.weights],
        [share for one in facts for share in one.terms],
        [count for one in facts for count in one.counts],
    )


def _smallest_errors(block: Block, covariance: Array) -> Array:
    """(k,) for each estimand, the smallest standard error of anything computed from it and its other arms."""
    errors = np.zeros(len(covariance))
    for family in {one.tobytes(): one for one in block.families}.values():
        family = family & (covariance.diagonal() > 0)
        if family.any():
            errors[family] = np.sqrt(max(np.linalg.eigvalsh(covariance[family][:, family])[0], 0))
    return errors


def _evidence(block: Block, means: Mapping[Label, Dual], totals: Totals) -> Evidence:
    """How much one row weighs in each estimate: in each kind of term, over all the parts that have it."""
    if not means:
        return Evidence()
    gradients = block.gradients(means, totals)
    loads: dict[tuple[int, object], Load] = {}
    for part in block.own_parts:
        tracker = totals.trackers[part]
        for name, term in totals.layouts[part].terms.items():
            slopes = np.abs(gradients[part][:, term.start : term.start + term.width])
            for kind, own in enumerate((tracker.weights[name], tracker.sizes[name])):
                load = loads.setdefault((kind, name), Load())
                load.total = load.total + (slopes * own.total).sum(axis=1)
                load.largest = np.maximum(load.largest, (slopes * own.largest).max(axis=1))
    weights, terms = ([load.share for (kind, _), load in loads.items() if kind == wanted] for wanted in (0, 1))
    whole = len({part.within for part in block.own_parts}) == 1
    return Evidence(weights, terms, [n for part in block.own_parts for n in totals.trackers[part].counts() if whole])
