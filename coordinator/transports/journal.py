"""Every signed reply of a study, by its request's digest. A run that starts again replays them instead of asking."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from protocol.envelopes import REPLY_SUFFIX, digest
from protocol.errors import FederationError
from protocol.files import write_atomically
from protocol.identity import framed
from protocol.link import site_label
from protocol.stored import Hex, Stored
from protocol.version import __version__


class _Round(Stored):
    requests: Hex
    version: str


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, site: str, request: bytes) -> Path:
        return self._folder / "replies" / site_label(site) / f"{digest(request).hex()}{REPLY_SUFFIX}"

    def has_heard(self, site: str) -> bool:
        return any((self._folder / "replies" / site_label(site)).glob(f"*{REPLY_SUFFIX}"))

    def finish(self) -> None:
        Stored().save(self._folder / "finished.json")

    def progress(self) -> str:
        begun = len(list(self._folder.glob("round-*.json")))
        if (self._folder / "finished.json").exists():
            return f"finished at round {begun}"
        return f"has reached round {begun}" if begun else "not run yet"

    def recall(self, site: str, request: bytes) -> bytes | None:
        path = self.path(site, request)
        return path.read_bytes() if path.is_file() else None

    def keep(self, site: str, request: bytes, sealed: bytes) -> None:
        write_atomically(self.path(site, request), sealed, private=True)

    def begin(self, number: int, requests: Mapping[str, bytes]) -> None:
        """Stop a replay that strays: sites answer some questions only once, and would refuse a variant."""
        parts = (framed(site, digest(request)) for site, request in sorted(requests.items()))
        now = _Round(requests=hashlib.sha256(b"".join(parts)).digest(), version=__version__)
        path = self._folder / f"round-{number}.json"
        if not path.exists():
            now.save(path)
        elif (before := _Round.load(path, "journal entry")).requests != now.requests:
            raise FederationError(
                f"Round {number} would differ from the one already sent by fedcausal {before.version}. Resume with the "
                "same version, libraries and kind of machine, or start over with `propose --again`."
            )
