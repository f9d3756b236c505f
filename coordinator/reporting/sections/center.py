"""The report's section for `kind = "center"`."""

from collections import Counter
from dataclasses import replace

from coordinator.reporting.analysis import Analysis, Row, distinct, select
from coordinator.reporting.charts.chart import Chart
from coordinator.reporting.charts.forests import forest
from coordinator.reporting.formats import listing, p_value, words
from coordinator.reporting.sections.all_sites import ALL_SITES, arm_counts, count_columns, overall_rows
from coordinator.reporting.sections.arm_overlap import TABLES, arm_overlap_panels, overlap_methods, overlap_sentences
from coordinator.reporting.sections.kinds import EVERY_CONTROL, diagnostic_panels
from coordinator.reporting.sections.layout import Control, Drawn, Layout, Panel, standard_controls
from coordinator.reporting.sections.tables import estimates_table
from estimators.models.scope import other_sites

# In order of preference for the opening sentence: `adjusted` is precise and assumes nothing about other sites.
_METHODS = {
    "adjusted": "adjusted for covariates within each site",
    "crude": "from each site's unadjusted arm means",
    "borrowed": "borrowing information from all sites",
    "transported": "transported to each site from the other sites",
}


def _by_site(analysis: Analysis) -> list[Row]:
    return analysis.rows(method=tuple(_METHODS))


def _site(row: Row) -> str:
    name = str(row["population"])
    return f"site {name}" if name.isdigit() else name


def _range_sentence(analysis: Analysis, rows: list[Row], first: bool) -> str:
    low, high = min(rows, key=lambda row: row["estimate"]), max(rows, key=lambda row: row["estimate"])
    if len(rows) == 1:
        together = (
            low["population"] == other_sites(analysis.study)
            and len(distinct(analysis.rows(method=low["method"]), "population")) == 1
        )
        return f"{'In all sites together' if together else f'At {_site(low)}'}, {analysis.effect_sentence(low)}."
    subject = f"In each site's own patients, {analysis.subject(low)}" if first else f"For {analysis.comparison(low)} it"
    ends = f"{analysis.effect(low)} at {_site(low)} to {analysis.effect(high, unit=False)} at {_site(high)}"
    return f"{subject} runs from {ends}."


def _certainty_sentence(analysis: Analysis, rows: list[Row]) -> str:
    verdicts = Counter(map(analysis.verdict, rows))
    if len(rows) == 1:
        return f"The interval {'includes' if verdicts[0] else 'excludes'} zero."
    sides = [f"{word} at {verdicts[sign]}" for sign, word in ((-1, "lower"), (1, "higher")) if verdicts[sign]]
    if not sides:
        return "Every site's interval includes zero."
    what = f"With {analysis.arm_name(rows[0]['arm'])} the {analysis.measure_name('mean')}"
    return f"{what} is {listing(sides)} of the {len(rows)} sites, counting only intervals that exclude zero."


def _spread_sentences(analysis: Analysis, rows: list[Row], first: bool) -> list[str]:
    """The extreme sites are named only if they differ by more than chance: otherwise they are the luckiest."""
    row, named = rows[0], [one for one in rows if one["population"] != other_sites(analysis.study)]
    tests = select(analysis.tests, test="homogeneity", method=row["method"], arm=row["arm"])
    if len(rows) == 1:
        return [_range_sentence(analysis, rows, first), _certainty_sentence(analysis, rows)]
    p = p_value(tests[0]["p"], prefix=True) if tests else ""
    if tests and tests[0]["p"] < 1 - analysis.study.confidence:
        differ = f"The sites' estimates differ by more than chance would explain ({p})."
        return [
            _range_sentence(analysis, (named[1:] and named) or rows, first),
            _certainty_sentence(analysis, named),
            differ,
        ]
    subject = analysis.subject(row) if first else f"that for {analysis.comparison(row)}"
    verdict = f"varies no more than chance would explain ({p})" if tests else "has no test of whether it varies"
    sentences = [f"From site to site, {subject} {verdict}."]
    if len(named) < len(rows):
        sentences.append(
            f'That compares only the lines shown, and misses any differences within "{other_sites(analysis.study)}".'
        )
    for pooled in select(overall_rows(analysis)[0], arm=row["arm"], reference=row["reference"])[-1:]:
        sentences.append(f"In all sites together it is {analysis.effect(pooled)}.")
    return sentences


def _main_method(analysis: Analysis) -> str | None:
    return next((name for name in _METHODS if analysis.rows(method=name)), None)


def _answer(analysis: Analysis) -> list[str]:
    method = _main_method(analysis)
    rows = analysis.rows(method=method, reference=analysis.study.arms[0])
    if method is None or not rows:
        return ["No site has an estimate in the reference arm and another, so no effect can be stated."]
    sentences: list[str] = []
    for arm in distinct(rows, "arm"):
        sentences += _spread_sentences(analysis, select(rows, arm=arm), not sentences)
    return [*overlap_sentences(analysis), *sentences, f"The sites' estimates are {_METHODS[method]}."]


def _controls(analysis: Analysis) -> list[Control]:
    """The conventional regressions have their own table, and are no choice of method."""
    return standard_controls(replace(analysis, estimates=_by_site(analysis)))


