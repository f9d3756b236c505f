"""Flower as a carrier of the signed envelopes that gRPC and files carry too. It is the extra `flower`.

flwr is imported in this package only. Python runs this file before any module in it, so the switches come first.
"""

import os
import sys
from importlib.util import find_spec

from protocol.errors import InputError

# Flower otherwise sends telemetry, looks for updates and installs packages.
SWITCHES = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
}
EXPORT = "export " + " ".join(f"{name}={value}" for name, value in SWITCHES.items())
# Of the written app's settings, and of the messages between its two halves.
FORMAT = 1


def silence_flower() -> str | None:
    """Set the switches. Returns a warning if that came too late, as it does in a process that Flower started."""
    late = sys.modules.get("flwr") and any(os.environ.get(name) != value for name, value in SWITCHES.items())
    os.environ.update(SWITCHES)
    if not late:
        return None
    return f"Flower was started without the switches that stop its outbound calls. Start it again after: {EXPORT}"


def require_flower() -> None:
    if find_spec("flwr") is None:
        raise InputError(
            "This needs Flower, which is not installed. Add the extra `flower`: in fedcausal's source folder, run "
            "`python -m pip install '.[flower]'`."
        )


SWITCH_WARNING = silence_flower()
require_flower()
