"""Running a study on a simulated federation, and loading saved results."""

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Literal

from coordinator.record import Progress
from coordinator.reporting.results import Results, load_results, results_of
from coordinator.rounds import run_study
from coordinator.transports import Transport
from estimators.core.cohort import Cohort
from estimators.core.findings import Note
from estimators.study.replay import Replay
from fedcausal.collector import collecting_less
from fedcausal.in_process import memory_federation
from fedcausal.inputs import Data, Document, Location, as_cohorts, as_policy, as_settings, as_study, writable_folder
from protocol.errors import InputError, near_miss
from protocol.plan.study import Study
from site_agent.disclosure.policy import Policy
from site_agent.reader import Caution

TRANSPORTS = ("memory", "grpc")


def run(
    study: Document,
    data: Data,
    *,
    site_column: str | None = None,
    policy: Document | None = None,
    settings: Document | None = None,
    transport: Literal["memory", "grpc"] = "memory",
    out: Location | None = None,
) -> Results:
    """Run a study on a simulated federation, in which each site sees only its own rows.

    Args:
        study: The path of a study file, or the same content as a dictionary.
        data: A mapping from each site to its DataFrame or file; or one DataFrame or file, with `site_column`; or a
            folder with one file per site, named after the site.
        site_column: The column that holds each row's site, when `data` is one table.
        policy: The disclosure policy of every site, as a TOML file or a dictionary. Keys left out keep their default.
        settings: How to read the data (column names, codes, units, formats), as a TOML file or a dictionary.
        transport: "memory" keeps the sites in this process. "grpc" gives each a process and mutual TLS.
        out: A folder in which to save results.json, estimates.csv and report.html.

    Returns:
        The results. An analysis that a site refused, or that failed, raises nothing. `ok` is then false, and the
        other analyses are there.

    Raises:
        InputError: An argument, the plan (`PlanError`) or the data (`DataError`) is wrong. Nothing was run.
        FederationError: A site's process could not be started or reached.
    """
    folder = None if out is None else writable_folder(out)
    results = simulate(study, data, site_column=site_column, policy=policy, settings=settings, transport=transport)
    if folder is not None:
        results.save(folder)
    return results


def load(folder: Location) -> Results:
    """The results that `run`, or a coordinator, saved in a folder."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"Give the path of a folder of results, not a {type(folder).__name__}.")
    return load_results(Path(os.path.expanduser(folder)))


@collecting_less()
def simulate(
    study: Document,
    data: Data,
    *,
    site_column: str | None = None,
    policy: Document | None = None,
    settings: Document | None = None,
    transport: str = "memory",
    notice: Callable[[str], None] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Results:
    """`run` without saving, for a caller that shows notices and progress as they come."""
    if transport not in TRANSPORTS:
        raise InputError(f"There is no transport '{transport}'. {near_miss(str(transport), TRANSPORTS)}")
    plan, rules = as_study(study), as_policy(policy)
    cohorts, notices = as_cohorts(plan, data, site_column, as_settings(settings))
    if notice is not None:
        for text in notices:
            notice(text)
    replay = Replay(plan)
    with _federation(transport, plan, cohorts, rules, replay) as link:
        record = run_study(plan, link, progress, replay=replay)
    record.notes.extend(Note("warning" if isinstance(text, Caution) else "info", str(text)) for text in notices)
    return results_of(record)


def _federation(
    transport: str, study: Study, cohorts: Mapping[str, Cohort], policy: Policy, replay: Replay
) -> AbstractContextManager[Transport]:
    if transport == "memory":
        return nullcontext(memory_federation(study, cohorts, policy, replay))
    from fedcausal.processes import grpc_federation

    return grpc_federation(study, cohorts, policy)
