"""The tree of commands."""

import typer
import typer.core

from fedcausal.cli import coordinator, flower, plans, report, run, site, synthetic

# Where rich is installed, typer 0.20 escapes plain help for it too, and prints "\[required]".
typer.core.HAS_RICH = False

app = typer.Typer(
    help="Causal inference across hospitals that may not share patient rows.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run.demo)
app.command()(run.run)
app.command()(plans.init)
app.command()(plans.check)
app.command()(plans.schema)
app.command()(report.report)
app.command()(synthetic.synthetic_trial)
coordinator.app.command()(flower.flower)
app.add_typer(coordinator.app, name="coordinator")
app.add_typer(site.app, name="site")


def _print_version(wanted: bool) -> None:
    if wanted:
        from protocol.version import __version__

        typer.echo(f"fedcausal {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(False, "--version", callback=_print_version, is_eager=True, help="Show the version."),
) -> None:
    """Exit status: 0 done; 1 an analysis was refused or failed; 2 bad input."""
