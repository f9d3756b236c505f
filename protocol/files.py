"""Writing files so that a crash or a full disk never leaves half of one."""

import os
import secrets
from pathlib import Path

from protocol.errors import FedcausalError


def write_atomically(path: Path, content: bytes | str, *, private: bool = False) -> None:
    """Replace `path` whole or not at all. A private file is readable by its owner only, from its first byte."""
    data = content.encode() if isinstance(content, str) else content
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
        with os.fdopen(os.open(scratch, flags, 0o600 if private else 0o666), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise FedcausalError(f"Cannot write {path}: {error.strerror}. Any earlier version is unchanged.") from None
    finally:
        if scratch.parent.is_dir():
            scratch.unlink(missing_ok=True)
