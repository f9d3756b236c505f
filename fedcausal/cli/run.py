"""`fedcausal run` and `fedcausal demo`: a whole federation, simulated on this machine."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedcausal.cli.flags import ResultsFlag, SettingsFlag, SiteColumnFlag, StudyArgument
from fedcausal.collector import collecting_less
from protocol.text import one_line, plural

if TYPE_CHECKING:
    from coordinator.record import Progress
    from coordinator.reporting.results import Results
    from fedcausal.inputs import Data, Document


class SimulatedTransport(StrEnum):
    memory = "memory"
    grpc = "grpc"


TransportFlag = Annotated[
    SimulatedTransport,
    typer.Option(help="memory: all sites in this process. grpc: a process for each, with mutual TLS."),
]
QuietFlag = Annotated[bool, typer.Option("--quiet", "-q", help="Show only notices, failures and errors.")]


def run(
    study: StudyArgument,
    data: Annotated[
        Path,
        typer.Option(
            metavar="FILE|FOLDER", help="One file with --site-column, or a folder with a file named after each site."
        ),
    ],
    out: ResultsFlag,
    site_column: SiteColumnFlag = None,
    transport: TransportFlag = SimulatedTransport.memory,
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A disclosure policy (TOML) to apply at every site.")
    ] = None,
    settings: SettingsFlag = None,
    quiet: QuietFlag = False,
) -> None:
    """Run a study on data that you hold, as a simulated federation.

    Each site sees only its own rows, and its replies pass the same release gate and masks as in a real federation.
    Exit status: 0 done; 1 an analysis was refused or failed, with the others saved; 2 bad input.
    """
    results = _run_and_show(
        study, data, out, quiet, site_column=site_column, policy=policy, settings=settings, transport=transport.value
    )
    raise typer.Exit(0 if results.ok else 1)


def demo(
    out: ResultsFlag = Path("fedcausal-demo"),
    transport: TransportFlag = SimulatedTransport.grpc,
    quiet: QuietFlag = False,
) -> None:
    """Run every kind of analysis on a simulated trial in ten hospitals. No files are needed."""
    import tomllib

    from fedcausal.demo import PLAN, simulated_sites
    from fedcausal.inputs import writable_folder
    from protocol.files import write_atomically

    out = writable_folder(out)
    data = simulated_sites()
    if not quiet:
        apart = ", each in its own process" if transport is SimulatedTransport.grpc else ""
        typer.echo(f"Simulated data: a trial in ten hospitals, a registry and a region{apart}.", err=True)
    results = _run_and_show(tomllib.loads(PLAN), data, out, quiet, ["by_hospital"], transport=transport.value)

    plan, sites = out / "simulated" / "study.toml", out / "simulated" / "sites"
    files = {sites / f"{name}.csv": rows.to_csv(index=False, lineterminator="\n") for name, rows in data.items()}
    for path, text in {plan: PLAN, **files}.items():
        # The user is invited to edit these, and a second demo must not undo that.
        if not path.exists():
            write_atomically(path, text)
    if not quiet:
        command = shlex.join(["fedcausal", "run", str(plan), "--data", str(sites), "--out", str(out / "rerun")])
        typer.echo(f"\nThe plan and the simulated rows are saved too. Edit the plan, then:\n  {command}")
    raise typer.Exit(0 if results.ok else 1)


@collecting_less()
def _run_and_show(
    study: "Document", data: "Data", out: Path, quiet: bool, tables: list[str] | None = None, **options: Any
) -> "Results":
    from rich.console import Console
    from rich.text import Text

    from coordinator.reporting.terminal import show
    from fedcausal.api import simulate
    from fedcausal.inputs import writable_folder

    folder = writable_folder(out)
    aside = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    status = aside.status("Reading the data")
    animated = aside.is_terminal and not quiet

    def progress(step: "Progress") -> None:
        line = one_line(f"Round {step.round}: {step.activity} ({plural(step.sites, 'site')})")
        if animated:
            status.update(Text(line))
        elif not quiet:
            aside.print(line)

    if animated:
        status.start()
    try:
        results = simulate(
            study, data, notice=lambda text: aside.print(one_line(f"Notice: {text}")), progress=progress, **options
        )
        status.update("Writing the report")
        results.save(folder)
    finally:
        status.stop()
    if not quiet:
        show(results, Console(), tables)
        typer.echo(f"\nSaved in {folder}: report.html, estimates.csv, results.json")
    elif not results.ok:
        aside.print(f"An analysis was refused or failed. {folder / 'report.html'} says why.")
    return results
