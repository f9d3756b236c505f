"""Timing a function or a whole command."""

import gc
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from benchmarks.agreement import WrongResult


@dataclass(frozen=True)
class Cost:
    seconds: float
    result: Any = None
    peak_bytes: int = 0  # of a command


@dataclass(frozen=True)
class Timer:
    """On a busy machine, processor time is the steadier clock."""

    clock: Literal["wall", "cpu"] = "wall"

    def call(self, work: Callable[[], Any]) -> Cost:
        now = time.perf_counter if self.clock == "wall" else time.process_time
        # Otherwise one side pays for clearing up after the other.
        gc.collect()
        start = now()
        result = work()
        return Cost(now() - start, result)

    def race(self, works: Sequence[Callable[[], Any]], repeats: int) -> list[Cost]:
        """The median run of each. They take turns, so that a slow spell of the machine falls on all alike."""
        turns = [[self.call(work) for work in works] for _ in range(repeats)]
        return [median(costs) for costs in zip(*turns, strict=True)]

    def command(self, arguments: Sequence[str]) -> Cost:
        """`fedcausal ARGUMENTS` in a new process, from its start to its end."""
        stopwatch = [sys.executable, "-P", str(Path(__file__).with_name("stopwatch.py"))]
        command = [*stopwatch, sys.executable, "-m", "fedcausal", *arguments]
        # An installed package has its bytecode, so a checkout must not be compiled anew in every process.
        settings = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
        done = subprocess.run(command, capture_output=True, text=True, check=False, env=settings)
        if done.returncode:
            raise WrongResult(f"fedcausal {arguments[0]} ended with status {done.returncode}: {done.stderr}")
        used = json.loads(done.stdout)
        return Cost(used[self.clock], peak_bytes=used["peak_bytes"])


def median(costs: Sequence[Cost]) -> Cost:
    return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2]
