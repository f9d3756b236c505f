"""Subgroups and strata as slices of a cohort, from the levels and cuts that the plan declares."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np

from estimators.cells import Slice
from estimators.cohort import Array, Cohort
from protocol.options.subgroups import SubgroupOptions, band_labels
from protocol.plan import Study

Cuts = Mapping[str, Sequence[float]]


def band_codes(cuts: Cuts, name: str, cohort: Cohort) -> Array:
    column = cohort.covariates[name]
    return np.searchsorted(cuts[name], column, side="right") if name in cuts else column


def _select(cuts: Cuts, wanted: Mapping[str, int], cohort: Cohort) -> Array:
    return np.asarray(np.all([band_codes(cuts, name, cohort) == code for name, code in wanted.items()], axis=0))


def crossed_slices(study: Study, cuts: Cuts, names: Sequence[str]) -> list[Slice]:
    """Every combination of the levels or bands of these covariates, as one family."""
    return list(strata_of(study, cuts, {}, names))


def strata_of(study: Study, cuts: Cuts, fixed: Mapping[str, int], names: Sequence[str]) -> dict[Slice, dict[str, int]]:
    """The slices, with their codes, that `names` cut from the subgroup with the codes `fixed`."""
    labels = {name: band_labels(study, cuts, name) for name in (*fixed, *names)}
    family = ",".join(f"{name}{list(cuts.get(name, ())) or ''}" for name in labels)
    strata = {}
    for chosen in product(*([fixed[name]] if name in fixed else range(len(labels[name])) for name in labels)):
        codes = dict(zip(labels, chosen, strict=True))
        label = ",".join(labels[name][code] for name, code in codes.items())
        strata[Slice(family, label, partial(_select, cuts, codes))] = codes
    return strata


def subgroup_slices(study: Study, options: SubgroupOptions) -> list[Slice]:
    families = [options.subgroups] if options.subgroup_by == "joint" else [(name,) for name in options.subgroups]
    return [one for names in families if names for one in crossed_slices(study, options.cuts, names)]
