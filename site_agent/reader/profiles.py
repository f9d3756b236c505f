"""What each column of a sample file looks like, for drafting a plan from it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from estimators.cohort import Array
from protocol.spelling import visible
from protocol.variables import MAX_LEVELS
from site_agent.reader.cells import MISSING_MARKS, MISSING_WORDS, Cells, distinct, key_of
from site_agent.reader.notation import Notation
from site_agent.reader.numbers import NumberDecoder
from site_agent.reader.problems import Problems
from site_agent.reader.settings import ColumnSettings, ReaderSettings
from site_agent.reader.table import Table


@dataclass
class Profile:
    name: str
    labels: Mapping[str, str]
    spellings: dict[str, str] = field(default_factory=dict)  # by key; no more are added past MAX_LEVELS
    missing_words: set[str] = field(default_factory=set)
    present: int = 0
    numbers: int = 0  # of the present cells
    consecutive: bool = True  # each row is the last plus one, as row numbers are
    present_at: Counter[str] = field(default_factory=Counter)  # by the site's key

    @property
    def numeric(self) -> bool:
        return self.numbers == self.present and not self.labelled

    @property
    def labelled(self) -> bool:
        return bool(self.spellings) and all(key in self.labels for key in self.spellings)

    @property
    def levels(self) -> list[str]:
        """In the order of their numbers, else of the alphabet. A value label stands for its code."""

        def order(key: str) -> tuple[float, str]:
            return (float(key), "") if key.removeprefix("-").replace(".", "", 1).isdecimal() else (np.inf, key)

        keys = sorted(self.spellings, key=order)
        names = [visible(self.labels[key]) for key in keys] if self.labelled else []
        # Labels that repeat, or that read as other codes, would make the draft ambiguous.
        if len({key_of(name) for name in names} - {"", *keys}) == len(keys):
            return names
        return [self.spellings[key] for key in keys]

    def take_in(self, cells: Cells, numbers: Array, missing: frozenset[str], sites: Array | None) -> None:
        values, positions = distinct(cells)
        used = np.bincount(positions, minlength=len(values)) > 0
        present = ~np.isnan(numbers)
        # Past the cap only cells that are not numbers need a look, which keeps a long column of measurements cheap.
        unread = np.bincount(positions[~present], minlength=len(values)) > 0
        is_value = np.ones(len(values), dtype=bool)
        for at in np.flatnonzero(used).tolist():
            if len(self.spellings) > MAX_LEVELS and not unread[at]:
                continue
            key = key_of(values[at])
            spelling = visible(values[at]) if isinstance(values[at], str) else key
            is_value[at] = key not in missing and key not in MISSING_WORDS
            if key in MISSING_WORDS:
                self.missing_words.add(spelling)
            elif is_value[at] and len(self.spellings) <= MAX_LEVELS:
                self.spellings.setdefault(key, spelling)
        self.numbers += int(present.sum())
        present = is_value[positions]
        self.present += int(present.sum())
        self.consecutive &= bool((np.diff(numbers) == 1).all())
        if sites is not None:
            self.present_at.update(sites[present].tolist())


def profile_table(table: Table, settings: ReaderSettings, site_at: int | None) -> tuple[list[Profile], int]:
    """A profile of every column, and the number of rows."""
    positions = range(len(table.header))
    profiles = [Profile(" ".join(visible(table.header[at]).split()), table.value_labels(at)) for at in positions]
    missing = MISSING_MARKS.union(map(key_of, settings.missing))
    decoder = NumberDecoder(settings.missing, ColumnSettings(), Notation(settings.decimal), {})
    problems, size = Problems(table.origin, table.unit), 0
    for chunk in table.chunks(positions, problems):
        if not len(chunk.rows):
            continue
        size += len(chunk.rows)
        sites = None
        if site_at is not None:
            values, owners = distinct(chunk.columns[site_at])
            sites = np.array([key_of(value) for value in values], dtype=object)[owners]
        for profile, cells in zip(profiles, chunk.columns, strict=True):
            profile.take_in(cells, decoder.decode(cells, chunk.rows)[0], missing, sites)
    problems.raise_any()
    return profiles, size
