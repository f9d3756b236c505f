"""The audit log in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any


def describe_log(entries: Sequence[Mapping[str, Any]]) -> str:
    """What the site was asked and what left it, as plain text ready to print."""
    lines = [
        f"{number}. {getattr(entry, 'time', '')} " + "; ".join(f"{key}: {value!r}" for key, value in entry.items())
        for number, entry in enumerate(entries, 1)
    ]
    return "\n".join(lines) or "The log is empty: nothing has left this site."
