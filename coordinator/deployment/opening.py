"""Round 1 follows from the plan alone, so it travels with the proposal to a site whose files are carried.

The site's approval then costs no trip of its own. Nothing is journalled here: the run asks the very same, and finds
the reply already in the tray.
"""

from collections.abc import Mapping

from coordinator.deployment.federation import Federation
from coordinator.deployment.proposals import journal, mailbox, question, round_name
from coordinator.rounds import run_study
from coordinator.transports import Parcel
from protocol.envelopes import Proposal
from protocol.errors import FedcausalError
from protocol.plan.study import Study


class _Overheard(Exception):
    def __init__(self, requests: Mapping[str, bytes]) -> None:
        self.requests = requests


class _FirstRoundOnly:
    """A `Transport` that carries nothing, so that the requests are made by the code that a run uses."""

    def exchange(self, requests: Mapping[str, bytes]) -> dict[str, bytes]:
        raise _Overheard(requests)


def _first_requests(study: Study) -> Mapping[str, bytes]:
    try:
        run_study(study, _FirstRoundOnly())
    except _Overheard as first:
        return first.requests
    except FedcausalError:
        pass  # a plan that cannot begin is the run's to report
    return {}


def post_first_round(federation: Federation, proposal: Proposal) -> None:
    """Put round 1 in the trays that are carried, unless a run has begun."""
    carried = {site for site in proposal.roster if federation.active(site).transport == "folder"}
    record = journal(federation, proposal)
    if not carried or record.rounds or record.finished:
        return
    for site, request in _first_requests(proposal.study).items():
        if site in carried:
            sealed = question(federation, proposal, site, request, 1, early=True)
            mailbox(federation).send(Parcel(site, round_name(proposal, 1), sealed))
