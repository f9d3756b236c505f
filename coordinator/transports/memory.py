"""Sites in the coordinator's own process. They get and give the same bytes as over a network."""

from collections.abc import Callable, Mapping

from protocol.errors import FederationError


class MemoryTransport:
    """Calls each site's function from request bytes to reply bytes in turn."""

    def __init__(self, sites: Mapping[str, Callable[[bytes], bytes]]) -> None:
        self._sites = dict(sites)

    def exchange(self, requests: Mapping[str, bytes]) -> dict[str, bytes]:
        absent = [name for name in requests if name not in self._sites]
        if absent:
            raise FederationError(f"No reply from {', '.join(absent)}: not in this federation.")
        return {name: self._sites[name](request) for name, request in requests.items()}
