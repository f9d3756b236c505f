"""From a table to each site's complete rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from estimators.cohort import Array, Cohort
from protocol.errors import InputError, near_miss
from protocol.plan import Study
from site_agent.reader import limits
from site_agent.reader.cells import Cells, key_of, quoted, take
from site_agent.reader.columns import DESIGN, Need, locate, make_decoder, plan_needs
from site_agent.reader.gathering import Gathering
from site_agent.reader.levels import ENCODING_HINT, GroupDecoder
from site_agent.reader.notation import Notation, settle
from site_agent.reader.problems import Fault, Problems
from site_agent.reader.roster import PatientIds, SiteSorter, TotalsWatch
from site_agent.reader.settings import ReaderSettings
from site_agent.reader.sources import Source, open_table
from site_agent.reader.table import Chunk, Table

_DEFAULTS = ReaderSettings()
# REDCap adds these to an export that may hold several rows for a patient, and always puts the patient's id first.
_REDCAP_LONG = {"redcap_event_name", "redcap_repeat_instance"}


def read_cohort(study: Study, site: str, source: Source, settings: ReaderSettings | None = None) -> Cohort:
    """One site's complete rows, from a file, a DataFrame or (with no source) the query in its settings."""
    if site not in study.sites:
        raise InputError(f"The plan has no site '{site}'. {near_miss(str(site), list(study.sites))}")
    return _read(study, [site], source, None, settings or _DEFAULTS)[0][site]


def split_cohorts(
    study: Study, source: Source, site_column: str, settings: ReaderSettings | None = None
) -> tuple[dict[str, Cohort], list[str]]:
    """Every site's complete rows from one pooled table, and notices about rows that belong to no listed site."""
    return _read(study, list(study.sites), source, site_column, settings or _DEFAULTS)


def _read(
    study: Study, sites: Sequence[str], source: Source, site_column: str | None, settings: ReaderSettings
) -> tuple[dict[str, Cohort], list[str]]:
    needs = plan_needs(study, sites, settings)
    if site_column is not None:
        needs.append(Need("site", site_column, sites))
    if settings.id_column:
        needs.append(Need("id", settings.id_column, sites))
    whose = "The data" if site_column is not None else f"The data of site '{sites[0]}'"
    with open_table(source, settings, {key_of(need.heading) for need in needs}, whose) as table:
        if not settings.id_column and _REDCAP_LONG.intersection(table.header[1:]):
            needs.append(Need("id", table.header[0], sites))
        reading = _Reading(study, sites, needs, table, settings, {})
        reading.run()
        if proven := reading.proven_decimals():
            reading = _Reading(study, sites, needs, table, settings, proven)
            reading.run()
        return reading.finish()


def _absent(values: Array) -> Array:
    return np.isnan(values) if values.dtype.kind == "f" else values < 0


