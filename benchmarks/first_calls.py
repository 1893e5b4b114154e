"""What a user waits for the first time, each in a fresh process."""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

from .timing import in_fresh_process, seconds

COMMAND = "solve island r=0.1 lam=0.002 m=3 --initial r=0.05,lam=0.005,m=1 --until 100"


def run():
    def median(function):
        return float(np.median([function() for _ in range(3)]))

    with tempfile.TemporaryDirectory() as cache:

        def python(*arguments):
            options = {"check": True, "stdout": subprocess.DEVNULL}
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            command = [sys.executable, *arguments]
            return seconds(lambda: subprocess.run(command, env=environment, **options))

        command = "-m", "jaxdme", *COMMAND.split()
        rows = [
            ("first solve", median(lambda: in_fresh_process("first_calls")), 3),
            ("first gradient", median(lambda: in_fresh_process("first_calls", 1)), 8),
            ("command line, first", python(*command), None),
            ("command line, repeated", median(lambda: python(*command)), 2),
            (
                "python -c 'import jax'",
                median(lambda: python("-c", "import jax")),
                None,
            ),
            (
                "python -c 'import jaxdme'",
                median(lambda: python("-c", "import jaxdme")),
                None,
            ),
        ]
    return [dict(zip(("what", "seconds", "target"), row, strict=True)) for row in rows]


def _first_call(differentiate):
    import jax

    import jaxdme as dme

    from .contests.island import AFTER, BEFORE, TS

    def last_mean(forces):
        return dme.solve(dme.Island(), forces, TS, BEFORE, throw=False).mean[-1]

    function = jax.jit(jax.grad(last_mean)) if differentiate else last_mean
    print(json.dumps(seconds(lambda: function(np.array(AFTER)))))


if __name__ == "__main__":
    _first_call(bool(sys.argv[1:]))
