"""Run a command, and print its seconds and peak memory as JSON.

It is a process of its own because a child's peak memory starts from that of its parent.
"""

import json
import resource
import subprocess
import sys
import time


def main() -> int:
    start = time.perf_counter()
    done = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=False)
    wall, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({"wall": wall, "cpu": used.ru_utime + used.ru_stime, "peak_bytes": peak}))
    return done.returncode


if __name__ == "__main__":
    sys.exit(main())
