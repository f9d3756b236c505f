"""Which items would give which others away, so that a site that withholds one withholds those too."""

from collections.abc import Mapping

from estimators.analyses import kind_of
from estimators.core import items
from estimators.core.items import ARMS, BETWEEN, CLASS, JOINT, LINES, ROWS, TRANSPORTED, Item, baseline_item, term_item
from protocol.plan.study import Study

# With fewer other columns than this, and too few numbers among them, a search finds a count from a site's estimates.
_FEWEST_COLUMNS = 8


def _cover(study: Study) -> list[str]:
    """The covariates whose means a site withholds along with any count of a level.

    A site's predicted mean in each arm is close to βᵀ x̄, with β known to all. That is one equation for each arm, which
    gives the count unless more unknown means than that go with it.
    """
    numbers = [name for name, covariate in study.covariates.items() if not covariate.levels]
    return numbers[: len(study.arms) + 1] if len(numbers) >= len(study.arms) else list(study.covariates)


def needs_of(study: Study) -> dict[Item, set[Item]]:
    """For each item, all those that must be granted with it."""
    levelled = [name for name, covariate in study.covariates.items() if covariate.levels]
    needs: dict[Item, set[Item]] = {ROWS: set(), ARMS: {ROWS}, LINES: {ARMS}, CLASS: {ROWS}, JOINT: {ROWS}}
    needs[items.RESIDUALS] = {LINES, *map(baseline_item, study.covariates)}
    for name in study.covariates:
        needs[term_item(name)] = {CLASS, *map(term_item, study.indicators_of(name))}
        needs[baseline_item(name)] = {ARMS, term_item(name), *map(baseline_item, study.indicators_of(name))}
    needs[TRANSPORTED] = {LINES, CLASS, *map(baseline_item, study.covariates)}
    lines = set(map(baseline_item, study.covariates))
    needs[BETWEEN] = {JOINT, LINES, *lines}
    needs[items.ADJUSTED] = {LINES}
    needs[BETWEEN].add(items.ADJUSTED)
    needs[items.CASE_MIX] = {ROWS, *map(term_item, study.covariates)}
    needs |= {one: {LINES} for one in (items.STANDARDIZED, items.CARRIED, items.GAP)}
    needs[items.ACROSS] = {LINES, JOINT}
    needs |= {items.REACH: {ARMS, *lines}, items.WEIGHTS: {items.REACH}}
    needs |= {one: {items.STANDARDIZED, *lines} for one in (items.OTHER_TARGETS, items.MODELLED)}
    if any(kind_of(options.kind).predicts_by_site for options in study.analyses.values()):
        cover = _cover(study)
        for name in cover:
            needs[term_item(name)].update(map(term_item, levelled))
            needs[baseline_item(name)].update(map(baseline_item, levelled))
        columns = sum(max(len(covariate.labels) - 1, 1) for covariate in study.covariates.values())
        if len(study.covariates) - len(levelled) < len(study.arms) and columns < _FEWEST_COLUMNS:
            needs[CLASS].update(map(term_item, levelled))
    first = {item: _reached(needs, item) for item in needs}
    if len(study.outcomes) < 2:
        return first
    for outcome in list(study.outcomes)[1:]:
        # Numbers that rest on no outcome are nearly the same for all, so they cannot be granted for a later one alone.
        for item, needed in first.items():
            needs[item.of(outcome)] = {one.of(outcome) for one in needed} | (
                set() if LINES in {item, *needed} else {item}
            )
    return {item: _reached(needs, item) for item in needs}


def _reached(needs: Mapping[Item, set[Item]], item: Item) -> set[Item]:
    found, fresh = {item}, needs[item]
    while fresh:
        found |= fresh
        fresh = set[Item]().union(*(needs[one] for one in fresh)) - found
    return found - {item}
