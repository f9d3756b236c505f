"""A site that approves at once and keeps its log in memory, for a simulation's site processes."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from estimators.core.cohort import Cohort
from estimators.study.replay import Replay
from protocol.identity import Identity
from protocol.plan.study import parse_study
from site_agent.approval import approve_in_simulation
from site_agent.audit.log import AuditLog
from site_agent.disclosure.policy import Policy
from site_agent.site import Site


def warm_up(plan: Mapping[str, Any]) -> None:
    """Do what depends on the plan alone, so that sites forked afterwards find its imports and caches ready."""
    Replay(parse_study(plan))
    # A replay imports these only when it needs them, which would be once in each process.
    for module in ("scipy.special", "scipy.linalg"):
        import_module(module)


def simulated_handler(
    plan: Mapping[str, Any], roster: Mapping[str, bytes], cohort: Cohort, policy: Policy, private_identity: bytes
) -> Callable[[bytes], bytes]:
    identity = Identity.from_private_bytes(private_identity)
    approval = approve_in_simulation(parse_study(plan), roster, cohort)
    return Site(approval, cohort, policy, identity, AuditLog(None, identity)).handle
