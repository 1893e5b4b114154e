"""`fit_each`: the checks of its arguments, and the tests of its results against a null."""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.checks import require_key, suggest
from ..._core.devices import standard_devices
from ..._core.labels import by_label
from ..._core.progress import progress_bar
from ..._core.types import ArrayLike
from ...data import TimeSeries
from ...data.loci import Loci
from ...data.series import Numbered, Replicate, number_labels
from ...likelihoods.setup import setup_without_method
from ...methods import Method
from ...methods.forcing import Forces
from ...methods.problem import Initial
from ...processes import Process
from ...schedules import ByGroup
from ...schedules.grouped import grouped_in
from ...schedules.random import random_in
from ..fit import with_named_forces
from ..parameters.naming import find_unknowns
from ..parameters.unknowns import Bounds, Unknowns, with_array_values
from . import calibration
from .result import Scan
from .sampling import FEWEST_LOCI
from .shared import estimated, suspects_in
from .task import Task
from .work import MOST_ALONE, Fits, Work

# The null is simulated from the templates of a random sample with so many series. Values in
# `shared` are estimated from one with the second number.
_SAMPLES = 20_000, 200_000
# The loci of a large file are scanned in parts of this many rows.
_ROWS_AT_ONCE = 2**20
# The arguments are checked on so many of them.
_FIRST_LOCI = 10_000
_NEVER_SEEN = "Only one allele was ever read, so a p-value would test only the start."
_NOT_SIMULATED = (
    "The null could not be simulated and fitted, so there is no p-value. For that of the χ² "
    "law, pass `calibrate=False`."
)


