"""The engine: fit the models, total the row terms, find the variances, and let each site finish its own estimates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from estimators.core.cohort import Array
from estimators.core.findings import Estimands, Label, Note
from estimators.core.fitted import Fitted, ancestors, numbers_of
from estimators.core.freedom import Freedom
from estimators.core.tasks import Ask, Job, Sums, Task, attempt
from estimators.engine.ahead import may_go_ahead, totals_ahead
from estimators.engine.allocation import AllocationCheck
from estimators.engine.answers import SHORT_FOLLOW_UP, Answer
from estimators.engine.blocks import Block, outside_covariance
from estimators.engine.dropped_columns import dropped_column_notes
from estimators.engine.parts import trace
from estimators.engine.rates import is_person_time, rate_blocks, rates_among
from estimators.engine.remarks import RESCUED, remarks
from estimators.engine.resampling import Resampling
from estimators.engine.sample_sizes import SampleSizes, SurveyFreedom
from estimators.engine.sandwich import Sandwich
from estimators.engine.totals import Total, Totals, models_of
from estimators.engine.variance import Variance
from estimators.inference.intervals import describe, some
from estimators.models.model import Model
from estimators.models.scope import Scope
from protocol.errors import AnalysisError
from protocol.plan.options.base import ModelOptions
from protocol.plan.options.flexible import RESAMPLED


@dataclass(frozen=True)
class Estimated:
    means: Estimands
    totals: Totals  # of the parts that travelled
    notes: list[Note]
    missing: list[Label]  # declared, but left out by their block
    caveats: Mapping[Block, Array] = field(default_factory=dict)  # of the blocks that have some, and are not lost


@dataclass
class _Table:
    """Every declared estimand of an analysis, as it is filled in. One that does not exist stays NaN."""

    values: Array
    covariance: Array
    freedom: Array  # (k, 3), as in `Freedom`
    lost: dict[Block, str]  # why a whole block has no estimate, as a sentence
    caveats: dict[Block, Array] = field(default_factory=dict)
    rescued: list[str] = field(default_factory=list)  # the sites at which an own model needed a ridge penalty


class Estimation:
    """All the estimands of one analysis, with their covariance. Make it while building, then `yield from run()`.

    If `separable`, a model that cannot be fitted costs only the blocks that rest on it. Unless `checked`,
    the declared allocation is left for another estimation to check.
    """

    def __init__(
        self,
        scope: Scope,
        options: ModelOptions,
        blocks: Sequence[Block],
        tag: str = "",
        separable: bool = False,
        checked: bool = True,
    ) -> None:
        if scope.collected is not None:
            scope.collected[tag] = blocks
            return
        declared = blocks
        if scope.divisor is not None and scope.divisor.collected is not None:
            blocks = rate_blocks(blocks, scope.divisor.collected[tag])
        self._declared = dict(zip(blocks, declared, strict=True))
        self._scope, self._options, self._blocks, self._separable = scope, options, blocks, separable
        starts = np.cumsum([0, *(len(block.labels) for block in blocks)])
        self._places = {block: np.arange(*starts[number : number + 2]) for number, block in enumerate(blocks)}
        self._labels = [label for block in blocks for label in block.labels]
        layouts = {part: trace(scope.study, part) for part in dict.fromkeys(p for block in blocks for p in block.parts)}
        sent = list(dict.fromkeys(part for block in blocks for part in block.sent_parts))
        self._total = total = scope.add(Total(scope.step(f"total{tag}"), layouts, sent, scope.outcome.has_events))
        # A model that stays at its site is heard of only where totals that travel rest on it.
        reported = [model for model in models_of([layouts[part] for part in sent]) if not model.travels]
        for model in reported:
            scope.add(model.fitter.report)
        if scope.divisor is not None:
            scope.adopt(scope.divisor, [one for model in total.models for one in model.fitter.statistics])
        self._awaited = [item for item in total.fitted if item.awaited or item in reported]
        variance = Resampling if options.variance in RESAMPLED else Sandwich
        self._variance: Variance = variance(scope, options, tag, total, self._places)
        involved = set().union(*{part.sites for part in layouts})
        surveys = [site for site, plan in scope.study.sites.items() if plan.survey and site in involved]
        self._surveys = scope.add(SurveyFreedom(scope.step(f"survey{tag}"), surveys))
        self._sizes = SampleSizes(scope.study, total, surveys)
        self._answer = scope.add(Answer(scope, scope.step(f"answer{tag}"), total, blocks, self._variance, self._sizes))
        self._checks: list[Job[list[Note]]] = []
        if scope.allocations and checked:
            check = scope.add(AllocationCheck(scope, scope.step(f"allocation{tag}")), essential=False)
            self._checks.append(Job(check.run))

    def _fitted_of(self, block: Block) -> list[Fitted]:
        return ancestors(item for part in block.parts for item in self._total.layouts[part].fitted)

    def _fit(self) -> Task[dict[Block, str]]:
        """Wait for the models, and return why each block that rests on a failed one is lost."""
        jobs = [item.job for item in self._awaited]
        yield [self._scope.scales, *(map(attempt, jobs) if self._separable else jobs), *self._checks]
        failed = {item: item.job.error for item in self._awaited if item.job.error}
        errors = {
            b: failed[x] for b in self._blocks for x in reversed(self._fitted_of(b) if failed else ()) if x in failed
        }
        for model in (one for one in self._total.models if one.separate and one not in failed):
            columns = model.job.result.failed
            errors |= {
                b: columns[b.column] for b in self._blocks if b.column in columns and model in self._fitted_of(b)
            }
        if errors and len(errors) == len(self._blocks):
            raise errors[self._blocks[0]]
        return {block: str(error) for block, error in errors.items()}

    def _survey(self) -> Task[Sums]:
        [sums] = yield [Ask(self._surveys)]
        return sums

    def run(self) -> Task[Estimated]:
        total, count = self._total, len(self._labels)
        surveyed, totals = Job(self._survey), None
        if isinstance(self._variance, Sandwich) and may_go_ahead(total):
            beside = [surveyed, *self._variance.beside_totals([one for one in total.models if one in self._awaited])]
            totals = yield from totals_ahead(total, self._awaited, [self._scope.scales, *self._checks], beside)
        lost = yield from self._fit()
        table = _Table(np.full(count, np.nan), np.full((count, count), np.nan), np.ones((count, 3)), lost)
        fits = {item: item.job.result for item in self._awaited if not item.job.error}
        fitted, blocks = numbers_of(total.fitted), [block for block in self._blocks if block not in lost]
        beside = self._variance.beside_totals([model for model in total.models if model in fits])
        answers = yield [*([] if totals else [Ask(total, fitted)]), *beside, surveyed]
        totals, sizes = totals or total.read(answers[0]), self._sizes.pack(fits, answers[-1])
        means = {block: block.means(totals) for block in blocks if block.home is None}
        for block, found in means.items():
            table.values[self._places[block]] = [found[x].value if x in found else np.nan for x in block.labels]
            table.freedom[self._places[block]] = self._sizes.freedom(block, found, totals, sizes)
            if block.caveats and block.is_known(totals):
                table.caveats[block] = np.asarray(block.caveats.compute(totals, None).values)
        for block in blocks:
            if any(np.isnan(totals.values[part]).any() for part in block.sent_parts):
                lost[block] = _WITHHELD
        shared = yield from self._variance.run(fitted, totals, means, blocks)
        central = [place for block, places in self._places.items() if block.home is None for place in places]
        table.covariance[np.ix_(central, central)] = shared.covariance
        [sums] = yield [Ask(self._answer, self._answer.pack(fitted, sizes, blocks, totals, shared.numbers))]
        said = self._read_answers(sums, table)
        draws = self._variance.finish(shared, self._answer.between(sums), said, table.covariance)
        finished_here = [block for block in self._places if block.home is None]
        table.covariance[np.ix_(central, central)] += outside_covariance(finished_here, means, totals)

        exists = ~np.isnan(table.values)
        if lost and not exists.any():
            raise AnalysisError(next(iter(lost.values())))
        covariance, draws = table.covariance[np.ix_(exists, exists)], None if draws is None else draws[exists]
        estimands = Estimands(tuple(compress(self._labels, exists)), table.values[exists], covariance, draws)
        self._scope.remarks.extend(remarks(self._scope, self._options, total.fitted, fits))
        models = {model: fits[model] for model in total.models if model in fits and isinstance(model, Model)}
        notes = [*_lost_notes(lost), *dropped_column_notes(models, shared.doubtful, self._scope.roster.merged)]
        if table.rescued:
            notes.append(Note("warning", f"A model of one site ({some(table.rescued)}) {RESCUED}"))
        notes += [note for job in self._checks for note in job.result]
        missing = [
            self._labels[at] for b, places in self._places.items() if b not in lost for at in places if not exists[at]
        ]
        estimands = self._with_freedom(estimands, table.freedom[exists])
        if self._scope.divisor is not None:
            estimands, missing = rates_among(estimands), [label for label in missing if not is_person_time(label)]
        caveats = {self._declared[block]: found for block, found in table.caveats.items()}
        return Estimated(estimands, totals, notes, missing, caveats)

    def _read_answers(self, sums: Sums, table: _Table) -> dict[Block, float]:
        """Put the sites' lines in the table, and return each one's remark."""
        said = {}
        for site, blocks in self._answer.homes.items():
            for block in blocks:
                line, places = self._answer.line(block, sums), self._places[block]
                table.values[places], table.freedom[places] = line.values, line.freedom
                table.covariance[np.ix_(places, places)] = line.covariance
                if line.remark < SHORT_FOLLOW_UP:
                    table.lost[block] = str(self._answer.failure(block, line.remark))
                elif np.isnan(line.remark) or line.remark < 0:
                    table.lost[block] = _SHORT if line.remark < 0 else _WITHHELD
                else:
                    said[block], table.caveats[block] = line.remark, line.caveats
                    table.rescued += [site] * line.rescued
            own = np.ix_(*[np.concatenate([self._places[block] for block in blocks])] * 2)
            table.covariance[own] = self._answer.joint(site, sums, table.covariance[own])
        return said

    def _with_freedom(self, means: Estimands, columns: Array) -> Estimands:
        wanted, freedom = self._options.small_sample, Freedom(*columns.T, applied=False)  # type: ignore[misc]
        whole = replace(freedom, shortfall=np.ones(len(means.labels)), applied=wanted)
        if isinstance(self._variance, Resampling):
            # Replicates refit the models, so their spread already shows what fitting costs.
            return replace(means, freedom=whole)
        if not wanted:
            return replace(means, freedom=freedom)
        stretch = np.sqrt(freedom.shortfall)
        return replace(means, covariance=means.covariance * np.outer(stretch, stretch), freedom=whole)


_WITHHELD = (
    "A site withheld the totals, as one patient carries most of a weight there or too few patients are behind them "
    "(max_row_share, min_cell). Overlap may be poor: simplify the model behind the weights, or choose a closer target."
)
_SHORT = (
    "Follow-up in an arm of that site ends before this time (short_follow_up). Choose earlier times, or fewer "
    "covariates in censoring_by."
)


def _lost_notes(lost: Mapping[Block, str]) -> Iterator[Note]:
    places: dict[tuple[str, str], list[str]] = {}
    for block, reason in lost.items():
        for label in block.labels:
            places.setdefault((label.method, reason), []).append(describe(replace(label, estimator=None, arm=None)))
    for (method, reason), names in places.items():
        yield Note("warning", f"There is no estimate for: {some(names)}. {reason}", method)
