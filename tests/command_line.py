"""Running the `fedcausal` command inside the test's process, which saves the time that imports take."""

import contextlib
import io
import sys
from dataclasses import dataclass
from unittest.mock import patch

from fedcausal.cli import main


@dataclass(frozen=True)
class Finished:
    status: int
    out: str
    err: str


def command(*arguments):
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        patch.object(sys, "argv", ["fedcausal", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    return Finished(status, out.getvalue(), err.getvalue())
