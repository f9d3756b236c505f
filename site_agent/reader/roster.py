"""Whose rows they are: which site each belongs to, that no patient comes twice, and that each is a patient."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from estimators.cohort import Array
from protocol.spelling import visible
from protocol.wording import plural
from site_agent.reader.cells import Cells, distinct, key_of, quoted
from site_agent.reader.levels import MISSING, LevelDecoder
from site_agent.reader.problems import MAX_EXAMPLES, Problems


class SiteSorter:
    """Reads the site column, and counts the rows that belong to no listed site."""

    def __init__(self, sites: Sequence[str], labels: Mapping[str, str]) -> None:
        meanings = {"": MISSING} | {key_of(site): position for position, site in enumerate(sites)}
        self._decoder = LevelDecoder(meanings, labels, None, False)
        self.unlisted: Counter[str] = Counter()

    def sort(self, cells: Cells) -> Array:
        """Each row's position among the sites; negative if it has none."""
        values, positions = distinct(cells)
        meanings = np.array([self._decoder.meaning(value) for value in values], dtype=np.int16)
        if meanings.min() < 0:
            counts = np.bincount(positions, minlength=len(values))
            for at in np.flatnonzero((meanings < 0) & (counts > 0)):
                value = values[at]
                self.unlisted[visible(value) if isinstance(value, str) else key_of(value)] += int(counts[at])
        return meanings.take(positions)

    def unlisted_names(self) -> str:
        names = [quoted(name) for name, _ in self.unlisted.most_common() if name]
        return ", ".join(names[:MAX_EXAMPLES]) + f" and {len(names) - MAX_EXAMPLES:,} more" * (
            len(names) > MAX_EXAMPLES
        )

    def notices(self, column: str) -> list[str]:
        notices, blank = [], self.unlisted[""]
        if rows := self.unlisted.total() - blank:
            names = self.unlisted_names()
            notices.append(f"Left out {plural(rows, 'row')} of sites that the plan does not list: {names}.")
        if blank:
            notices.append(f"Left out {plural(blank, 'row')} with nothing in column {quoted(column)}.")
        return notices


class PatientIds:
    """Finds ids that repeat within a site. Two sites may well use the same numbers."""

    def __init__(self) -> None:
        self._keys: list[Array] = []
        self._rows: list[Array] = []

    def add(self, ids: Array, sites: Array | None, rows: Array) -> None:
        keys = ids if sites is None else sites.astype(np.int64) << 32 | ids
        self._keys.append(keys[ids >= 0].astype(np.int64))
        self._rows.append(rows[ids >= 0])

    def report(self, column: str, names: Sequence[str], unit: str, problems: Problems) -> None:
        if not self._keys:
            return
        keys, rows = np.concatenate(self._keys), np.concatenate(self._rows)
        _, firsts, positions = np.unique(keys, return_index=True, return_inverse=True)
        repeats = np.flatnonzero(firsts[positions] != np.arange(len(keys)))
        if len(repeats):
            examples = ", ".join(
                f"{quoted(names[keys[at] & 0xFFFFFFFF])} ({unit}s {rows[firsts[positions[at]]]} and {rows[at]})"
                for at in repeats[:3]
            )
            problems.add(
                f"column {quoted(column)}: a patient id is repeated in {plural(len(repeats), 'row')}: {examples}. "
                "Export one row per patient; a long export, such as REDCap's, has one for each event or repeated form."
            )


class TotalsWatch:
    """Spots a spreadsheet's closing row of sums, which passes for a patient where only numbers are needed.

    It goes by arithmetic, since the word "Total" may be in any language and in a column that is not read.
    """

    def __init__(self) -> None:
        self._sums: Array | float = 0.0
        self._terms: Array | int = 0
        self._last: tuple[Array, int] | None = None

    def add(self, columns: Sequence[Array], rows: Array, complete: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums = self._sums + np.array([np.nansum(column) for column in columns])
        self._terms = self._terms + np.array([np.count_nonzero(np.abs(column) > 0) for column in columns])
        self._last = (np.array([column[-1] for column in columns]), int(rows[-1])) if complete[-1] else None

    def report(self, unit: str, problems: Problems) -> None:
        if self._last is None:
            return
        last, row = self._last
        # Among a handful of numbers, one may be the sum of the others by chance.
        if np.any((self._terms > 5) & (last != 0)) and np.allclose(self._sums - last, last, rtol=1e-4, atol=0):
            problems.add(f"{unit} {row} is the sum of the {unit}s above it, so it is not a patient. Delete it.")
