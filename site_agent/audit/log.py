"""The site's record of everything it was asked and everything that left.

The log is a file of JSON lines. Each line holds the SHA-256 of the line before and is signed by the site's identity, so
an edit shows. A chain cut short is still a valid chain, so a signed seal beside the log says how long it must be.
An append writes the line and then the seal: after a crash the log may be ahead of its seal, but never behind it.

When a site takes a new key, the first line that it signs names the key before. So the latest key checks the whole log.
"""

import copy
import hashlib
import json
import os
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, Self

from protocol.errors import FedcausalError
from protocol.files import patiently, write_atomically
from protocol.identity import Identity, verify
from site_agent.audit.account import describe_log

__all__ = ["AuditError", "AuditLog", "Entry", "describe_log", "seal_path", "verify_log"]

LOG_FORMAT = 1
_LINE, _SEAL, _EXTRACT = "audit line", "audit seal", "audit extract"
_LOCK_SECONDS = 60


class AuditError(FedcausalError):
    """The log is not as the site wrote it, or cannot be written. The site answers nothing until that is put right."""


class Entry(dict[str, Any]):
    """An entry as it was appended, which also knows when that was (UTC, ISO 8601) and its line's number."""

    def __init__(self, content: dict[str, Any], time: str, number: int) -> None:
        super().__init__(content)
        self.time, self.number = time, number


@dataclass(frozen=True)
class _End:
    """Where a chain ends."""

    count: int = 0
    digest: str = ""
    offset: int = 0

    def after(self, line: bytes) -> "_End":
        return _End(self.count + 1, hashlib.sha256(line).hexdigest(), self.offset + len(line))


def seal_path(path: Path) -> Path:
    return path.with_name(path.name + ".seal")


def _canonical(content: dict[str, Any]) -> bytes:
    return json.dumps(content, separators=(",", ":"), allow_nan=False).encode()


def _as_stored(entry: dict[str, Any]) -> dict[str, Any]:
    stored: dict[str, Any] = json.loads(_canonical(entry))
    return stored


def _as_text(time: datetime) -> str:
    return time.isoformat(timespec="seconds")


def _signed(content: dict[str, Any], identity: Identity, purpose: str) -> bytes:
    content = {"format": LOG_FORMAT, **content}
    return _canonical({**content, "signature": identity.sign(purpose, _canonical(content)).hex()}) + b"\n"


def _opened(line: bytes, public: bytes, purpose: str, path: Path) -> dict[str, Any] | None:
    """The content of a signed line, or None unless it is byte for byte what this identity wrote."""
    try:
        content = json.loads(line)
        if content["format"] > LOG_FORMAT:
            raise AuditError(
                f"{path} has format {content['format']}; this version reads up to {LOG_FORMAT}. Upgrade fedcausal."
            )
        signature = bytes.fromhex(content.pop("signature"))
        exact = line == _canonical({**content, "signature": signature.hex()}) + b"\n"
        return content if exact and verify(public, purpose, _canonical(content), signature) else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def _broken(path: Path, why: str) -> AuditError:
    return AuditError(
        f"The audit log {path} fails verification: {why}. Keep it as evidence, and restore it and "
        f"{seal_path(path).name} from a backup."
    )


def _earlier_key(line: bytes) -> bytes | None:
    """The key that signed the lines before this one, if this is the first under a new key. Not yet verified."""
    try:
        return bytes.fromhex(json.loads(line)["earlier_key"]) if b'"earlier_key"' in line else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def _signers(lines: list[bytes], public: bytes) -> list[bytes]:
    """The key that each line must be signed with. Once all are checked, each key has been named under the next."""
    keys = []
    for line in reversed(lines):
        keys.append(public)
        public = _earlier_key(line) or public
    return keys[::-1]


