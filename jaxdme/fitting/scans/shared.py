"""Values that all the units of a scan have in common, estimated under the null.

The user names some. In allele counts two more are *suspects*: the pool, if none was given,
and the population's size. Each is estimated, and then dropped unless the loci plainly need
it.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..._core.status import SolveError, Status
from ...data import BinomialNoise
from ...likelihoods.setup import Setup
from ..parameters.naming import find_unknowns
from ..parameters.unknowns import Unknowns, with_array_values
from .common_search import NO_POOL, CommonSearch, with_pool
from .task import Task

# The search takes so many series. Values that the user named then take a step on all.
_SERIES = 5000
# A suspect is needed if it is this many standard errors from what was given. A size must
# also differ by this factor.
_PLAINLY = 3.0
_FACTOR = 1.1


class Shared(NamedTuple):
    """Estimates by name, their standard errors, and how to put them in a setup."""

    values: dict[str, Any]
    errors: dict[str, Any]
    parts: tuple[tuple[Unknowns, np.ndarray], ...] = ()

    def put_in(self, setup: Setup) -> Setup:
        if "pool" in self.values:
            setup = with_pool(setup, self.values["pool"])
        for unknowns, values in self.parts:
            setup = unknowns.place(setup, values)
        return setup


def suspects_in(task: Task, names: Sequence[str]) -> list[str]:
    """What the spread of allele counts may contradict, of all that is not estimated anyway."""
    model, noise = task.setup.model, task.setup.data.noise
    if not isinstance(noise, BinomialNoise) or task.nulls is None:
        return []
    sizes = [a for a in model.noise_fields if eqx.is_array(getattr(model, a))]
    taken = {*names, *(item.name for item in task.unknowns.items)}
    return [a for a in sizes + ["pool"] * (noise.pool is None) if a not in taken]


def estimated(task: Task, names: Sequence[str], suspects: Sequence[str]) -> Shared:
    """Estimate `names`, and those of `suspects` that are needed, from the units of `task`.

    The start's own parameters come last, so that a wrong shape cannot bias the others.
    """
    shared = Shared({}, {})
    of_start = [name for name in names if name.split(".")[0] == "initial"]
    others = [name for name in names if name not in of_start]
    for own, doubted in ((others, list(suspects)), (of_start, [])):
        if own or doubted:
            task = task._replace(setup=shared.put_in(task.setup))
            values, errors, parts = _estimated(task, own, doubted, own is others)
            shared = Shared(
                shared.values | values, shared.errors | errors, shared.parts + parts
            )
    return shared


def _with_common_unknowns(task: Task, names: list[str]) -> Task:
    """`task`, with `names` free after its own unknowns."""
    setup, noise = task.setup, task.setup.data.noise
    if "pool" in names and isinstance(noise, BinomialNoise):
        guess = (
            2 * np.nanmedian(noise.trials)
            if noise.pool is None
            else np.median(noise.pool)
        )
        setup = with_pool(setup, max(float(guess), 2))
    own = find_unknowns(
        setup, names, {k: a for k, a in task.bounds.items() if k in names}
    )
    if twice := {a.path for a in own.items} & {a.path for a in task.unknowns.items}:
        name = next(a.label for a in own.items if a.path in twice)
        raise ValueError(f"{name} is in both `free` and `shared`. Remove it from one.")
    unknowns = Unknowns(task.unknowns.items + own.items)
    return task._replace(setup=with_array_values(unknowns, setup), unknowns=unknowns)


def _estimated(task: Task, names: list, suspects: list, may_learn: bool) -> Shared:
    """One stage of `estimated`. With `may_learn`, loci start from a law that is learnt."""
    task = _with_common_unknowns(task, [*names, *suspects])
    unknowns = task.unknowns
    raw = first = unknowns.encode(task.setup)
    given = unknowns.to_values(raw)
    places = unknowns.by_name(np.arange(unknowns.size))
    # Unknowns that the null leaves free are taken to be the same in all units.
    held = np.full(unknowns.size, np.nan)
    if task.nulls is not None:
        held[: len(task.nulls)] = task.nulls

    sample = task.first(_SERIES)
    search = CommonSearch(sample, may_learn)
    raw, errors = search.maximum(raw, held)
    if suspects and not names and np.isnan(errors).all():
        warnings.warn(
            f"No nodes resolve these loci, so their {' and '.join(suspects)} could not be "
            "checked. The p-values hold only if what was given is right.",
            stacklevel=4,
        )
    doubted = {name: int(places[name]) for name in suspects}
    while dropped := _needless(doubted, raw - first, errors):
        i = doubted.pop(dropped)
        held[i] = NO_POOL if dropped == "pool" else given[i]
        if names or doubted:
            raw, errors = search.maximum(raw, held)
    if names and sample is not task:
        raw, errors = CommonSearch(task, may_learn).maximum(raw, held)
    if names and np.isnan(errors).all():
        raise SolveError(
            f"`shared` could not be estimated, since no shared nodes resolve most groups. Use "
            f"`fit` on some of them, with {', '.join(names)} free, and give what it finds.",
            Status.GRID_TOO_COARSE,
        )

    values = unknowns.to_values(raw)
    for name, i in doubted.items():
        if name != "pool":
            warnings.warn(
                f"The loci vary as if {name} were {values[i]:.4g}, and not {given[i]:.4g}, so "
                "the scan uses that. If most of them are not null, pass `adapt=False`.",
                stacklevel=4,
            )
    kept = Unknowns(tuple(a for a in unknowns.items if a.name in [*names, *doubted]))
    if not kept.items:
        return Shared({}, {})
    own = unknowns.places_of(*kept.items)
    errors = errors * unknowns.stretches(raw)
    return Shared(
        kept.by_name(values[own]), kept.by_name(errors[own]), ((kept, values[own]),)
    )


def _needless(
    doubted: dict[str, int], changes: np.ndarray, errors: np.ndarray
) -> str | None:
    """The first suspect that is not plainly needed. The arrays are of their logarithms.

    The spread that a pool adds goes as 1/pool, so that is 1/error of its errors above none.
    With only two times, a pool and a size do the same. The size is then taken as given.
    """
    for name, i in doubted.items():
        distance = 1 if name == "pool" else abs(changes[i])
        if not distance > max(_PLAINLY * errors[i], np.log(_FACTOR)):
            return name
    return None
