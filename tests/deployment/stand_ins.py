"""Handlers that stand in for a site. They live apart from the tests so that site processes can import them cheaply."""

import json
import os
import sys


def reporter(rows):
    def handle(request):
        if request == b"die":
            os._exit(3)
        if request != b"report":
            return request[::-1]
        heavy = [name for name in ("pandas", "scipy") if name in sys.modules]
        threads = os.environ["OPENBLAS_NUM_THREADS"]
        return json.dumps({"pid": os.getpid(), "rows": rows, "heavy": heavy, "threads": threads}).encode()

    return handle