def _read(path: Path, public: bytes, start: _End) -> tuple[list[Entry], _End, int]:
    """Verify the chain from `start` on. Returns the entries there, the chain's end and the sealed length."""
    entries, end = [], start
    try:
        # The seal is read first, so that a writer at work can only put the log ahead of it.
        seal = _opened(patiently(seal_path(path).read_bytes), public, _SEAL, path)
        if seal is None:
            raise _broken(path, "its seal was edited, or is another site's")
        with path.open("rb") as file:
            if seal["count"] < start.count or os.fstat(file.fileno()).st_size < start.offset:
                raise _broken(path, "it was shortened while in use")
            file.seek(start.offset)
            # A line with no end was torn by a crash. Its reply never left, and the seal does not count it.
            lines = [line for line in file if line.endswith(b"\n")]
            for line, key in zip(lines, _signers(lines, public), strict=True):
                content = _opened(line, key, _LINE, path)
                if content is None or content["previous"] != end.digest:
                    raise _broken(path, f"line {end.count + 1} was edited, or a line before it was removed")
                entries.append(Entry(content["entry"], content["time"], end.count + 1))
                end = end.after(line)
                if end.count == seal["count"] and end.digest != seal["digest"]:
                    raise _broken(path, "it is not the log that was sealed")
    except FileNotFoundError as error:
        raise _broken(path, f"{Path(error.filename).name} is missing") from None
    except OSError as error:
        raise AuditError(f"Cannot read the audit log {path}: {error.strerror}.") from None
    if end.count < seal["count"]:
        raise _broken(path, f"it was shortened from {seal['count']} entries to {end.count}")
    return entries, end, seal["count"]


def verify_log(path: Path, public: bytes) -> list[Entry]:
    """The entries of a log that is whole and unedited; else `AuditError`. Needs no secret and writes nothing."""
    return _read(Path(path), public, _End())[0]


def copy_log(path: Path, identity: Identity, to: Path, count: int, only: Collection[int] | None = None) -> None:
    """Copy the first `count` lines of a verified log, or `only` those of these numbers, with a seal of their own."""
    with path.open("rb") as file:
        lines = file.readlines()[:count]
    if only is None:
        seal = _signed({"count": count, "digest": hashlib.sha256(lines[-1]).hexdigest()}, identity, _SEAL)
    else:
        # The lines that name earlier keys go too, as the others cannot be checked without them.
        numbers = [number for number, line in enumerate(lines, 1) if number in only or _earlier_key(line)]
        lines = [lines[number - 1] for number in numbers]
        about = {"count": count, "lines": numbers, "digest": hashlib.sha256(b"".join(lines)).hexdigest()}
        seal = _signed(about, identity, _EXTRACT)
    write_atomically(to, b"".join(lines), private=True)
    write_atomically(seal_path(to), seal, private=True)


def verify_copy(path: Path, public: bytes) -> tuple[list[Entry], int]:
    """The entries of a log or of an extract from one, and how many the whole log had; else `AuditError`."""
    try:
        seal = _opened(seal_path(path).read_bytes(), public, _EXTRACT, path)
    except OSError:
        seal = None
    if seal is None:
        whole = verify_log(path, public)
        return whole, len(whole)
    lines = path.read_bytes().splitlines(keepends=True)
    opened = [_opened(line, key, _LINE, path) for line, key in zip(lines, _signers(lines, public), strict=True)]
    if None in opened or hashlib.sha256(b"".join(lines)).hexdigest() != seal["digest"]:
        raise AuditError(f"The extract {path} fails verification: a line was edited, added or removed.")
    pairs = zip(opened, seal["lines"], strict=False)
    return [Entry(content["entry"], content["time"], number) for content, number in pairs if content], seal["count"]


def hand_over(path: Path, old: Identity, new: Identity, entry: dict[str, Any]) -> None:
    """Go on under a new key, with this entry as its first. After a crash it can be done again."""
    with path.open("rb") as file:
        last = [b"", *file][-1]
    if _opened(last, new.public, _LINE, path) is None:
        AuditLog(path, old).append(entry, successor=new)
        return
    if _opened(seal_path(path).read_bytes(), new.public, _SEAL, path) is None:
        # The line was written and its seal was not. The old seal still vouches for all before it.
        with _for_update(path) as file:
            file.truncate(path.stat().st_size - len(last))
        AuditLog(path, old).append(entry, successor=new)


class AuditLog:
    """An append-only log: in the file `path`, which is created if new, or in memory if `path` is None."""

    def __init__(self, path: Path | None, identity: Identity) -> None:
        self.path = None if path is None else Path(path)
        self._identity = identity
        self._kept: list[tuple[dict[str, Any], datetime]] = []
        self._stamp: dict[str, Any] = {}
        self._end = _End()
        self._turn = threading.Lock()
        if self.path is not None:
            with self._writing(self.path):
                self._create(self.path)
                self._catch_up(self.path)

    def stamped(self, stamp: dict[str, Any]) -> Self:
        """The same log, for a writer whose every entry is to carry these fields too."""
        log = copy.copy(self)
        log._stamp = stamp
        return log

    def append(self, entry: dict[str, Any], *, successor: Identity | None = None) -> int:
        """Record an entry, and return its number. It is then on disk; if this raises, the reply must not leave.

        A log in memory keeps the entry's own lists until it is read, so the caller must leave them as they are.
        """
        entry, now = entry | self._stamp, datetime.now(UTC)
        if self.path is None:
            self._kept.append((entry, now))
            return len(self._kept)
        plain = _as_stored(entry)
        with self._writing(self.path):
            self._catch_up(self.path)
            content = {"time": _as_text(now), "entry": plain, "previous": self._end.digest}
            if successor is not None:
                content["earlier_key"], self._identity = self._identity.public.hex(), successor
            line = _signed(content, self._identity, _LINE)
            with _for_update(self.path) as file:
                file.truncate(self._end.offset)  # drops a torn line
                file.seek(self._end.offset)
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
            self._seal(self.path, self._end.after(line))
            return self._end.count

    def entries(self) -> list[dict[str, Any]]:
        """Every entry, verified afresh."""
        if self.path is None:
            return [Entry(_as_stored(one), _as_text(at), number) for number, (one, at) in enumerate(self._kept, 1)]
        with self._writing(self.path):
            self._catch_up(self.path)
            return list(verify_log(self.path, self._identity.public))

    @contextmanager
    def _writing(self, path: Path) -> Iterator[None]:
        """One writer at a time: a steward may approve a study while the site is answering on another."""
        from filelock import FileLock, Timeout

        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with self._turn, FileLock(path.with_name(path.name + ".lock"), timeout=_LOCK_SECONDS):
                yield
        except Timeout:
            raise AuditError(f"Another process holds the audit log {path}. Stop it, then try again.") from None
        except OSError as error:
            raise AuditError(
                f"Cannot write the audit log {path}: {error.strerror}. Nothing unrecorded has left the site. "
                "Put that right, and the study goes on."
            ) from None

    def _create(self, path: Path) -> None:
        if seal_path(path).exists():
            return
        if not path.exists():
            write_atomically(path, b"", private=True)
        if path.stat().st_size == 0:
            self._seal(path, _End())

    def _catch_up(self, path: Path) -> None:
        """Follow what other writers appended, and seal a line that a crash left unsealed."""
        _, end, sealed = _read(path, self._identity.public, self._end)
        if sealed < end.count:
            self._seal(path, end)
        self._end = end

    def _seal(self, path: Path, end: _End) -> None:
        seal = _signed({"count": end.count, "digest": end.digest}, self._identity, _SEAL)
        write_atomically(seal_path(path), seal, private=True)
        _flush_folder(path.parent)
        self._end = end


def _for_update(path: Path) -> BinaryIO:
    return patiently(lambda: path.open("r+b"))


def _flush_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Windows cannot open a folder, and some network disks cannot flush one."""
    try:
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
    except OSError:
        return
