"""p_c(X), the probability of belonging to each population, which carries all sites' patients to that one."""

from collections.abc import Sequence

from estimators.core.dual import Dual
from estimators.core.findings import Note
from estimators.core.items import Feature, term_item
from estimators.core.rows import Rows
from estimators.models.against_rest import AgainstRest
from estimators.models.classifier import Classifier
from estimators.models.scope import Scope
from estimators.models.specification import Populations

_INSTEAD = "Each site has a logistic model against the rest instead, which estimates the same probabilities"
_MULTINOMIAL = Feature(
    "multinomial",
    4,
    "One multinomial model of site membership would release too many totals for so few patients. "
    f"{_INSTEAD} a little less efficiently.",
    economy=True,
)
_TOO_LARGE = f"One multinomial model of membership in so many sites would need very large messages. {_INSTEAD}."
# The numbers in a multinomial model's information, which each site sends at each step. These take 8 MB.
_MOST_NUMBERS = 500_000


class Membership:
    """One multinomial logit, or else a logistic regression for each population against the rest."""

    def __init__(
        self, scope: Scope, formula: str | None, covariates: Sequence[str], sites: tuple[str, ...], classes: Populations
    ) -> None:
        self._columns, design = {name: column for column, name in enumerate(classes)}, scope.design(formula, covariates)
        self.withheld = {
            covariate: names
            for covariate in design.formula.variables
            if (names := tuple(name for name, own in classes.items() if _withholds(scope, name, own, covariate)))
        }
        count, width = len(classes), design.width
        too_large = count > 2 and count * (count - 1) * width * (width + 1) / 4 > _MOST_NUMBERS
        if too_large:
            scope.remarks.notes.append(Note("info", _TOO_LARGE, "borrowed"))
        kind = Classifier if count <= 2 or (not too_large and scope.keeps(_MULTINOMIAL)) else AgainstRest
        common = {"study": scope.study, "design": design, "sites": sites, "classes": classes, "itemised": True}
        self.model = scope.model(kind(title="site membership model", withhold=self.withheld, **common))  # type: ignore[arg-type]

    def column(self, name: str) -> int:
        """Of a population in `everywhere`."""
        return self._columns[name]

    def everywhere(self, rows: Rows) -> Dual:
        """(n, populations)"""
        return rows.predict(self.model)

    def of(self, rows: Rows, name: str) -> Dual:
        return rows.predict(self.model, self.column(name))


def _withholds(scope: Scope, name: str, sites: tuple[str, ...], covariate: str) -> bool:
    return name == scope.other_sites or not scope.grants(name, sites, term_item(covariate))
