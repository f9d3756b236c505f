"""Reading the TOML files that people write: studies, policies and settings."""

import tomllib
from pathlib import Path
from typing import Any

from protocol.errors import InputError

MAX_BYTES = 2_000_000


def read_toml(path: Path, what: str, fault: type[InputError] = InputError) -> dict[str, Any]:
    """A TOML file as editors save it: with a byte-order mark, in UTF-16, or with Windows line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise fault(f"Cannot read the {what} {path}: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise fault(f"{path} is over {MAX_BYTES // 10**6} MB, so it is not a {what}.")
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError:
        raise fault(f"{path} is not UTF-8 text. Save the {what} as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise fault(f"{path} is not valid TOML: {error}") from None