def _methods(analysis: Analysis) -> str:
    rows = _by_site(analysis)
    ways = [f"{_METHODS[name]} ({name})" for name in distinct(rows, "method")]
    estimators = [words("estimator", name).lower() for name in distinct(rows, "estimator")]
    text = f"Treatment effects in each site's own population were estimated [@robertson2021]: {'; '.join(ways)}."
    if estimators:
        text += f" Models were combined by {listing(estimators)} estimation."
    if analysis.rows(method="adjusted"):
        alone = analysis.options.own_models or analysis.whole.diagnostic("models", statistic="own_models")
        own = "were fitted within each site" if alone else "had site intercepts and shared slopes"
        text += f" For adjusted estimates, regressions {own}."
    if analysis.rows(method=("borrowed", "transported")) and set(distinct(rows, "estimator")) != {"g"}:
        apart = analysis.whole.diagnostic("models", statistic="against_rest")
        how = "a logistic regression for each site against the rest" if apart else "multinomial logistic regression"
        text += f" Site membership was modelled by {how}."
        if analysis.options.allocation_varies or isinstance(analysis.options.allocation, dict):
            text += " The chance of each arm was each site's own, as was each patient's weight."
    study = analysis.study
    used = select(analysis.document["sites"], role=("trial", "observational"), status=("included", "withheld"))
    shared = study.covariates_at(*distinct(used, "site"))
    if estimators and (lacking := [name for name in study.covariates if name not in shared]):
        text += f" The models left out {listing(lacking, 30)}, which not every site had."
    if groups := [name for name in distinct(rows, "population") if name in study.populations]:
        text += f" Each of these groups of sites was reported as one population: {listing(groups, 30)}."
    if select(analysis.tests, test="homogeneity"):
        tests = select(analysis.tests, test="homogeneity")
        test = "an F test" if distinct(tests, "df_residual") or distinct(tests, "small_sample_p") else "a Wald test"
        text += f" Equality of the differences at the sites was assessed by {test}"
        apart = select(analysis.document["withheld"], item="between")
        text += ", with withheld covariances taken as zero." if apart else " that uses their full covariance."
    if other_sites(study) in distinct(rows, "population"):
        text += (
            " Sites that could not release an estimate of their own were analysed as one population, "
            f'"{other_sites(study)}", with the arms compared within each site.'
        )
    if select(analysis.tests, test="center_outcome"):
        how = (
            "comparing the sites' mean residuals"
            if study.outcome.duration_column
            else "comparing nested outcome models"
        )
        text += f" Whether site predicts the outcome given the covariates was tested by {how}."
    return text + overlap_methods(analysis)


def _forest(view: Analysis, series: str | None = "method") -> Chart | None:
    order = {site["population"]: place for place, site in enumerate(view.document["sites"])}
    rows = [*_by_site(view), *view.diagnostic("subgroups", withheld=True)]
    rows.sort(key=lambda row: order.get(row["population"], len(order)))
    overall, counts = overall_rows(view) if rows else ([], {})
    rows += [row | {"population": None} for row in overall]
    return forest(
        view,
        rows,
        label=lambda row: (
            row["population"]
            or ALL_SITES + f" ({words('method', row['method'])})" * (series is None and row["method"] not in _METHODS)
        ),
        series=series,
        summary=lambda row: row["population"] is None,
        columns=count_columns(view, rows, arm_counts(view) | counts, lambda row: row["population"]),
    )


def main_forest(view: Analysis) -> Chart | None:
    """Only the method that the opening sentences speak of."""
    return _forest(view.narrow("method", _main_method(view)), series=None)


def _estimators(view: Analysis) -> Drawn:
    rows = _by_site(view)
    method = next((name for name in _METHODS if len(distinct(select(rows, method=name), "estimator")) > 1), None)
    return forest(view, select(rows, method=method), series="estimator", title=words("method", method))


def _subgroups(view: Analysis) -> Drawn:
    rows = [*_by_site(view), *view.diagnostic("subgroups", withheld=True)]
    method = next((name for name in _METHODS if distinct(select(rows, method=name), "subgroup")), None)
    return forest(view, select(rows, method=method), series="subgroup", title=words("method", method))


def _conventional(view: Analysis) -> Drawn:
    return estimates_table(view, [row for row in view.estimates if row["method"] not in _METHODS], ["method"])


def _panels(analysis: Analysis) -> list[Panel]:
    shown = distinct(_by_site(analysis), "method")
    legend = " ".join(f"{words('method', name)}: {_METHODS[name]}." for name in shown)
    family = "sites and subgroups" if distinct(analysis.estimates, "subgroup") else "sites"
    bands = f" Thin lines hold for all {family} at once." if distinct(analysis.estimates, "band_lower") else ""
    name = other_sites(analysis.study)
    rest = f' The line "{name}" is that of the sites which cannot release one of their own.' * bool(
        analysis.rows(population=name)
    )
    return [
        Panel(
            "forest",
            "Each site's effect, by method",
            _forest,
            EVERY_CONTROL,
            f"Marks are estimates and bars are {analysis.confidence} confidence intervals.{bands} {legend}{rest}",
        ),
        Panel(
            "subgroups",
            "Subgroups side by side",
            _subgroups,
            ("method", "estimator", "measure", "arm"),
            f"Each site's effect within subgroups of its own patients.{bands}",
        ),
        Panel(
            "estimators",
            "Estimators side by side",
            _estimators,
            ("method", "measure", "subgroup", "arm"),
            "The estimators lean on different working models. Where they disagree, one of those models fits poorly.",
            folded=True,
        ),
        Panel(
            "conventional",
            "Conventional pooled regressions",
            _conventional,
            ("arm",),
            "The treatment coefficient of ordinary least squares on all sites, for comparison. "
            "It is one number for everyone, and need not be the effect at any site.",
        ),
        *arm_overlap_panels(analysis),
        *diagnostic_panels(analysis, but=("arms", "models", "subgroups", *TABLES)),
    ]


LAYOUT = Layout("The effect at each site", _answer, _methods, _panels, _controls, _by_site)
