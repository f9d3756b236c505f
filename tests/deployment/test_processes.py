import asyncio
import json
import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from fedcausal.processes import site_processes
from protocol.errors import FederationError
from protocol.link import MAX_PARCEL_BYTES
from tests.deployment.stand_ins import reporter

SITES = ["a", "St. Mary's / Zürich " * 5, "c"]


def federation():
    return site_processes({site: partial(reporter, f"rows of {site}") for site in SITES})


def reports(transport):
    return {site: json.loads(reply) for site, reply in transport.exchange(dict.fromkeys(SITES, b"report")).items()}


def assert_gone(pids):
    for pid in pids:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


@pytest.fixture
def dead_proxy():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


def test_each_site_is_a_light_process_with_its_own_rows_even_in_a_notebook_behind_a_proxy(monkeypatch, dead_proxy):
    for name in ("https_proxy", "grpc_proxy", "http_proxy"):
        monkeypatch.setenv(name, dead_proxy)
    monkeypatch.delenv("no_proxy", raising=False)

    async def cell():
        with federation() as transport:
            large = os.urandom(5 * 2**20)
            assert transport.exchange({"c": large}) == {"c": large[::-1]}
            with pytest.raises(FederationError, match="over the limit"):
                transport.exchange({"c": bytes(MAX_PARCEL_BYTES + 1)})
            return reports(transport)

    seen = asyncio.run(cell())
    assert [report["rows"] for report in seen.values()] == [f"rows of {site}" for site in SITES]
    assert all(report["heavy"] == [] and report["threads"] == "1" for report in seen.values())
    pids = {report["pid"] for report in seen.values()}
    assert len(pids - {os.getpid()}) == 3
    assert_gone(pids)


def test_a_site_that_dies_is_named_and_the_others_are_cleaned_up():
    with pytest.raises(FederationError, match="site 'c' ended early"), federation() as transport:
        pids = [report["pid"] for report in reports(transport).values()]
        transport.exchange({"a": b"x", "c": b"die"})
    assert_gone(pids)


SCRIPT = """
import json, os, signal, time
from functools import partial
from fedcausal.processes import site_processes
from tests.deployment.stand_ins import reporter
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with site_processes({"a": partial(reporter, "")}) as transport:
        print(json.loads(transport.exchange({"a": b"report"})["a"])["pid"], flush=True)
        os.kill(os.getpid(), signal.%s)
        time.sleep(60)
except KeyboardInterrupt:
    pass
"""


@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_a_script_without_a_main_guard_leaves_no_process_and_no_noise(tmp_path, monkeypatch, ending):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT % ending)
    monkeypatch.delenv("GRPC_VERBOSITY", raising=False)
    root = str(Path(__file__).parents[2])
    done = subprocess.run(
        [sys.executable, script], env={**os.environ, "PYTHONPATH": root}, capture_output=True, text=True, timeout=60
    )
    assert done.stderr == ""
    assert_gone([int(done.stdout)])


def test_site_processes_need_no_pandas_and_share_one_import_of_scipy():
    script = """
import sys, site_agent.deployment.launcher
from protocol.plan.study import read_study
from site_agent.simulated import warm_up
warm_up(read_study("tests/reference/ten_centers/study.toml").content)
print([name for name in ("pandas", "scipy") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout == "['scipy']\n", done.stderr
