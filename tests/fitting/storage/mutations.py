"""Loads mutated saved fits under a cap on memory and on CPU time.

    python -m tests.fitting.storage.mutations SEED COUNT

It prints how many loaded and how many were refused, and fails on anything else.
"""

import copy
import hashlib
import json
import random
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxdme as dme

SAVED = Path(__file__).parents[1] / "saved"
MORE_BYTES = 1_000_000_000
CPU_SECONDS_EACH = 60


def array(shape, values, dtype="float64"):
    return {"type": "array", "dtype": dtype, "shape": shape, "values": values}


def arithmetic(left, right, operation="mul"):
    return {"type": "Arithmetic", "operation": operation, "left": left, "right": right}


def along(axis, length=1000):
    return array([length if i == axis else 1 for i in range(3)], [1.0] * length)


STEP = {"type": "Step", "time": 1.0, "before": 1.0, "after": 2.0}
WAVE = {"type": "Sinusoid", "mean": 1.0, "amplitude": 0.5, "period": 3.0, "phase": 0.0}
VAST_WAVE = WAVE | {"mean": along(0), "amplitude": along(1), "phase": along(2)}
RESPONSE = {"type": "Response", "intercept": 0.0, "slope": 1.0, "log": False}
STRANGE = [
    *(None, True, "", "x" * 1000, "\x1b[2J\ud800", "nan", "auto", "__class__", "T"),
    *(0, -1, 1, 7, 10**5, 10**6, 10**7, 10**8, 3 * 10**9, 10**30, 10**400),
    *(0.5, -2.5, 1e308, 5e-324, [], [[]], [0], [10**9, 0], [10**5, 10**5], [-1], {}),
    *({"type": "float", "value": word} for word in ("nan", "inf", "-inf", [])),
    {"type": "integer"},
    {"type": "dict", "items": {"a": 1}},
    {"type": "own", "name": "function", "values": {}},
    array([10**9, 0], []),
    array([0], []),
    array([10**5, 10**5], [1.0]),
    array([2], [1, 2], "int64"),
    array([1], ["x" * 100], "U100000000"),
    array([2], [[1.0], [2.0]]),
    along(0),
    arithmetic("x" * 3, 10**9),
    arithmetic([0], 10**9),
    arithmetic(arithmetic(along(0), along(1)), along(2)),
    VAST_WAVE,
    RESPONSE | {"covariate": VAST_WAVE},
]
WRAPPERS = [
    lambda node: [node],
    lambda node: {"type": "dict", "items": {"mu": node}},
    lambda node: arithmetic(node, dict(STEP), "add"),
    lambda node: {"type": "Periodic", "schedule": node, "period": 2.0},
    lambda node: RESPONSE | {"covariate": node},
    lambda node: {"type": "Function", "f": node, "jumps": array([0], [])},
]


def sealed(content):
    """The text of a file with a valid checksum."""
    text = json.dumps(content, separators=(",", ":"))
    digest = hashlib.sha256(text.encode()).hexdigest()
    return f'{{"format":"jaxdme fit","version":1,"sha256":"{digest}","content":{text}}}'


def version_1():
    return json.loads((SAVED / "version_1.json").read_text())["content"]


def kinds():
    lines = (SAVED / "version_1_kinds.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]


def with_kind(node):
    """A fit that has `node` where it belongs, so that every kind gets mutated."""
    content = version_1()
    content["unknowns"][0]["path"] = ["forces", "mu"]
    content["forces"]["items"]["mu"] = array([], [0.5])
    name = node["type"]
    built = getattr(dme, name, object)
    if issubclass(built, dme.Schedule) or name == "Arithmetic":
        content["initial"] = {"type": "dict", "items": {"mu": node, "beta": 1.0}}
    elif name.endswith("Noise"):
        content["data"]["noise"] = node
    elif issubclass(built, dme.TimeSeries | dme.Snapshots | dme.Moments):
        content["data"] = node
    elif issubclass(built, dme.methods.Method):
        content["method"] = node
    elif issubclass(built, dme.models.Model):
        eta = array([3], [0.1, 0.002, 3.0])
        content["initial"] = {"type": "StationaryLaw", "model": node, "eta": eta}
    else:
        content["initial"] = node
    return content


def places(node):
    """Every (container, key), with only the first entries of a long list."""
    keys = node if isinstance(node, dict) else range(min(len(node), 2))
    for key in keys:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def mutate(rng, content, donors):
    everywhere = list(places(content))
    parts = [content[rng.choice(["initial", "method", "data", "forces", "unknowns"])]]
    container, key = rng.choice(rng.choice([everywhere, list(places(parts))]))
    choice = rng.random()
    if choice < 0.6:
        container[key] = copy.deepcopy(rng.choice(STRANGE))
    elif choice < 0.75:
        container[key] = copy.deepcopy(rng.choice(donors))
    elif choice < 0.82:
        del container[key]
    elif choice < 0.88 and isinstance(container[key], list):
        container[key] = container[key] * rng.choice([2, 100])
    else:
        wrap = rng.choice(WRAPPERS)
        for _ in range(rng.choice([1, 20, 300, 2000])):
            container[key] = wrap(container[key])


def mutated(rng, donors, share_with_code):
    content = version_1() if rng.random() < 0.3 else with_kind(rng.choice(donors))
    given = {}
    if rng.random() < share_with_code:
        own = {"type": "own", "name": "function", "values": {}}
        content["model"]["sigma"] = {
            "type": "Function",
            "f": own,
            "jumps": array([0], []),
        }
        given = {"model": dme.OrnsteinUhlenbeck(dme.Function(jnp.exp))}
    content = copy.deepcopy(content)
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(10_000)  # for writing a deep file, not for loading it
    for _ in range(rng.choice([1, 1, 2])):
        mutate(rng, content, donors)
    text = sealed(content)
    sys.setrecursionlimit(limit)
    return text, given


def cap(kind, value):
    resource.setrlimit(kind, (value, resource.getrlimit(kind)[1]))


def main(seed, count, share_with_code=0.0):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    warnings.simplefilter("ignore")
    dme.load(SAVED / "version_1.json").summary()  # JAX starts its threads.
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    cap(resource.RLIMIT_AS, pages * resource.getpagesize() + MORE_BYTES)
    cap(resource.RLIMIT_CORE, 0)
    donors = kinds()
    outcomes = {"loaded": 0, "refused": 0}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.json"
        for case in range(seed, seed + count):
            text, given = mutated(random.Random(case), donors, share_with_code)
            path.write_text(text)
            print(f"case {case}", file=sys.stderr, flush=True)
            cap(resource.RLIMIT_CPU, int(time.process_time()) + CPU_SECONDS_EACH)
            try:
                fit = dme.load(path, **given)
            except ValueError as error:
                message = str(error)
                assert str(path) in message and len(message) < 700, message
                assert message.isprintable(), ascii(message)
                outcomes["refused"] += 1
            else:
                assert fit.summary().encode() and fit.estimates and fit.standard_errors
                outcomes["loaded"] += 1
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), *map(float, sys.argv[3:]))
