"""What a site has answered under one approval. It is read back from the audit log, so a restart forgets nothing."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any


def traced_in(entry: Mapping[str, Any]) -> int:
    return sum(one["numbers"] for one in entry["released"] if one["attributable"])


class Ledger:
    def __init__(self, secret: bytes, entries: Iterable[Mapping[str, Any]]) -> None:
        self.approval = hashlib.sha256(b"fedcausal approval " + secret).hexdigest()[:32]
        self.rounds: dict[int, Mapping[str, Any]] = {}  # the entry of the one reply that each round gets
        self._traced: dict[int, int] = {}
        for entry in entries:
            self.note(entry)

    def note(self, entry: Mapping[str, Any]) -> None:
        answered = entry.get("event") == "reply" and not entry.get("rejected") and entry.get("round")
        if answered and entry.get("approval") == self.approval and entry["round"] not in self.rounds:
            self.rounds[entry["round"]], self._traced[entry["round"]] = entry, traced_in(entry)

    def traced_before(self, number: int) -> int:
        """How many traceable numbers left in earlier rounds."""
        return sum(traced for earlier, traced in self._traced.items() if earlier < number)
