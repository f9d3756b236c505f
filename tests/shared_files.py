"""Reference material that lives beside the checkout, because its terms keep it out of the repository."""

from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(relative):
    """The path of a shared file, or a skip that says why."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}, which is outside data and not part of the repository")
    return path
