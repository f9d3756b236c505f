"""Do the trials cover the target? Balance, effective sample size and the binned participation score, from sums."""

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from functools import cached_property, partial
from typing import Any

import numpy as np

from estimators.analyses.transport.groups import Group
from estimators.core.cells import Cells, table
from estimators.core.cohort import Array
from estimators.core.evidence import Evidence, Load, Summand
from estimators.core.findings import Diagnostic, Findings, Note
from estimators.core.fitted import Numbers, ancestors, gathered, inputs_of
from estimators.core.local import Local
from estimators.core.passes import batches
from estimators.core.rows import Batch, Rows
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Ask, Job, Sums, Task
from estimators.models.scope import Scope
from protocol.errors import AnalysisError
from protocol.plan.study import Study
from protocol.plan.terms import Numeric

_BINS = 10
# Each site's own number of rows is known, but not how it splits by score, so a group of three or more hides its sites.
_BY_SCORE = table("(participation score)")
# Any of these gets a warning. The lowest bin holds patients over nine times as common in the target as in the trials.
_MOST_IN_LOWEST_BIN = 0.1
_LEAST_EFFECTIVE_SHARE = 0.1
_MOST_IMBALANCE = 0.25
_LEAST_SD_RATIO = 2 / 3


def _width(study: Study, name: str) -> int:
    return len(study.covariates[name].labels[1:]) if study.covariates[name].levels else 2


def _cells(study: Study, name: str) -> Cells:
    return table(name, *study.indicators_of(name))


def _moments(study: Study, rows: Rows, name: str, weights: Array) -> Array:
    """The weighted totals of each level but the first, or of a standardised number and its square."""
    if levels := study.covariates[name].labels:
        return np.bincount(rows.codes(name)[:, 0], weights, len(levels))[1:]
    return np.array([weights @ rows.standardised(name)[:, 0] ** power for power in (1, 2)])


class TargetMix(Statistic):
    """The target's covariates, which every group is compared with."""

    what = "totals of each covariate in the target, under any survey weights"

    def __init__(self, scope: Scope, target: str, covariates: Set[str]) -> None:
        self.step, self._study, self._target = scope.step("target-mix"), scope.study, target
        self.covariates = [name for name in scope.study.covariates_at(target) if name in covariates]
        scope.scale(*(Numeric.of(name) for name in self.covariates if not scope.study.covariates[name].levels))
        self.job, self._scales = Job(self._run), scope.scales

    @cached_property
    def sums(self) -> Sequence[Sum]:
        study, sites = self._study, (self._target,)
        return [Sum(name, _width(study, name), sites, _cells(study, name), optional=True) for name in self.covariates]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        totals, load = Sums(), Load()
        for batch in batches(Numbers(local)):
            load.add(batch.weight[:, 0])
            for name in self.covariates:
                totals[name] = totals.get(name, 0.0) + _moments(self._study, batch.rows(), name, batch.weight[:, 0])
        return {name: Summand(values, Evidence(weights=[load.share])) for name, values in totals.items()}

    def _run(self) -> Task[Sums]:
        yield [self._scales]
        [sums] = yield [Ask(self)]
        return sums


