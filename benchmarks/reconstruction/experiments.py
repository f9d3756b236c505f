"""The designs, sizes and seeds of the benchmark. Each experiment yields the lines of one table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.reconstruction import counts
from benchmarks.reconstruction.capture import DEFAULT, NOISELESS, OPEN, Capture, capture
from benchmarks.reconstruction.event_times import event_days
from benchmarks.reconstruction.fits import RareResponse, withheld_responses
from benchmarks.reconstruction.hazards import withheld_hazard_events
from benchmarks.reconstruction.replicates import replicate_leak
from benchmarks.reconstruction.rows import BLIND, HEAD_START, Effort, determined, recover
from benchmarks.reconstruction.trials import Trial
from benchmarks.reconstruction.views import View, crowd_view, site_view
from site_agent.disclosure.policy import Policy

Line = dict[str, Any]

SITE = "s0"  # the one under test
_OTHERS = (150, 150, 150)
# Every size up to where a site first has lines of its own, and then ever wider steps.
_SIZES = (*range(1, 16), 18, 21, 25, 30, 40, 50, 70, 100, 200)
_TARGET = {"roles": {"s3": "target"}}
FITS: Mapping[str, Mapping[str, Any]] = {
    "events": {},
    "events, with a power term": {},
    "events, with sex as a number": {"as_number": True},
    "a count": {"outcome": "count"},
    "events by a time": {"outcome": "time_to_event"},
    "patients in an arm": {"role": "treatment"},
    "missing outcomes": {"role": "missing"},
}
ANALYSES: Mapping[str, Mapping[str, Any]] = {
    "`center`, four methods": {
        "analyses": {"a": {"kind": "center", "methods": ["crude", "adjusted", "borrowed", "transported"]}}
    },
    "`center` and `meta`": {"analyses": {"a": {"kind": "center"}, "b": {"kind": "meta", "of": "a"}}},
    "`overall`": {"analyses": {"a": {"kind": "overall"}}},
    "`standardize`": {"analyses": {"a": {"kind": "standardize"}}},
    "`transport`, the target": {"analyses": {"a": {"kind": "transport", "target": SITE}}, "roles": {SITE: "target"}},
    "`transport`, a trial alone": {"analyses": {"a": {"kind": "transport", "target": "s3", "group": "trial"}}}
    | _TARGET,
    "`sensitivity`, the target": {
        "analyses": {"a": {"kind": "sensitivity", "target": SITE, "eta": [-0.5, 0.5]}},
        "roles": {SITE: "target"},
    },
    "`validate`, the source": {
        "analyses": {"a": {"kind": "validate", "source": SITE, "trial": "s1", "modifiers": ["age"]}},
        "roles": {SITE: "observational"},
    },
    "`validate`, the trial": {
        "analyses": {"a": {"kind": "validate", "source": "s1", "trial": SITE, "modifiers": ["age"]}},
        "roles": {"s1": "observational"},
    },
    "`cox`": {"analyses": {"a": {"kind": "cox", "hazard_model": "age + sbp + bmi"}}, "outcome": "time_to_event"},
}
KINDS: Mapping[str, Mapping[str, Any]] = {
    "Continuous outcome": {"outcome": "continuous"},
    "Count outcome": {"outcome": "count"},
    "Time to event": {"outcome": "time_to_event"},
    "Three numbers, a binary and three levels": {"covariates": ("age", "sbp", "bmi", "sex", "stage")},
    "One number and two binaries": {"covariates": ("bmi", "sex", "diabetes")},
    "One number": {"covariates": ("bmi",)},
}


def _trial(rows: int, **design: Any) -> Trial:
    return Trial((rows, *_OTHERS), **design)


def _solved(views: Sequence[View], effort: Effort = HEAD_START, bound: bool = True) -> Line:
    found = [recover(view, effort, seed) for seed, view in enumerate(views)]
    line: Line = {name: sum(getattr(one, name) for one in found) for name in ("rows", "exact", "guessed")}
    line |= {"numbers": max(one.numbers for one in found), "fits": f"{sum(one.fits for one in found)}/{len(found)}"}
    return line | {"determined": round(sum(map(determined, views)), 2) if bound else None}


def _at_site(trial: Trial, policy: Policy, seeds: int, effort: Effort = HEAD_START, bound: bool = True) -> Line:
    captures = [capture(trial, seed, policy) for seed in range(seeds)]
    values = trial.sizes[0] * (len(trial.covariates) + 2 * (trial.roles.get(SITE) != "target"))
    spent = {"size": trial.sizes[0], "share": round(max(one.spent(SITE) for one in captures) / values, 2)}
    stopped = {"stopped": sum(bool(one.record.failures) for one in captures)}
    return spent | stopped | _solved([site_view(one, SITE) for one in captures], effort, bound)


def curve(seeds: int) -> Iterator[Line]:
    """One site's rows under the open policy, which releases the same numbers however few its rows are."""
    for rows in (10, 20, 30, 50, 80):
        yield {"start": "head start"} | _at_site(_trial(rows), OPEN, seeds)
    yield {"start": "blind"} | _at_site(_trial(8), OPEN, seeds, BLIND, bound=False)


