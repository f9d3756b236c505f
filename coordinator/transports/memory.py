"""Sites in the coordinator's own process. They get and give the same bytes as over a network."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext

from protocol.errors import FederationError
from protocol.threads import MANY_ROWS, in_threads, spreading


class MemoryTransport:
    """Calls each site's function from request bytes to reply bytes. Large sites answer side by side."""

    def __init__(self, sites: Mapping[str, Callable[[bytes], bytes]], rows: Sequence[int] = ()) -> None:
        self._sites = dict(sites)
        # A site with most of the rows does better to spread its own blocks over the threads.
        self.side_by_side = sum(rows) >= max(MANY_ROWS * len(rows), 2 * max(rows, default=1))

    def exchange(self, requests: Mapping[str, bytes]) -> dict[str, bytes]:
        absent = [name for name in requests if name not in self._sites]
        if absent:
            raise FederationError(f"No reply from {', '.join(absent)}: not in this federation.")
        with spreading() if self.side_by_side else nullcontext():
            replies = in_threads(lambda name: self._sites[name](requests[name]), list(requests))
            return dict(zip(requests, replies, strict=True))