class Overlap(Statistic):
    """One group beside the target. Small bins, and covariates with small levels, are withheld and never refused.

    The effective size comes with the estimates that rest on the weights. The rest is paid for last.
    """

    what = "totals of the participation weights, of each covariate under them, and the participation score in bins"

    def __init__(self, group: Group, mix: TargetMix, covariates: Sequence[str]) -> None:
        scope, options, self._group, self._options = group.scope, group.options, group, group.options
        self._study, self.step = scope.study, scope.step(f"overlap/{group.position}")
        self._mix, self._covariates, self.job = mix, covariates, Job(self._run)
        self._fitted = ancestors([group.participation, group.average_odds])
        self.inputs = inputs_of(self._fitted)
        self._surveyed = scope.study.sites[options.target].survey is not None
        self.what += "; how many weights were trimmed, and by how much" * bool(options.trim)

    @classmethod
    def of(cls, group: Group) -> "Overlap":
        """It ignores the outcome, so it is asked for once by all the analyses and times that have these weights."""
        scope, options = group.scope, group.options
        held = {site: set(options.covariates_of(scope.study, site)) for site in options.source_sites(scope.study)}
        used = frozenset[str]().union(*held.values())
        mix = scope.shared((TargetMix, options.target, used), lambda _: TargetMix(scope, options.target, used))
        # One that the models had to leave out is shown too, as its imbalance remains.
        names = tuple(name for name in mix.covariates if all(name in held[site] for site in group.sites))
        overlap = scope.shared((cls, group.participation, options.trim, mix, names), lambda _: cls(group, mix, names))
        scope.add(overlap, essential=group.weighs)
        scope.add(mix, essential=False)
        return overlap

    @cached_property
    def sums(self) -> Sequence[Sum]:
        study, trials, target = self._study, self._group.sites, (self._options.target,)
        return [
            Sum("weights", 3, trials, table(), fragile=True),
            *[Sum("capped", 3, trials, _BY_SCORE, lines=1, optional=True)] * bool(self._options.trim),
            *(
                Sum(f"covariate/{name}", 2 * _width(study, name), trials, _cells(study, name), optional=True)
                for name in self._covariates
            ),
            Sum("trials", _BINS, trials, _BY_SCORE, lines=_BINS, optional=True),
            Sum("target", _BINS * (1 + self._surveyed), target, _BY_SCORE, lines=_BINS, optional=True),
        ]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        group, totals, load, bands = self._group, Sums(), Load(), []
        for batch in batches(Numbers(local, self._fitted, numbers)):
            for label, values in self._block(batch, load):
                totals[label] = totals.get(label, 0.0) + values
            if group.caps_subtract and local.site in group.sites:
                bands.append(group.capped(batch.rows()))
        plain = Evidence(weights=[load.share])
        weighted = Evidence(weights=[load.share], groups=np.concatenate(bands) if bands else None)
        return {name: Summand(one, plain if name in ("trials", "target") else weighted) for name, one in totals.items()}

    def _block(self, batch: Batch, load: Load) -> Iterator[tuple[str, Array]]:
        group, rows, own = self._group, batch.rows(), batch.weight[:, 0]
        # The score is p as it would be were trials and target of equal size, so that any survey fits the same bins.
        inside = rows.predict(group.participation, 1).value[:, 0]
        scaled = inside * rows.numbers(group.average_odds)[0]
        # Where nothing predicts participation, rounding must not scatter equal scores over two bins.
        bins = np.minimum((_BINS * scaled / (scaled + 1 - inside) + 1e-6).astype(int), _BINS - 1)
        if rows.site not in group.sites:
            load.add(own)
            columns = [np.bincount(bins, by, _BINS) for by in (None, *[own] * self._surveyed)]
            yield "target", np.column_stack(columns).ravel()
            return
        weights = group.odds(rows).value[:, 0]
        load.add(weights)
        yield "trials", np.bincount(bins, minlength=_BINS)
        yield "weights", np.array([rows.size, weights.sum(), weights @ weights])
        for name in self._covariates:
            yield f"covariate/{name}", np.concatenate([_moments(self._study, rows, name, by) for by in (own, weights)])
        if self._options.trim:
            odds = group.untrimmed_odds(rows).value[:, 0]
            over = odds > weights
            yield "capped", np.array([over.sum(), (odds - weights)[over].sum(), (odds**2 - weights**2)[over].sum()])

    def _run(self) -> Task[Findings]:
        group = self._group
        try:
            numbers = yield from gathered(self._fitted, group.scope.scales)
            sums, mix = yield [Ask(self, numbers), self._mix.job]
        except AnalysisError as error:
            cause = group.without_overlap() or str(error)
            text = f"The target may lie outside {group.title}: their overlap could not be assessed. {cause}"
            outside = [self._record("weights", "outside", 1)] * bool(group.without_overlap())
            return Findings(diagnostics=outside, notes=[Note("warning", text)])
        return self._findings(sums, mix)

    def _findings(self, sums: Sums, mix: Sums) -> Findings:
        group, findings = self._group, Findings()
        rows, total, squares = sums["weights"]
        if math.isnan(total):
            text = (
                f"The overlap of {group.title} with the target is withheld, as a few patients carry most of the "
                "weight or are the only ones capped. Overlap may be very poor."
            )
            return Findings(notes=[Note("warning", text)])
        size = rows * group.average_odds.job.result.numbers[0]
        sizes = {"rows": rows, "ess": total**2 / squares if squares else 0.0, "weight_share": total / size}
        findings.diagnostics += [self._record("weights", name, value) for name, value in sizes.items()]
        bins = {side: sums[side].reshape(_BINS, -1)[:, -1] for side in ("trials", "target")}
        for side, weights in bins.items():
            findings.diagnostics += [
                self._record("overlap", side, weight, position=(place + 0.5) / _BINS)
                for place, weight in enumerate(weights)
            ]
        signs = [
            f"it has no patient with {name} = {level}"
            for side, name, level in self._absent_levels()
            if side == "trials" and ("target", name, level) not in self._absent_levels()
        ]
        if (rare := bins["target"][0] / size) > _MOST_IN_LOWEST_BIN:
            signs.append(f"{rare:.0%} of the target are patients of a kind that it hardly enrolled")
        if sizes["ess"] < _LEAST_EFFECTIVE_SHARE * rows:
            signs.append(f"weighting leaves an effective {sizes['ess']:.0f} of its {rows:.0f} rows")
        unchecked = []
        for name in self._covariates if total else ():
            moments = np.vstack([sums[f"covariate/{name}"].reshape(2, -1) / [[rows], [total]], mix[name] / size])
            signs += self._balance(name, moments, findings.diagnostics)
            unchecked += [name] * bool(np.isnan(moments).any())
        if signs:
            text = (
                f"The target lies partly outside {group.title}: {'; '.join(signs)}. Estimates extrapolate there, and "
                "their intervals do not allow for that. Restrict the target to patients whom the trials could have "
                "enrolled, or add terms to participation_model."
            )
            findings.notes.append(Note("warning", text))
            findings.diagnostics.append(self._record("weights", "outside", 1))
        if unchecked:
            text = f"A site withholds what would show whether weighting balances {', '.join(unchecked)}{group.where}."
            findings.notes.append(Note("info", text))
        if self._options.trim and total:
            findings.extend(self._trimming(sums))
        return findings

    def _absent_levels(self) -> list[tuple[str, str, str]]:
        return self._group.participation.absent_levels(self._group.participation.job.result.numbers)

    def _record(self, diagnostic: str, statistic: str, value: float, **where: Any) -> Diagnostic:
        withheld = math.isnan(value)
        where |= {"source": self._group.name, "population": self._options.target}
        return Diagnostic(diagnostic, statistic, None if withheld else float(value), withheld, **where)

    def _balance(self, name: str, moments: Array, diagnostics: list[Diagnostic]) -> Iterator[str]:
        """Trials minus target, over the root of their mean variance before weighting. Yields what is amiss.

        `moments` has a line each for the trials, the weighted trials and the target.
        """
        levels = self._study.covariates[name].labels
        centre, unit = (0.0, 1.0) if levels else self._group.scope.scales.result[Numeric.of(name).text]
        if levels:
            moments = np.column_stack([1 - moments.sum(axis=1), moments])
        columns = list(enumerate(levels))[len(levels) == 2 :] if levels else [(0, None)]
        for column, level in columns:
            means = moments[:, column]
            variances = np.maximum(moments[:, column if levels else 1] - means**2, 0)
            described = {"share": means} if levels else {"mean": centre + unit * means, "sd": unit * np.sqrt(variances)}
            diagnostics += [
                self._record("covariates", f"{side}_{statistic}", value, variable=name, level=level)
                for statistic, values in described.items()
                for side, value in zip(("trials", "weighted", "target"), values, strict=True)
            ]
            spread = math.sqrt((variances[0] + variances[2]) / 2)
            if spread < 1e-6:
                continue
            record = partial(self._record, "balance", variable=name, level=level)
            gaps = (means[:2] - means[2]) / spread
            diagnostics += [record("before", gaps[0]), record("after", gaps[1])]
            if abs(gaps[1]) > _MOST_IMBALANCE:
                yield f"after weighting, {name}{f' = {level}' if level else ''} still differs by {abs(gaps[1]):.2f} SD"
            # Trials with an age limit at both ends can match the target's mean, and so fool a model of main effects.
            elif not levels and variances[1] < _LEAST_SD_RATIO**2 * variances[2]:
                share = math.sqrt(variances[1] / variances[2])
                yield f"after weighting, {name} has only {share:.0%} of the target's standard deviation"

    def _trimming(self, sums: Sums) -> Findings:
        (_, total, squares), (capped, removed, removed_squares) = sums["weights"], sums["capped"]
        changes = {
            "rows_capped": capped,
            "weight_removed": removed / (total + removed),
            "ess_before": (total + removed) ** 2 / (squares + removed_squares),
            "ess_after": total**2 / squares,
        }
        text = f"Trimming at {self._options.trim:g} times the average weight"
        if math.isnan(capped):
            text += f" capped a few rows in {self._group.title}; how many, and by how much, is withheld."
        elif capped:
            text += (
                f" capped {capped:.0f} rows in {self._group.title}, removed {changes['weight_removed']:.1%} of the "
                f"weight, and took the effective size from {changes['ess_before']:.0f} to {changes['ess_after']:.0f}."
            )
        else:
            text += f" changed nothing in {self._group.title}."
        if capped:
            text += " The weighted trials then stand for less of the target, which biases `ipw` most."
        notes = [Note("warning" if capped else "info", text)]
        return Findings(diagnostics=[self._record("trimming", *change) for change in changes.items()], notes=notes)
