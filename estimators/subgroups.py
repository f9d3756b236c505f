"""Subgroups and strata as slices of a cohort, from the levels and cuts that the plan declares."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise, product

import numpy as np

from estimators.cells import Slice
from estimators.cohort import Array, Cohort
from protocol.options.subgroups import SubgroupOptions
from protocol.plan import Study

Cuts = Mapping[str, Sequence[float]]


def band_labels(study: Study, cuts: Cuts, name: str) -> list[str]:
    """`sex=F`, or `age<65`, `65<=age<80` and `age>=80`."""
    if labels := study.covariates[name].labels:
        return [f"{name}={label}" for label in labels]
    edges = [f"{cut:.12g}" for cut in cuts[name]]
    return [f"{name}<{edges[0]}", *(f"{low}<={name}<{high}" for low, high in pairwise(edges)), f"{name}>={edges[-1]}"]


def band_codes(cuts: Cuts, name: str, cohort: Cohort) -> Array:
    column = cohort.covariates[name]
    return np.searchsorted(cuts[name], column, side="right") if name in cuts else column


def _select(cuts: Cuts, wanted: Mapping[str, int], cohort: Cohort) -> Array:
    return np.asarray(np.all([band_codes(cuts, name, cohort) == code for name, code in wanted.items()], axis=0))


def crossed_slices(study: Study, cuts: Cuts, names: Sequence[str]) -> list[Slice]:
    """Every combination of the levels or bands of these covariates, as one family."""
    family = ",".join(f"{name}{list(cuts.get(name, ())) or ''}" for name in names)
    return [
        Slice(
            family,
            ",".join(label for _, label in chosen),
            partial(_select, cuts, {name: code for name, (code, _) in zip(names, chosen, strict=True)}),
        )
        for chosen in product(*(enumerate(band_labels(study, cuts, name)) for name in names))
    ]


def subgroup_slices(study: Study, options: SubgroupOptions) -> list[Slice]:
    families = [options.subgroups] if options.subgroup_by == "joint" else [(name,) for name in options.subgroups]
    return [one for names in families if names for one in crossed_slices(study, options.cuts, names)]
