"""The methods paragraphs, worded for a paper."""

from collections.abc import Mapping
from typing import Any

from coordinator.figures.analysis import Analysis, distinct, select
from coordinator.figures.kinds import layout_of
from coordinator.figures.references import cite
from coordinator.figures.wording import listing, plural
from protocol.plan import Study

_VARIANCES = {
    "sandwich": "the sandwich variance of the stacked estimating equations, which allows for the fitted models",
    "influence": "the estimator's influence function",
    "bootstrap": "a bootstrap within sites, refitting all models",
    "jackknife": "a delete-a-group jackknife",
}


def _opening(study: Study, document: Mapping[str, Any]) -> str:
    sites = select(document["sites"], status=("included", "withheld"))
    outcome = study.outcome
    event = f", the event being {outcome.labels[1]}" if outcome.type == "binary" and outcome.labels[1] != "1" else ""
    version = document["versions"].get("fedcausal", "")
    text = (
        f"Data from {plural(len(sites), 'site')} were analysed with fedcausal {version}, "
        "without pooling patient records: each site computed sums over its own rows and checked them against its "
        f"disclosure policy before release. The arms were {listing(study.arms, 20)} "
        f"(variable {study.treatment.column}; the first is the reference), and the outcome was {outcome.column} "
        f"({outcome.type}{event})."
    )
    if study.covariates:
        text += f" The baseline covariates were {listing(study.covariates, len(study.covariates))}."
    text += (
        " Each site used its complete rows."
        if outcome.when_missing == "drop"
        else " Each site used its rows with complete covariates and treatment; "
        "observed outcomes were weighted to stand for missing ones."
    )
    if excluded := distinct(select(document["sites"], status="excluded"), "site"):
        text += f" Excluded under their own disclosure rules: {listing(excluded, len(excluded))}."
    return text


def _inference(analysis: Analysis) -> str:
    options, text = analysis.options, ""
    for key in ("outcome_model", "treatment_model", "membership_model"):
        if isinstance(formula := getattr(options, key, None), str):
            text += f" The {key.replace('_', ' ')} had the terms {formula}."
    if getattr(options, "allocation", None) is not None:
        text += " The known randomisation probabilities were used."
    variance = _VARIANCES.get(getattr(options, "variance", ""))
    if variance and distinct(analysis.estimates, "estimator"):
        text += f" Standard errors of model-based estimates came from {variance}."
    if distinct(analysis.estimates, "band_lower"):
        text += " Simultaneous (sup-t) bands came from the estimates' joint covariance."
    return text


def methods_text(study: Study, document: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """The paragraphs, and the references that they cite."""
    paragraphs = [_opening(study, document)]
    for name, options in study.analyses.items():
        if name not in document["failures"]:
            analysis = Analysis.of(study, document, name)
            if own := layout_of(options.kind).methods(analysis):
                paragraphs.append(own + _inference(analysis))
    ratios = ", on the log scale for ratios" if study.outcome.type != "continuous" else ""
    paragraphs.append(
        f"Confidence intervals are at the {100 * study.confidence:g}% level{ratios}. "
        "No adjustment was made for multiple comparisons, except where a band is called simultaneous."
    )
    return cite(list(dict.fromkeys(paragraphs)))
