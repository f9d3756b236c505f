"""Who takes part in a study, as settled before any sum leaves a site."""

from dataclasses import dataclass

# With fewer contributors than this, a sum says something about one site.
CROWD = 3
# No site can check a masked total, so the results warn where one counts fewer patients than this.
FEW_PATIENTS = 5


@dataclass(frozen=True)
class Roster:
    """One roster serves the whole study: totals with and without a site would give that site's own."""

    excluded: frozenset[str] = frozenset()
    withheld: frozenset[str] = frozenset()  # pooled into one population, which gets no results
    hidden: frozenset[tuple[str, str, str]] = frozenset()  # (site, family, label) of each slice held back
