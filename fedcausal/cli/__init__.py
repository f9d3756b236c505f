"""The `fedcausal` command. Modules here import anything heavy inside the command, so that `--help` is instant."""

import atexit
import gc
import io
import sys

from protocol.errors import INTERRUPTED, FedcausalError


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected output on Windows has a legacy code page, which may lack a letter of some site's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # so that the interpreter does not search every module for cycles as it ends
    try:
        _run()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def _run() -> None:
    # Imported here, so that Ctrl-C during these imports ends as quietly as it does later.
    import typer

    from fedcausal.cli.app import app

    try:
        app(prog_name="fedcausal")
    except FedcausalError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_status)
    except MemoryError:
        typer.echo("Error: This machine ran out of memory. Use fewer rows or terms, or a larger machine.", err=True)
        sys.exit(1)
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        typer.echo(f"Error: {error.strerror or error}{place}", err=True)
        sys.exit(1)