def budgets(seeds: int) -> Iterator[Line]:
    """Larger budgets than the default, where they are least safe: at a small site with one covariate."""
    for share in (0.3, 0.6, 1.0, 1.5):
        trial = _trial(16, covariates=("bmi",), outcome="count", **ANALYSES["`center`, four methods"])
        yield {"max_release_share": share} | _at_site(trial, Policy(max_release_share=share), seeds)


def sizes(seeds: int) -> Iterator[Line]:
    """One site's rows under the default policy."""
    for outcome in ("binary", "continuous"):
        for rows in _SIZES:
            yield {"outcome": outcome} | _at_site(_trial(rows, outcome=outcome), DEFAULT, seeds, bound=False)


def _with_controls(designs: Mapping[str, Mapping[str, Any]], seeds: int) -> Iterator[Line]:
    for name, design in designs.items():
        yield {"design": name, "policy": "open"} | _at_site(_trial(10, **design), OPEN, seeds, bound=False)
        yield {"design": name, "policy": "default"} | _at_site(_trial(40, **design), DEFAULT, seeds)


def analyses(seeds: int) -> Iterator[Line]:
    """Each analysis, at the site that releases most in it."""
    return _with_controls(ANALYSES, seeds)


def variables(seeds: int) -> Iterator[Line]:
    """Other outcomes and covariates, in `center`."""
    return _with_controls(KINDS, seeds)


def times(seeds: int) -> Iterator[Line]:
    """The days of one site's events, from its risks and restricted means at two times."""
    for name, policy, rows in (
        ("open", OPEN, 20),
        ("open", OPEN, 80),
        ("default", DEFAULT, 80),
    ):
        trial = _trial(rows, outcome="time_to_event")
        found = [event_days(site_view(capture(trial, seed, policy), SITE), seed) for seed in range(seeds)]
        yield {"policy": name, "size": rows} | dict(zip(found[0]._fields, np.sum(found, axis=0).tolist(), strict=True))


def crowds(seeds: int) -> Iterator[Line]:
    """Whole federations of four equal sites, as the coordinator and as one of the sites see them."""
    for party, limited, rows in (
        ("site", False, 12),
        ("coordinator", True, 8),
        *(("site", True, rows) for rows in (12, 25)),
    ):
        trial = Trial((rows,) * 4)
        with nullcontext() if limited else patch("estimators.study.crowds.crowd_limit", return_value=np.inf):
            captures = [capture(trial, seed, DEFAULT) for seed in range(seeds)]
        views = [crowd_view(one, trial.sites[party == "site" :]) for one in captures]
        line = {
            "party": party,
            "limit": "on" if limited else "off",
            "patients": 4 * rows,
            "methods": _methods(captures),
        }
        line |= _solved([view.pooled() for view in views], bound=False)
        yield line | {"determined": round(sum(map(determined, views)), 2)}


def _methods(captures: Sequence[Capture]) -> str:
    kept = (feature.name for one in captures for features in one.catalogue.features.values() for feature in features)
    return ", ".join(["crude", *sorted(set(kept) & {"adjusted", "borrowed"})])


def _counted(found: Sequence[counts.Found]) -> Line:
    return {name: sum(getattr(one, name) for one in found) for name in counts.Found._fields}