def fit_each(
    model: Process,
    forces: Forces,
    data: TimeSeries | Loci,
    free: Iterable[str] | None = None,
    initial: Initial = None,
    method: Method | None = None,
    *,
    null: Mapping[str, ArrayLike] | None = None,
    by: Mapping[Hashable, Hashable] | Callable[[Any], Hashable] | None = None,
    shared: Iterable[str] = (),
    calibrate: bool = True,
    adapt: bool = True,
    key: PRNGKeyArray | None = None,
    bounds: Bounds | None = None,
    progress: bool = True,
    devices: Sequence[Any] | None = None,
) -> Scan:
    """Fit each group by itself, and test each against a null.

        θ̂_g = argmax log L_g(θ),   p_g = P(a gain as extreme as log L_g(θ̂_g) − log L_g(null))

    That chance is found by simulating the null for groups like each one, and fitting those.
    With up to three unknowns all the groups share their transition matrices, which is fast.
    With more, or with a `method` of another kind, each gets a whole `fit`.

    Args:
        model: As for `fit`.
        forces: As for `fit`. A `ByGroup` may give groups values that are not free.
        data: Series with a `group`, or whatever `read_sync` returns.
        free: As for `fit`.
        initial: As for `fit`.
        method: As for `fit`.
        null: Values for some of `free`, to test against. The rest are fitted under it.
        by: A dict, or a function, from each group to a level. Groups with one level share
            an estimate. By default the replicates from `read_sync` do, and no others.
        shared: Names, as in `free`, to estimate once from all the groups under the null,
            such as `"size"`, `"pool"` or `"initial"`.
        calibrate: If false, the p-values are those of the χ² law, which is faster. It is
            far off for rare alleles and for short series.
        adapt: Whether 100 or more loci of binomial counts may show that there is a pool
            where none was given, or that the population's size is wrong. The scan then uses
            what they show. That takes most loci to be null.
        key: A JAX random key for the simulation. The default is a fixed one.
        bounds: As for `fit`.
        progress: Whether a scan that takes over a few seconds shows progress on stderr.
        devices: Those that share the work, as for `sweep`.

    Returns:
        A `Scan`. A group that cannot be fitted gets NaN and a note, and spoils no other.

    Example:
        >>> reads = dme.BinomialNoise(100)
        >>> data = dme.TimeSeries([0, 20] * 2, [50, 48, 50, 95], list("aabb"), reads)
        >>> model, forces = dme.WrightFisher(500), {"s": 0.0, "u": 0.0, "v": 0.0}
        >>> scan = dme.fit_each(model, forces, data, ["s"], dme.Point(0.5), null={"s": 0})
        >>> print(scan.groups, scan.estimates["s"].round(2), scan.p_value < 0.01)
        ['a' 'b'] [-0.    0.15] [False  True]
    """
    names = [shared] if isinstance(shared, str) else list(shared)
    bounds = dict(by_label(bounds, "bounds") or {})
    labels, unit_of_group, first = _first_part(data, by)
    setup = with_named_forces(setup_without_method(model, forces, first, initial))
    if random_in(setup):
        raise TypeError(
            "fit_each fits each group apart, so it takes no Random. Use `fit`, or a number."
        )
    if isinstance(data, Loci) and grouped_in((model, forces, initial)):
        raise TypeError(
            f"A ByGroup needs a TimeSeries. Take a part of {data}, as in data[:1000]."
        )
    unknowns = find_unknowns(
        setup, free, {k: bounds[k] for k in bounds if k not in names}
    )
    for item in unknowns.items:
        if item.levels or (item.path[0] == "data" and item.shape):
            raise ValueError(
                f"fit_each gives each group its own {item.name} already. Start it from one "
                "plain value."
            )
        if isinstance(data, Loci) and item.path[0] == "data":
            raise ValueError(f"In a large file, {item.name} can only be `shared`.")
    setup = with_array_values(unknowns, setup)._replace(method=method)
    unknowns.encode(setup)  # This raises if a start is outside its bounds.
    nulls = _null_values(unknowns, by_label(null, "null"))
    task = Task(
        setup, unknowns, bounds, nulls, unit_of_group, standard_devices(devices)
    )
    key = jax.random.key(0) if key is None else key
    require_key(key)

    def sample(series: int) -> Task:
        """Some units in a random order, so that their first few are a sample too."""
        count = max(series * task.units // len(unit_of_group), 1)
        units = np.random.default_rng(0).choice(
            len(labels), min(count, len(labels)), False
        )
        return _of_units(task, data, units)

    may_adapt = adapt and len(labels) >= FEWEST_LOCI
    suspects = suspects_in(task, names) if may_adapt else []
    common = estimated(
        sample(_SAMPLES[bool(names)]) if names or suspects else task, names, suspects
    )

    def adapted(part: Task) -> Task:
        return part._replace(setup=common.put_in(part.setup))

    # This waits for the first fits, which name a mistake in the arguments best.
    @functools.cache
    def null_law() -> Any:
        return calibration.calibrated(
            adapted(sample(_SAMPLES[0])), len(labels), key, progress
        )

    count, may_be_alone = len(labels), MOST_ALONE
    columns = [*np.empty((2, count, unknowns.size)), *np.empty((3, count))]
    columns += [np.empty(count, bool), np.empty(count, object)]
    with progress_bar("Fitting", count, progress, delay=3) as bar:
        for units, part in _parts(task, data):
            work = Work(adapted(part), bar.update, may_be_alone)
            found, may_be_alone = work.run(), work.may_be_alone
            p_value = np.nan
            if nulls is not None:
                p_value = _tested(work.task, found, null_law if calibrate else None)
            own = *found[:2], found.value, found.null_value, p_value, *found[-2:]
            for column, values in zip(columns, own, strict=True):
                column[units] = values
    estimate, error, value, null_value, p_value, converged, notes = columns
    return Scan(
        labels,
        _by_name(unknowns, estimate),
        _by_name(unknowns, error),
        value,
        converged,
        None if nulls is None else null_value,
        None if nulls is None else p_value,
        notes,
        None if nulls is None else calibration.q_values(p_value),
        common.values,
        common.errors,
        tuple(item.label for item in unknowns.items),
    )


def _first_part(data: Any, by: Any) -> tuple[np.ndarray, np.ndarray, TimeSeries]:
    """The label of each unit; and the unit of each group of some data, with those data.

    They are all the data, or the first loci of a large file.
    """
    if isinstance(data, Loci):
        if by is not None:
            raise TypeError(
                f"`by` needs a TimeSeries. Take a part of {data}, as in data[:1000]."
            )
        units = np.arange(min(len(data), _FIRST_LOCI))
        return data.places, units.repeat(data.replicates), data.series(units)
    if not isinstance(data, TimeSeries):
        raise TypeError(f"fit_each needs a TimeSeries with `group`, not {data!r:.60}.")
    if data.x.ndim > 1:
        raise TypeError(
            "fit_each is for a model of one variable. Call `fit` for each group, or once with "
            "ByGroup."
        )
    labels, unit_of_group = _units(data, by)
    return np.fromiter(labels, object, len(labels)), unit_of_group, data


def _of_units(task: Task, data: Any, units: np.ndarray) -> Task:
    """The task of these units. That of a large file has only its first few, so they are read."""
    if not isinstance(data, Loci):
        return task.chosen(units)
    unit_of_group = np.arange(len(units)).repeat(data.replicates)
    setup = task.setup._replace(data=data.series(units))
    return task._replace(setup=setup, unit_of_group=unit_of_group)


def _parts(task: Task, data: Any) -> Iterator[tuple[Any, Task]]:
    """All the units, in parts that fit in memory, and the task of each part."""
    if not isinstance(data, Loci):
        yield slice(None), task
        return
    size = max(_ROWS_AT_ONCE // len(data.times), 1)
    for first in range(0, len(data), size):
        units = np.arange(first, min(first + size, len(data)))
        yield units, _of_units(task, data, units)


def _tested(task: Task, found: Fits, null_law: Callable | None) -> np.ndarray:
    """The p-value of each unit, by the χ² law if there is no `null_law` to give a `Calibration`.

    The reason why a unit has none is added to its note in `found`.
    """

    def note(units: np.ndarray, text: str) -> None:
        found.note[units] = [f"{text} {a}" if a else text for a in found.note[units]]

    note(found.converged & calibration.has_one_allele(task), _NEVER_SEEN)
    roots = calibration.statistics(task, found)
    is_tested = np.isfinite(roots)
    df = int(np.sum(~np.isnan(task.nulls)))
    logs = np.full(len(roots), np.nan)
    if null_law is None or not is_tested.any():
        logs = calibration.log_chi_square(roots**2, df)
    elif null_law() is None:
        note(is_tested, _NOT_SIMULATED)
    else:
        strata, discount = null_law()
        features = calibration.features_of(task, found, discount)[is_tested]
        logs[is_tested] = strata.log_p_values(roots[is_tested], features, df)
    return calibration.from_logs(logs)


def _by_name(unknowns: Unknowns, table: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of `table` by name. A single one is not copied, as there may be millions."""
    places = unknowns.by_name(np.arange(unknowns.size))
    return {
        name: table[:, own if np.ndim(own) else int(own)]
        for name, own in places.items()
    }


def _units(data: TimeSeries, by: Any) -> Numbered:
    """The label of each unit, and the unit of each group.

    With no `by`, the replicates of a locus are one unit, and any other group is its own.
    """
    by = by_label(by, "by")
    if by is None and not isinstance(data.labels[0], Replicate):
        return Numbered(data.labels, np.arange(len(data.labels)))
    if by is None:
        return number_labels(label.locus for label in data.labels)
    if callable(by):
        return number_labels(map(by, data.labels))
    return number_labels(ByGroup(0.0, by).levels_of(data.labels))


def _null_values(unknowns: Unknowns, null: Any) -> np.ndarray | None:
    """The null's value for each entry of the unknowns, or NaN where that stays free."""
    if null is None:
        return None
    if not isinstance(null, dict) or not null:
        raise TypeError(f'null must be a dict such as {{"s": 0.0}}, not {null!r:.60}.')
    values = np.full(len(unknowns.labels()), np.nan)
    places = unknowns.by_name(np.arange(len(values)))
    for name, value in null.items():
        if name not in places:
            hint = suggest(name, places)
            raise ValueError(f"`null` names {name!r}, which is not free. {hint}")
        if not np.isfinite(np.asarray(value, float)).all():
            raise ValueError(f"null gives {name} = {value}. Give a finite number.")
        values[np.asarray(places[name], int)] = value
    entries = zip(values, unknowns.labels(), unknowns.ranges(), strict=True)
    for value, label, own in entries:
        if value < own.low or value > own.high:
            raise ValueError(
                f"null gives {label} = {value:g}, outside its range from {own.low:g} to "
                f"{own.high:g}."
            )
    return values
