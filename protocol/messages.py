"""Reading and writing the messages of wire.proto."""

import hashlib
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError
from numpy.typing import NDArray

from protocol import wire_pb2 as wire
from protocol.errors import FederationError
from protocol.refusals import explain
from protocol.roster import Roster

MAX_MESSAGE_BYTES = 256 * 2**20


def digest(message: bytes) -> bytes:
    return hashlib.sha256(message).digest()


def pack_numbers(numbers: Any) -> bytes:
    return np.asarray(numbers, dtype="<f8").tobytes()


def unpack_numbers(packed: bytes) -> NDArray[np.float64]:
    return np.frombuffer(packed, dtype="<f8", count=len(packed) // 8)


def pack_roster(roster: Roster) -> wire.Roster:
    hidden, shut = (
        [wire.Hidden(site=a, family=b, label=c) for a, b, c in sorted(x)] for x in (roster.hidden, roster.shut)
    )
    withheld, dropped = ([wire.Pair(owner=a, name=b) for a, b in sorted(x)] for x in (roster.withheld, roster.dropped))
    return wire.Roster(
        excluded=sorted(roster.excluded),
        withheld=withheld,
        hidden=hidden,
        shut=shut,
        dropped=dropped,
        skipped=sorted(roster.skipped),
        merged=[wire.Merge(covariate=name, level=level, into=into) for name, level, into in roster.merged],
    )


def unpack_roster(roster: wire.Roster) -> Roster:
    hidden, shut = (frozenset((one.site, one.family, one.label) for one in x) for x in (roster.hidden, roster.shut))
    withheld, dropped = (frozenset((one.owner, one.name) for one in x) for x in (roster.withheld, roster.dropped))
    merged = tuple((one.covariate, one.level, one.into) for one in roster.merged)
    return Roster(frozenset(roster.excluded), withheld, hidden, shut, dropped, frozenset(roster.skipped), merged)


def parse_request(message: bytes) -> wire.Request:
    request = wire.Request()
    _parse(request, message, "request")
    return request


def parse_reply(message: bytes) -> wire.Reply:
    reply = wire.Reply()
    _parse(reply, message, "reply")
    return reply


def _parse(into: wire.Request | wire.Reply, message: bytes, what: str) -> None:
    if len(message) > MAX_MESSAGE_BYTES:
        raise FederationError(f"A {what} is over the limit of {MAX_MESSAGE_BYTES // 2**20} MB.")
    try:
        into.ParseFromString(message)
    except DecodeError:
        raise FederationError(f"A {what} is damaged, and cannot be read.") from None


def describe_request(message: bytes) -> str:
    request = parse_request(message)
    lines = [f"Round {request.round} of the plan with digest {request.plan_digest.hex()[:16]}."]
    if request.round > 1:
        lines.append("It proves what the sites replied in the round before, and the site checks the rest from that.")
    if request.missed:
        lines.append(f"It brings {len(request.missed)} requests of rounds without this site, to be checked too.")
    if request.roster.excluded:
        lines.append(f"Sites left out: {list(request.roster.excluded)}.")
    if request.screening:
        lines.append("It asks what the site would withhold.")
    lines += [f"It asks for the step {ask.step!r}, and sends {len(ask.numbers) // 8} numbers." for ask in request.asks]
    return "\n".join(lines)


def describe_reply(message: bytes) -> str:
    reply = parse_reply(message)
    lines = [f"Site {reply.site!r} answers the request with digest {reply.request_digest.hex()[:16]}."]
    lines += dict.fromkeys(explain(reply.site, one.rule, one.variables, advice=False) for one in reply.refusals)
    if reply.signed_key:
        lines.append("It gives the site's public key for this study's masks.")
    if reply.HasField("statement"):
        rows = f"at least {reply.statement.size}" if reply.statement.size else "fewer than min_own_rows"
        lines.append(f"It says that the site has {rows} rows, and gives min_cell, min_own_rows and max_release_share.")
    lines += [f"It withholds the item {one.step!r}." for one in reply.statement.withheld]
    lines += [f"It holds back the subgroup {one.label!r}." for one in reply.statement.hidden]
    size = sum(len(share.ring) for share in reply.shares)
    lines.append(f"It holds its share of {len(reply.shares)} sums, in {size} bytes." if size else "It holds no sum.")
    return "\n".join(lines)