def events(seeds: int) -> Iterator[Line]:
    """Events by arm at the sites that withhold their lines, with 10% events."""
    plan = {"a": {"kind": "center", "methods": ["crude"], "conventional": False}, "b": {"kind": "meta", "of": "a"}}
    for small in ((31, 44, 57), (25, 31, 38, 44)):
        trial = Trial((*small, 400, 450, 500), covariates=(), analyses=plan, log_odds=-2.2)
        captures = [capture(trial, seed, DEFAULT) for seed in range(3 * seeds)]
        for name, steps in (
            ("`other sites`", "analysis/a/"),
            ("Mantel-Haenszel", "analysis/b/"),
            ("both", "analysis/"),
        ):
            yield {"small sites": len(small), "totals": name} | _counted(
                [counts.event_counts(c, steps) for c in captures]
            )


def steps(seeds: int) -> Iterator[Line]:
    """Small counts of a response, from the fit of its model with site intercepts. The control has no noise."""
    for name, design in FITS.items():
        for covariates in (("sex",), ("sex", "age", "sbp")):
            options = {"kind": "center", "methods": ["crude", "adjusted"], "conventional": False}
            if "power" in name and len(covariates) == 1:
                continue
            options |= {"outcome_model": ". + I(age**2)"} if "power" in name else {}
            options |= {"estimators": ["dr"]} if "role" in design else {}
            trial = RareResponse(covariates=covariates, analyses={"a": options}, **design)
            yield _controlled(name, trial, partial(withheld_responses, role=trial.role), 2 * seeds)
    trial = RareResponse(covariates=("sex", "age", "sbp"), outcome="time_to_event", analyses={"a": {"kind": "cox"}})
    yield _controlled("events, in `cox`", trial, withheld_hazard_events, 8 * seeds)


def _controlled(name: str, trial: Trial, search: Callable[[Capture], counts.Found], seeds: int) -> Line:
    line: Line = {"response": name, "covariates": ", ".join(trial.covariates)}
    for label, policy, trials in (("control", NOISELESS, seeds), ("default", DEFAULT, 3 * seeds)):
        withheld, found = np.sum([search(capture(trial, seed, policy)) for seed in range(trials)], axis=0)
        line[label] = f"{found} of {withheld}"
    return line


def levels(seeds: int) -> Iterator[Line]:
    """The count of a rare level at a site of 40 rows. The control prints the means that are withheld to cover it."""
    for methods in (["borrowed"], ["crude", "adjusted"]):
        plan = {"a": {"kind": "center", "methods": methods, "conventional": False}}
        trial = _trial(40, covariates=("age", "sbp", "rare"), outcome="continuous", analyses=plan)
        for covered in (False, True):
            with nullcontext() if covered else patch("estimators.study.needs._cover", return_value=[]):
                captures = [capture(trial, seed, DEFAULT) for seed in range(2 * seeds)]
            found = [counts.level_count(one, SITE, "rare", seed) for seed, one in enumerate(captures)]
            yield {"line": methods[-1], "means": "withheld" if covered else "printed"} | _counted(found)


def tables(seeds: int) -> Iterator[Line]:
    """The small cells of a site of 60 rows whose covariates all have levels."""
    for covariates in (("stage",), ("sex", "diabetes")):
        trial = Trial((60, 200, 200, 200), covariates)
        for name, policy in (("open", OPEN), ("default", DEFAULT)):
            found = [counts.whole_table(capture(trial, seed, policy), SITE, seed) for seed in range(seeds)]
            yield {"covariates": ", ".join(covariates), "policy": name} | _counted(found)


def replicates(seeds: int) -> Iterator[Line]:
    """The bootstrap replicates of crude means, at each of eight sites of 30 rows."""
    for count in (200, 2000):
        options = {"methods": ["crude"], "conventional": False, "variance": "bootstrap", "replicates": count}
        trial = Trial((30,) * 8, outcome="continuous", analyses={"a": {"kind": "center", **options}})
        captures = [capture(trial, seed, DEFAULT) for seed in range(seeds)]
        found = [replicate_leak(one, site, seed) for one in captures for seed, site in enumerate(trial.sites)]
        yield {"replicates": count} | dict(zip(found[0]._fields, np.sum(found, axis=0).tolist(), strict=True))


EXPERIMENTS: Mapping[str, Callable[[int], Iterator[Line]]] = {
    one.__name__: one
    for one in (curve, budgets, sizes, analyses, variables, times, crowds, events, steps, levels, tables, replicates)
}
