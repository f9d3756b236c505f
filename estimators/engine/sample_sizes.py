"""The rows behind each mean, and the freedom that they leave.

With n rows in the arm and an outcome model of p slopes on N rows, residuals keep ν = n (1 − 1/n − p/N) degrees of
freedom, and the sandwich is too small by about n / ν. A population of m rows has m − 1, and a survey its design's.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from estimators.core.cells import table
from estimators.core.cohort import Array
from estimators.core.dual import Dual
from estimators.core.evidence import Summand
from estimators.core.findings import Label
from estimators.core.fitted import Numbers
from estimators.core.local import Local
from estimators.core.statistic import Statistic, Sum
from estimators.core.tasks import Sums
from estimators.engine.blocks import Block
from estimators.engine.parts import Part
from estimators.engine.totals import Total, Totals, models_of
from estimators.models.model import Model
from estimators.models.newton import Fit
from protocol.plan.study import Study


class SurveyFreedom(Statistic):
    what = "the survey's degrees of freedom: its clusters less its strata"

    def __init__(self, step: str, sites: Sequence[str]) -> None:
        self.step, self._sites = step, sites

    @cached_property
    def sums(self) -> Sequence[Sum]:
        return [Sum(site, 1, (site,), table()) for site in self._sites]

    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        cohort = local.cohort
        units = cohort.size if cohort.cluster is None else len(np.unique(cohort.cluster))
        strata = 1 if cohort.stratum is None else len(np.unique(cohort.stratum))
        return {local.site: Summand([units - strata])}


def _size(model: Model, fit: Fit) -> tuple[float, float]:
    """A model's rows, and its slopes for each of them."""
    return fit.rows, int(fit.kept[model.columns > 0].sum()) / max(fit.rows, 1)


class SampleSizes:
    """Works at the coordinator and at a site alike, from the numbers that `pack` gives."""

    def __init__(self, study: Study, total: Total, surveys: Sequence[str]) -> None:
        self._study, self._layouts = study, total.layouts
        self._models = {model: 2 * place for place, model in enumerate(total.models)}
        self._surveys = {site: 2 * len(total.models) + place for place, site in enumerate(surveys)}
        self.inputs = 2 * len(total.models) + len(surveys)

    def pack(self, fits: Mapping[Any, Fit], surveys: Sums) -> Array:
        """`surveys` holds the answers to `SurveyFreedom`."""
        sizes = [_size(model, fits[model]) if model in fits else (0.0, 0.0) for model in self._models]
        return np.array([*np.ravel(sizes), *(surveys[site][0] for site in self._surveys)])

    def freedom(
        self, block: Block, means: Mapping[Label, Dual], totals: Totals, numbers: Array, given: Numbers | None = None
    ) -> Array:
        """(k, 3): each label's `own`, `shared` and `shortfall`, as in `Freedom`. A site passes its own `given`."""
        sizes = {}
        for model in models_of([self._layouts[part] for part in block.parts]) if means else ():
            size = numbers[self._models[model] : self._models[model] + 2]
            if given is not None and model.in_place and model.owned_at(given.local.site):
                size = np.array(_size(model, model.fitter.fit_in_place(given)))
            if size[0] and model.role in ("outcome", "treatment"):
                sizes[model] = size
        found = [
            self._of(x, means[x], block, totals, sizes, numbers) if x in means else (1, 1, 1) for x in block.labels
        ]
        return np.array(found, dtype=float).reshape(-1, 3)

    def _of(
        self, label: Label, mean: Dual, block: Block, totals: Totals, sizes: Mapping[Model, Array], numbers: Array
    ) -> tuple[float, float, float]:
        arm = self._study.arms.index(str(label.arm))
        # A rate has the same rows in two parts, for its count and its time, and they count once.
        sized: dict[Hashable, dict[Hashable, float]] = {}
        parts: set[Part] = set()
        source: Any
        for source in mean.slopes:
            part, position = source
            parts.add(part)
            for name in ("v", "n", ("v", arm)) if self._surveys.keys().isdisjoint(part.sites) else ():
                term = self._layouts[part].terms.get(name)
                if term and term.start <= position < term.start + term.width:
                    sized.setdefault(name, {})[part.sites, part.within, position] = totals.values[part][position]
        read = {name: sum(counts.values()) for name, counts in sized.items()}
        sizes = {model: size for model, size in sizes.items() if model.arm in (arm, None)}
        rows = self._arm_rows(arm, block, parts, totals, sizes)
        # A mean without an estimator is a crude one, whose variance has n − 1 already.
        slopes = max((size[1] for size in sizes.values()), default=0.0) if label.estimator else 0.0
        own = max(rows * (1 - slopes) - self._intercepts(arm, block, totals), 1.0)
        shortfall = max(rows / own, 1.0) if label.estimator and np.isfinite(rows) else 1.0
        population = max(min(read.values(), default=np.inf), 2.0)
        surveyed = {site for part in parts for site in part.sites if site in self._surveys}
        design = max(sum(numbers[self._surveys[site]] for site in surveyed), 1.0) if surveyed else np.inf
        return own, min(population - 1, design), max(shortfall, 1 + 1 / (population - 1))

    def _intercepts(self, arm: int, block: Block, totals: Totals) -> float:
        """One, or as many as the block counts under the name ("sites", arm)."""
        counted = (part for part in block.parts if ("sites", arm) in self._layouts[part].terms)
        return max((totals(part, ("sites", arm)).value for part in counted), default=1.0)

    def _arm_rows(self, arm: int, block: Block, used: set[Part], totals: Totals, sizes: Mapping[Model, Array]) -> float:
        """The block's own count if it has one, and otherwise the rows that its models were fitted on."""
        counted = [part for part in dict.fromkeys(block.parts) if ("n", arm) in self._layouts[part].terms]
        sites = {part.sites for part in used}
        if counted := [part for part in counted if part.sites in sites] or counted[:1]:
            return float(sum({(one.sites, one.within): totals(one, ("n", arm)).value for one in counted}.values()))
        if in_arm := [size[0] for model, size in sizes.items() if model.arm == arm]:
            return float(min(in_arm))
        return float(min((size[0] / len(self._study.arms) for size in sizes.values()), default=np.inf))
