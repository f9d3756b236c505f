"""One round: the same request to each site, and their replies checked and counted."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from coordinator.record import Progress
from coordinator.transports import Transport
from coordinator.transports.memory import MemoryTransport
from protocol import messages
from protocol import wire_pb2 as wire
from protocol.errors import FederationError
from protocol.refusals import explain
from protocol.version import WIRE_VERSION

_ACTIVITIES = {
    "answer": "the sites' own estimates",
    "spread": "standard errors",
    "total": "totals",
    "scores": "fitting models",
    "scales": "counting",
}


def _activity(request: wire.Request) -> str:
    if request.screening:
        return "checking the plan against each site's policy"
    return next(
        (text for key, text in _ACTIVITIES.items() if any(x.step.endswith(key) for x in request.asks)), "summing"
    )


class Channel:
    def __init__(self, transport: Transport, progress: Callable[[Progress], None] | None) -> None:
        self._transport, self._progress = transport, progress
        self.rounds = 0
        self.sent_by: Counter[str] = Counter()
        self.received_by: Counter[str] = Counter()
        self._messages: dict[int, bytes] = {}  # by round, while some site has yet to see it
        self._seen: dict[str, int] = {}  # each site's last round

    def exchange(self, request: wire.Request, sites: Sequence[str]) -> Iterator[wire.Reply]:
        """The sites' replies, in their order. Nothing is sent until the first is wanted."""
        self.rounds += 1
        self._messages[self.rounds] = message = request.SerializeToString(deterministic=True)
        bundles = {seen: self._since(seen) for seen in {self._seen.get(site, 0) for site in sites}}
        if self._progress:
            self._progress(Progress(self.rounds, _activity(request), len(sites)))
        digest = messages.digest(message)
        # Small sites in this process answer in turn anyway, so their replies need not all be in memory at once.
        in_turn = isinstance(self._transport, MemoryTransport) and not self._transport.side_by_side
        for batch in [[site] for site in sites] if in_turn else [sites]:
            requests = {site: bundles[self._seen.get(site, 0)] for site in batch}
            answers = self._transport.exchange(requests)
            for site in batch:
                self.received_by[site] += len(requests[site])
                self._seen[site] = self.rounds
                yield self._read(site, answers.pop(site), digest)
        excluded = set(request.roster.excluded)
        oldest = min(seen for site, seen in self._seen.items() if site not in excluded)
        self._messages = {number: one for number, one in self._messages.items() if number > oldest}

    def _since(self, seen: int) -> bytes:
        """This round's request, with those of the rounds in which a site had nothing to give and was not asked."""
        missed = [self._messages[number] for number in range(seen + 1, self.rounds)]
        # Two messages end to end read as one that has the fields of both.
        bundle: bytes = self._messages[self.rounds] + wire.Request(missed=missed).SerializeToString()
        if len(bundle) > messages.MAX_MESSAGE_BYTES:
            raise FederationError(
                f"Round {self.rounds} needs a request over the limit of {messages.MAX_MESSAGE_BYTES // 2**20} MB. "
                "Group sites into populations, or ask for fewer estimators, subgroups or replicates."
            )
        return bundle

    def _read(self, site: str, answer: bytes, request_digest: bytes) -> wire.Reply:
        self.sent_by[site] += len(answer)
        reply = messages.parse_reply(answer)
        if reply.version != WIRE_VERSION:
            raise FederationError(explain(site, "version"))
        if reply.rejected:
            raise FederationError("\n".join(explain(site, one.rule, one.variables) for one in reply.refusals))
        if reply.site != site or reply.request_digest != request_digest:
            raise FederationError(f"The reply from site {site} does not belong to the request of round {self.rounds}.")
        return reply
