"""A simulated federation in one process: real sites, with their own identities, masks, gates and audit logs."""

from collections.abc import Mapping
from functools import partial

from coordinator.transports.memory import MemoryTransport
from estimators.core.cohort import Cohort
from estimators.study.replay import Replay
from protocol.identity import Identity
from protocol.plan.study import Study
from protocol.threads import side_by_side
from site_agent.approval import approve_in_simulation
from site_agent.audit.log import AuditLog
from site_agent.checking.transcript import Transcript
from site_agent.disclosure.policy import Policy
from site_agent.site import Site


def memory_sites(
    study: Study, cohorts: Mapping[str, Cohort], policy: Policy, replay: Replay | None = None
) -> dict[str, Site]:
    """Every site of the plan, having approved it for its own cohort with throwaway keys.

    The first site to get a request verifies it for all, since the check involves no site's rows. Given the
    coordinator's `replay`, they check its proofs and requests without taking the study's steps a second time.
    """
    identities = {name: Identity.generate() for name in study.sites}
    roster = {name: identity.public for name, identity in identities.items()}
    rows = sum(cohort.size for cohort in cohorts.values())
    approved = side_by_side(partial(approve_in_simulation, study, roster), [cohorts[name] for name in roster], rows)
    approvals = dict(zip(roster, approved, strict=True))
    shared = Transcript(next(iter(approvals.values())), replay)
    return {
        name: Site(approvals[name], cohorts[name], policy, identity, AuditLog(None, identity), shared=shared)
        for name, identity in identities.items()
    }


def memory_federation(
    study: Study, cohorts: Mapping[str, Cohort], policy: Policy, replay: Replay | None = None
) -> MemoryTransport:
    sites = {name: site.handle for name, site in memory_sites(study, cohorts, policy, replay).items()}
    return MemoryTransport(sites, [cohorts[name].size for name in sites])
