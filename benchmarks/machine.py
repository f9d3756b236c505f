"""The hardware and versions behind a set of figures."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

_PACKAGES = ("fedcausal", "numpy", "scipy", "pandas", "pyarrow", "cryptography", "grpcio")
_PEERS = ("statsmodels", "delicatessen", "osqp")


def _processor() -> str:
    facts = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
    return found[1] if found else platform.processor() or platform.machine()


def describe() -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    versions = [
        f"{name} {found.version}"
        for name in (*_PACKAGES, *_PEERS)
        for found in [*metadata.distributions(name=name)][:1]
    ]
    return (
        f"{_processor()}, {os.cpu_count()} logical processors, {memory:.0f} GB, {platform.system()}. "
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )
