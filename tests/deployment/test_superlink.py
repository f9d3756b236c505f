"""Follows docs/flower.md command by command, with a real SuperLink and three SuperNodes on loopback."""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from protocol.certificates import Authority
from protocol.link import split_address
from tests.deployment.consortium import ROOT, Consortium, eventually, free_address, succeeded

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(find_spec("flwr") is None or os.name != "posix", reason="needs POSIX and the extra `flower`"),
]

PAGE = (ROOT / "docs/flower.md").read_text(encoding="utf-8")
DOCUMENTED = re.findall(r"^\$ (.*)$", PAGE, re.MULTILINE)
STUDY_SECONDS = 900

# Loaded by every Python process that the test starts, and by those that Flower starts in turn.
LOOPBACK_ONLY = """
import os, sys

def watch(event, arguments):
    if event == "socket.getaddrinfo":
        host = arguments[0]
    elif event == "socket.connect" and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    host = host.decode() if isinstance(host, bytes) else host
    with open(os.environ["DIALLED"], "a") as dialled:
        print(host, file=dialled)
    if host != "127.0.0.1":
        raise OSError("only loopback may be dialled")

sys.addaudithook(watch)
"""
# A SuperNode that was taking a message as the SuperLink stopped can stay one message behind. Each of its replies then
# waits for the relay to repeat the request, which by default would take this test past its time.
SOONER_REPEATS = """
if any(word.endswith("flwr-serverapp") for word in sys.orig_argv):
    from fedcausal.flower import relay

    relay.FIRST_REPEAT_SECONDS = 40.0
"""


class Terminals(ExitStack):
    """Types the page's commands. Each gets a process group of its own, and only those groups are ever signalled."""

    def __init__(self, root):
        super().__init__()
        self.root, self.blanks, self.typed, self.started = root, {}, set(), 0
        (root / "sitecustomize.py").write_text(LOOPBACK_ONLY + SOONER_REPEATS)
        self.environment = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": f"{ROOT}{os.pathsep}{root}",
            "PYTHONUNBUFFERED": "1",
            "DIALLED": str(root / "dialled"),
            **{name: value for name, value in os.environ.items() if name.endswith("_NUM_THREADS")},
            **dict(word.split("=") for word in self.words("export")[1:]),
        }

    def words(self, beginning, **blanks):
        (line,) = [line for line in DOCUMENTED if line.startswith(beginning)]
        self.typed.add(line)
        for blank, value in (self.blanks | blanks).items():
            line = line.replace(blank, value)
        return shlex.split(line)

    def start(self, place, beginning, **blanks):
        self.started += 1
        log = self.root / f"terminal-{self.started}.log"
        with log.open("wb") as output:
            child = subprocess.Popen(
                self.words(beginning, **blanks),
                cwd=place,
                env={**self.environment, "HOME": str(place)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        child.output = lambda: log.read_text(encoding="utf-8")
        self.callback(end, child)
        return child

    def run(self, place, beginning, **blanks):
        child = self.start(place, beginning, **blanks)
        assert child.wait(STUDY_SECONDS) == 0, child.output()
        return child.output()


def end(child):
    if child.returncode is None:  # once it has been waited for, its number may be another program's
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()


def until(child, text):
    eventually(lambda: text in child.output(), child.output, STUDY_SECONDS / 3)


def listening(address):
    with socket.socket() as probe:
        return probe.connect_ex(split_address(address)) == 0


def write_node_key(path):
    key, openssh = ec.generate_private_key(ec.SECP384R1()), serialization.PrivateFormat.OpenSSH
    path.write_bytes(key.private_bytes(serialization.Encoding.PEM, openssh, serialization.NoEncryption()))
    return key.public_key().public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)


def test_a_real_superlink_with_three_supernodes_matches_memory_after_a_restart_and_dials_nothing_else(tmp_path):
    with Consortium(tmp_path) as consortium, Terminals(tmp_path) as terminals:
        office, link = consortium.office, consortium.address
        created = terminals.run(office, "fedcausal coordinator init")
        terminals.blanks = {
            "FINGERPRINT": re.search(r"fingerprint: (\S+)", created)[1],
            "flower.example.org:8000": link,
            "ADDRESS --port 8000": link.replace(":", " --port "),
        }
        for site in consortium.sites:
            terminals.run(office, "fedcausal coordinator invite", north=site)
            shutil.move(office / f"{site}.invitation", consortium.place(site))
            terminals.run(consortium.place(site), "fedcausal site join", north=site)
            shutil.copy(consortium.directory(site) / f"{site}.application", office)
            terminals.run(office, "fedcausal coordinator admit", north=site)

        tls = Authority.create().credentials("superlink", host="127.0.0.1")
        for name, content in {"ca.pem": tls.authority, "link.pem": tls.certificate, "link.key": tls.key}.items():
            (office / name).write_bytes(content)
        connection = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1].replace("flower.example.org:8000", link)
        (office / ".flwr").mkdir()
        (office / ".flwr/config.toml").write_text(connection.replace("/etc/flower", str(office)))
        superlink = terminals.start(office, "flower-superlink")
        eventually(lambda: listening(link), superlink.output)
        nodes = {}
        for site in consortium.sites:
            place = consortium.place(site)
            (office / f"{site}-node.pub").write_bytes(write_node_key(place / f"{site}-node"))
            terminals.run(office, "flwr supernode register", north=site)
            shutil.copy(office / "ca.pem", place)
            own = {"--port 9094": f"--port {free_address().split(':')[1]}", "/var/lib/fedcausal": str(place)}
            nodes[site] = terminals.start(place, "flower-supernode", north=site, **own)

        terminals.run(office, "fedcausal coordinator propose")
        assert "flwr run" in terminals.run(office, "fedcausal coordinator flower")
        run = terminals.start(office, "flwr run")
        for site in consortium.sites:
            until(run, f"Site '{site}' has not approved yet")
        for site in consortium.sites:
            terminals.run(consortium.place(site), "fedcausal site approve")
        # A cell goes bad in the middle of the study. It must be quoted at its site and nowhere else.
        until(run, "Round 2")
        rows = consortium.data("south").read_text()
        consortium.data("south").write_text(rows + "3,0.1,0.1,0.1,PATIENT-4711,1.0\n")
        until(run, "Site 'south' cannot read its data")
        consortium.data("south").write_text(rows)
        until(run, "Round 4")
        for process in (run, superlink):
            end(process)
        first_half = run.output() + superlink.output()
        superlink = terminals.start(office, "flower-superlink")
        eventually(lambda: listening(link), superlink.output)
        run = terminals.start(office, "flwr run")
        run.wait(STUDY_SECONDS)

        assert "Saved in" in run.output(), run.output()
        terminals.run(office, "fedcausal coordinator run")
        consortium.assert_matches_memory(office / "results")
        succeeded(consortium.site("south", "results", "trial", "--out", tmp_path / "at south"))
        assert "PATIENT-4711" in nodes["south"].output()
        assert "PATIENT-4711" not in first_half + run.output() + superlink.output()
        for site in consortium.sites:
            assert "intact" in succeeded(consortium.site(site, "audit", "verify"))
            assert "without the switches" not in nodes[site].output() + run.output()
        assert set((tmp_path / "dialled").read_text().split()) == {"127.0.0.1"}
        assert terminals.typed == set(DOCUMENTED)
