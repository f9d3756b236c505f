"""Ways to carry request bytes to sites and their reply bytes back. No transport looks inside them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol


class Transport(Protocol):
    def exchange(self, requests: Mapping[str, bytes]) -> dict[str, bytes]:
        """One round: a reply from every site named, or a `FederationError` that names those who gave none."""
        ...


@dataclass(frozen=True)
class Parcel:
    """A request for a site, or that site's reply to the request of the same name."""

    site: str
    name: str
    content: bytes


class Carrier(Protocol):
    """Moves parcels one at a time. It may lose, repeat or delay them: the caller checks what arrives."""

    def send(self, request: Parcel) -> None:
        """Start a delivery without waiting for it. Called again if the site answered that it was not ready."""
        ...

    def receive(self, seconds: float) -> list[Parcel]:
        """The replies that have come since the last call, waiting at most `seconds` for the first."""
        ...

    def settle(self, site: str, name: str) -> None:
        """This request needs no more delivering."""
        ...


class Relay(Carrier, Protocol):
    """A carrier that another system runs, such as Flower. It is used beside gRPC and files."""

    def whereabouts(self, site: str) -> str:
        """Why a site has not replied, to finish a sentence that starts with its name."""
        ...