class _Reading:
    """One pass over a table."""

    def __init__(
        self,
        study: Study,
        sites: Sequence[str],
        needs: Sequence[Need],
        table: Table,
        settings: ReaderSettings,
        decimals: Mapping[str, str],
    ) -> None:
        self.sites, self.table = sites, table
        self.problems = Problems(table.origin, table.unit)
        self.positions = locate(needs, table, self.problems)
        self.site_need = next((need for need in needs if need.use == "site"), None)
        self.sorter = None
        if self.site_need:
            if self.site_need not in self.positions:
                self.problems.raise_any()
            self.sorter = SiteSorter(sites, table.value_labels(self.positions[self.site_need]))
        self.notations = {
            need.heading: Notation(decimals.get(need.heading) or need.own.decimal or settings.decimal) for need in needs
        }
        self.decoders = {
            need: make_decoder(need, settings, table, table.value_labels(at), self.notations[need.heading])
            for need, at in self.positions.items()
            if need.use != "site"
        }
        # One more entry, always false, answers for the rows of unlisted sites.
        self.wanted_at = {
            need: np.array([*map(set(need.sites).__contains__, sites), False]) for need in self.decoders if self.sorter
        }
        optional = ("outcome",) if study.outcome.when_missing == "weight" else ()
        self.required = [need for need in self.decoders if need.use not in ("id", *DESIGN, *optional)]
        self.gaps = {need: np.zeros(len(sites), dtype=np.int64) for need in self.required}
        self.gatherings = [Gathering(site) for site in sites]
        self.ids = PatientIds()
        self.totals = TotalsWatch()
        self.rows_read = 0

    def run(self) -> None:
        if self.problems and not self.positions:
            return
        order = sorted(set(self.positions.values())) or [0]
        for chunk in self.table.chunks(order, self.problems):
            if len(chunk.rows):
                self.rows_read += len(chunk.rows)
                limits.check_limit(self.table.origin, self.rows_read, limits.MAX_ROWS, "rows")
                by_position = dict(zip(order, chunk.columns, strict=True))
                self._take_in(chunk, {need: by_position[at] for need, at in self.positions.items()})

    def _take_in(self, chunk: Chunk, cells: Mapping[Need, Cells]) -> None:
        size = len(chunk.rows)
        owners = np.maximum(self.sorter.sort(cells[self.site_need]), -1) if self.sorter and self.site_need else None
        all_listed = owners is None or owners.min() >= 0
        complete = np.ones(size, dtype=bool) if owners is None else owners >= 0
        values, wanted = {}, {}
        for need in self.decoders:
            everywhere = all_listed and len(need.sites) == len(self.sites)
            wanted[need] = None if owners is None or everywhere else self.wanted_at[need][owners]
            values[need] = self._decode(need, cells[need], chunk.rows, wanted[need])
        for need in self.required:
            absent = _absent(values[need])
            if (mask := wanted[need]) is not None:
                absent &= mask
            if absent.any():
                complete &= ~absent
                self.gaps[need] += absent.sum() if owners is None else self._per_site(owners[absent])
        for need in self.decoders:
            if need.use == "id":
                self.ids.add(values.pop(need), owners, chunk.rows)
            elif need.use in DESIGN:
                mask = wanted[need]
                self._check_design(need, values[need], complete if mask is None else complete & mask, cells, chunk)
        if self.table.may_end_in_totals and owners is None:
            self.totals.add([column for column in values.values() if column.dtype.kind == "f"], chunk.rows, complete)
        self._gather(values, owners, complete)

    def _per_site(self, owners: Array) -> Array:
        return np.bincount(owners + 1, minlength=len(self.sites) + 1)[1:]

    def _decode(self, need: Need, cells: Cells, rows: Array, wanted: Array | None) -> Array:
        """The column's values. Only the `wanted` rows are looked at; the others come back as missing."""
        decoder = self.decoders[need]
        if wanted is not None:
            picked = np.flatnonzero(wanted)
            values = np.full(len(rows), decoder.gap)
            if len(picked):
                values[picked] = self._decode(need, take(cells, picked), rows[picked], None)
            return values
        values, faults = decoder.decode(cells, rows)
        for fault in faults:
            self.problems.add_cells(need.heading, fault, cells, rows)
        return values

    def _check_design(self, need: Need, values: Array, used: Array, cells: Mapping[Need, Cells], chunk: Chunk) -> None:
        """Dropping a row for its design would silently change whom the survey stands for."""
        if need.use == "weight":
            fix = "Every complete row needs one; delete the rows that are outside the sample."
            fault = Fault(used & ~(values > 0), "the survey weight is not a positive number", fix)
        else:
            fault = Fault(used & (values < 0), f"the survey {need.use} is missing", "Every complete row needs one.")
        self.problems.add_cells(need.heading, fault, cells[need], chunk.rows)

    def _gather(self, values: Mapping[Need, Array], owners: Array | None, complete: Array) -> None:
        total = self.table.size
        growth = 2.0 if total is None else 1.0 if total == self.rows_read else 1.1 * total / self.rows_read
        if owners is None:
            seen, groups = [len(complete)], [np.flatnonzero(complete)]
        else:
            kept = np.flatnonzero(complete)
            kept_owners = owners[kept]
            seen = self._per_site(owners).tolist()
            groups = np.split(kept[np.argsort(kept_owners, kind="stable")], np.cumsum(self._per_site(kept_owners))[:-1])
        for position, (gathering, count, rows) in enumerate(zip(self.gatherings, seen, groups, strict=True)):
            gathering.seen += count
            if len(rows) and not self.problems:
                own = {need: got for need, got in values.items() if owners is None or self.wanted_at[need][position]}
                gathering.add(own, None if len(rows) == len(complete) else rows, len(rows), growth)

    def proven_decimals(self) -> dict[str, str]:
        return {name: mark for name, notation in self.notations.items() if (mark := notation.proven_grouping())}

    def finish(self) -> tuple[dict[str, Cohort], list[str]]:
        for problem in settle(self.notations, self.table.suggests_decimal_comma, self.table.unit):
            self.problems.add(problem)
        for need, decoder in self.decoders.items():
            if need.use == "id" and isinstance(decoder, GroupDecoder):
                self.ids.report(need.heading, decoder.names, self.table.unit, self.problems)
        self.totals.report(self.table.unit, self.problems)
        self._check_every_site_has_rows()
        self.problems.raise_any()
        notices = self.sorter.notices(self.site_need.heading) if self.sorter and self.site_need else []
        return {gathering.site: gathering.cohort() for gathering in self.gatherings}, notices

    def _check_every_site_has_rows(self) -> None:
        sound = not self.problems
        if not self.rows_read:
            if sound:
                self.problems.add("it has a header but no rows. Export it again, with one row per patient.")
            return
        unseen = [quoted(gathering.site) for gathering in self.gatherings if not gathering.seen]
        if unseen and self.sorter and self.site_need:
            others = self.sorter.unlisted_names()
            self.problems.add(
                f"column {quoted(self.site_need.heading)} has no row for site {', '.join(unseen)}. Spell the sites "
                "in the plan as the data does, or take them out of the plan."
                + f" The column also holds {others}." * bool(others)
                + ENCODING_HINT * (self.table.guessed_encoding and not others.isascii())
            )
        for position, gathering in enumerate(self.gatherings):
            if sound and gathering.seen and not gathering.kept:
                gaps = sorted(((int(counts[position]), need.heading) for need, counts in self.gaps.items()))[::-1]
                worst = ", ".join(f"{quoted(name)} is missing in {count:,}" for count, name in gaps[:5] if count)
                self.problems.add(
                    f"site {quoted(gathering.site)} has no complete row among its {gathering.seen:,}: {worst}. In the "
                    'plan, list a covariate that it never collected under `lacks`, or give it role = "target" if it '
                    "has no treatment and outcome."
                )
