"""Ways to carry request bytes to sites and their reply bytes back. No transport looks inside them."""

from collections.abc import Mapping
from typing import Protocol


class Transport(Protocol):
    def exchange(self, requests: Mapping[str, bytes]) -> dict[str, bytes]:
        """One round: a reply from every site named, or a `FederationError` that names those who gave none."""
        ...
