"""From what a user passes to `run`, to a plan, a policy and one cohort per site."""

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from estimators.core.cohort import Cohort
from protocol.errors import DataError, InputError
from protocol.plan.study import Study, parse_study, read_study
from protocol.spelling import Names
from protocol.threads import side_by_side
from site_agent.disclosure.policy import Policy, parse_policy, read_policy
from site_agent.reader import (
    ReaderSettings,
    at_site,
    check_outcome_varies,
    folder_cohorts,
    read_settings,
    read_site,
    split_cohorts,
)
from site_agent.reader.settings import parse_settings

if TYPE_CHECKING:
    import pandas as pd

Location = str | os.PathLike[str]
Document = Location | Mapping[str, Any]
GivenTable: TypeAlias = "Location | pd.DataFrame"
Data: TypeAlias = "Location | pd.DataFrame | Mapping[Any, Location | pd.DataFrame]"

_Parsed = TypeVar("_Parsed")


def as_path(given: Location, what: str) -> Path:
    text = os.fspath(given)
    if not text or "\0" in text or "\n" in text:
        raise InputError(f"{what} is not a path: it is empty, or holds a line break or a null character.")
    return Path(os.path.expanduser(text))


def _document(
    given: Document, what: str, read: Callable[[Path], _Parsed], parse: Callable[[Mapping[str, Any]], _Parsed]
) -> _Parsed:
    if isinstance(given, Mapping):
        return parse(given)
    if isinstance(given, str | os.PathLike):
        return read(as_path(given, what))
    raise InputError(f"{what} must be the path of a TOML file or a dictionary, not a {type(given).__name__}.")


def as_study(given: Document) -> Study:
    return _document(given, "The study", read_study, parse_study)


def as_policy(given: Document | None) -> Policy:
    return Policy() if given is None else _document(given, "The policy", read_policy, parse_policy)


def as_settings(given: Document | None) -> ReaderSettings | None:
    return None if given is None else _document(given, "The reader settings", read_settings, parse_settings)


def as_table(given: object, what: str) -> "Path | pd.DataFrame":
    if not isinstance(given, str | os.PathLike):
        import pandas as pd

        if isinstance(given, pd.DataFrame):
            return given
        raise InputError(f"{what} must be a pandas DataFrame or a path, not a {type(given).__name__}.")
    path = as_path(given, what)
    if not os.path.exists(path):
        raise DataError(f"{what} is not found: there is no file or folder {path}.")
    return path


def _mapped_cohorts(
    study: Study, data: Mapping[Any, GivenTable], settings: ReaderSettings | None
) -> tuple[dict[str, Cohort], list[str]]:
    # Keys match as values of a site column do, so that `dict(list(frame.groupby("site")))` works with numbers.
    planned = Names(study.sites)
    keys: dict[str, Any] = {}
    unlisted = []
    for key in data:
        name = planned.find(str(key))
        if name is None:
            unlisted.append(str(key))
        elif name in keys:
            raise DataError(f"The data gives site '{name}' twice, as {keys[name]!r} and {key!r}. Keep one.")
        else:
            keys[name] = key
    absent = [name for name in study.sites if name not in keys]
    if absent:
        found = f" The data has these, which the plan does not list: {', '.join(unlisted[:20])}." if unlisted else ""
        raise DataError(f"No data for {', '.join(absent)}. Give a table for each, or take it out of [sites].{found}")
    tables = {name: as_table(data[keys[name]], f"The data of site '{name}'") for name in study.sites}
    # Only frames are read side by side, as the libraries for some kinds of file are not safe in threads.
    rows = 0 if any(isinstance(one, Path) for one in tables.values()) else sum(map(len, tables.values()))  # type: ignore[arg-type]
    read = side_by_side(lambda name: read_site(study, name, tables[name], settings), list(tables), rows)
    cohorts = {name: cohort for name, (cohort, _) in zip(tables, read, strict=True)}
    notices = [text for name, (_, said) in zip(tables, read, strict=True) for text in at_site(name, said)]
    return cohorts, notices + [f"Left out, as the plan does not list them: {', '.join(unlisted)}."] * bool(unlisted)


def as_cohorts(
    study: Study, data: Data, site_column: str | None, settings: ReaderSettings | None
) -> tuple[dict[str, Cohort], list[str]]:
    """Each site's complete rows, and notices about how they were read."""
    cohorts, notices = _cohorts(study, data, site_column, settings)
    check_outcome_varies(study, cohorts)
    return cohorts, notices


def _cohorts(
    study: Study, data: Data, site_column: str | None, settings: ReaderSettings | None
) -> tuple[dict[str, Cohort], list[str]]:
    if not isinstance(site_column, str | None):
        raise InputError(f"site_column must be a column's name, as text, not a {type(site_column).__name__}.")
    if isinstance(data, Mapping):
        if site_column is not None:
            raise InputError("The data is split by site already, so leave out site_column.")
        return _mapped_cohorts(study, data, settings)
    source = as_table(data, "The data")
    if isinstance(source, Path) and source.is_dir():
        if site_column is not None:
            raise InputError(f"{source} is a folder, which holds one file per site, so leave out the site column.")
        return folder_cohorts(study, source, settings)
    if site_column is not None:
        return split_cohorts(study, source, site_column, settings)
    if len(study.sites) > 1:
        raise InputError(
            "The data is one table, so name the column that holds each row's site (--site-column, or site_column= "
            "in Python). Or give a folder with one file per site, named after the site."
        )
    (name,) = study.sites
    cohort, notices = read_site(study, name, source, settings)
    return {name: cohort}, notices


def writable_folder(given: Location) -> Path:
    """The folder for results, once it is known that they can be written there. Nothing is created."""
    folder = as_path(given, "The folder for results")
    nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    if not os.path.isdir(nearest):
        raise InputError(f"Cannot write results to {folder}: {nearest} is not a folder. Choose another place.")
    try:
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise InputError(f"Cannot write results to {folder}: {error.strerror}. Choose another place.") from None
    for name in ("results.json", "estimates.csv", "report.html"):
        if os.path.isdir(folder / name):
            raise InputError(f"Cannot write results to {folder}: {name} is a folder there. Choose another place.")
    return folder
