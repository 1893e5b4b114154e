"""A contest: each entrant at its fastest setting that is accurate enough."""

import dataclasses
import importlib
import json
import sys
from collections.abc import Callable
from typing import Any

from .timing import in_fresh_process, peak_megabytes, seconds, side_by_side


@dataclasses.dataclass
class Entrant:
    """`prepare(**setting)` gives the call to time, and `error(result, **setting)` marks it."""

    prepare: Callable[..., Callable[[], Any]]
    settings: Callable[[], list[dict]]
    error: Callable[..., float]
    jobs: int = 1  # how many problems one call solves


@dataclasses.dataclass
class Contest:
    title: str
    measure: str  # what the error is
    tolerance: float
    entrants: dict[str, Entrant]
    # (one, other, target): `one` should be `target` times as fast. None sets no target.
    ratios: list[tuple[str, str, float | None]]


def load(name):
    return importlib.import_module(f"benchmarks.contests.{name}").contest()


def run(name):
    contest, curves, best = load(name), {}, {}
    for label, entrant in contest.entrants.items():
        print(f"  {label}", file=sys.stderr)
        curves[label], best[label] = _search(entrant, contest.tolerance)
    finalists = {label: found for label, found in best.items() if found}
    times = side_by_side([call for _, call in finalists.values()], budget=8)
    winners = {}
    for (label, (point, _)), time in zip(finalists.items(), times, strict=True):
        cold = in_fresh_process("contest", name, label, json.dumps(point["setting"]))
        winners[label] = point | cold | {"seconds": time / contest.entrants[label].jobs}
    ratios = [
        {"one": a, "other": b, "target": target}
        | {"ratio": winners[b]["seconds"] / winners[a]["seconds"]}
        for a, b, target in contest.ratios
        if a in winners and b in winners
    ]
    about = {key: getattr(contest, key) for key in ("title", "measure", "tolerance")}
    return about | {"curves": curves, "winners": winners, "ratios": ratios}


def _search(entrant, tolerance):
    """Every setting's error and time, and the fastest that meets the tolerance."""
    curve, accurate = [], []
    for setting in entrant.settings():
        call = entrant.prepare(**setting)
        error = entrant.error(call(), **setting)
        time = seconds(call)
        time = side_by_side([call], 0.05)[0] if time < 0.3 else time
        curve.append(
            {"setting": setting, "error": error, "seconds": time / entrant.jobs}
        )
        if error <= tolerance:
            accurate.append((curve[-1], call))
    # One timing is too noisy to choose by, so the best few race again.
    accurate = sorted(accurate, key=lambda pair: pair[0]["seconds"])[:4]
    if len(accurate) < 2:
        return curve, next(iter(accurate), None)
    times = side_by_side([call for _, call in accurate], 1)
    return curve, accurate[times.index(min(times))]


def _first_call(name, label, setting):
    entrant = load(name).entrants[label]
    time = seconds(lambda: entrant.prepare(**json.loads(setting))())
    print(json.dumps({"first_seconds": time, "peak_megabytes": peak_megabytes()}))


if __name__ == "__main__":
    _first_call(*sys.argv[1:])
