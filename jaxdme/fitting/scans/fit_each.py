"""`fit_each`: the checks of its arguments, and the tests of its results against a null."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.checks import suggest
from ..._core.devices import standard_devices
from ..._core.labels import by_label
from ..._core.progress import progress_bar
from ..._core.types import ArrayLike
from ...data import BinomialNoise, TimeSeries
from ...data.rows import noise_at
from ...data.series import Numbered, Replicate, group_numbers, number_labels
from ...laws import Point
from ...likelihoods.setup import Setup, setup_without_method
from ...methods import Method
from ...methods.forcing import Forces
from ...methods.problem import Initial
from ...processes import Process
from ...schedules import ByGroup
from ...schedules.grouped import for_any_group
from ...schedules.random import random_in
from ..fit import with_named_forces
from ..parameters.naming import find_unknowns
from ..parameters.unknowns import Bounds, Unknowns, with_array_values
from .result import Scan
from .work import Fits, Work

_NEVER_SEEN = "Only one allele was ever read, so a p-value would test only the start."


def fit_each(
    model: Process,
    forces: Forces,
    data: TimeSeries,
    free: Iterable[str] | None = None,
    initial: Initial = None,
    method: Method | None = None,
    *,
    null: Mapping[str, ArrayLike] | None = None,
    by: Mapping[Hashable, Hashable] | Callable[[Any], Hashable] | None = None,
    bounds: Bounds | None = None,
    progress: bool = True,
    devices: Sequence[Any] | None = None,
) -> Scan:
    """Fit each group by itself, and test each against a null.

        θ̂_g = argmax log L_g(θ),   p_g = P(χ² > 2 (log L_g(θ̂_g) − log L_g(null)))

    With one unknown all the groups share their transition matrices, which is fast.
    With more, or with a `method` of another kind, each gets a whole `fit`.

    Args:
        model: As for `fit`.
        forces: As for `fit`. A `ByGroup` may give groups values that are not free.
        data: Series with a `group`.
        free: As for `fit`.
        initial: As for `fit`.
        method: As for `fit`.
        null: Values for some of `free`, to test against. The rest are fitted under it.
        by: A dict, or a function, from each group to a level. Groups with one level share
            an estimate. By default the replicates from `read_sync` do, and no others.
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
    if not isinstance(data, TimeSeries):
        raise TypeError(f"fit_each needs a TimeSeries with `group`, not {data!r:.60}.")
    if data.x.ndim > 1:
        raise TypeError(
            "fit_each is for a model of one variable. Call `fit` for each group, or once with "
            "ByGroup."
        )
    setup = with_named_forces(setup_without_method(model, forces, data, initial))
    if random_in(setup):
        raise TypeError(
            "fit_each fits each group apart, so it takes no Random. Use `fit`, or a number."
        )
    bounds = by_label(bounds, "bounds")
    unknowns = find_unknowns(setup, free, bounds)
    for item in unknowns.items:
        if item.levels or (item.path[0] == "data" and item.shape):
            raise ValueError(
                f"fit_each gives each group its own {item.name} already. Start it from one "
                "plain value."
            )
    setup = with_array_values(unknowns, setup)
    unknowns.encode(setup)  # This raises if a start is outside its bounds.
    labels, unit_of_group = _units(data, by)
    nulls = _null_values(unknowns, by_label(null, "null"))
    setup = setup._replace(method=method)
    task = setup, unknowns, bounds or {}, nulls, unit_of_group
    with progress_bar("Fitting", len(labels), progress, delay=3) as bar:
        found = Work(*task, standard_devices(devices), bar.update).run()
    places = unknowns.by_name(np.arange(len(unknowns.labels())))
    places = {name: np.asarray(own, int) for name, own in places.items()}
    p_value = None if nulls is None else _tested(found, nulls, setup, unit_of_group)
    return Scan(
        np.fromiter(labels, object, len(labels)),
        {name: found.estimate[:, own] for name, own in places.items()},
        {name: found.standard_error[:, own] for name, own in places.items()},
        found.value,
        found.converged,
        None if nulls is None else found.null_value,
        p_value,
        found.note,
    )


def _tested(found: Fits, nulls: Any, setup: Setup, unit_of_group: Any) -> np.ndarray:
    """The p-value of each unit's likelihood ratio.

    A unit whose reads all show one allele gets none, unless its start is known, since
    the test would be only of the start. That reason is added to its note in `found`.
    """
    from scipy import special

    data = setup.data
    gain = np.maximum(found.value - found.null_value, 0)
    freedom = int(np.sum(~np.isnan(nulls)))
    p_value = np.where(found.converged, special.chdtrc(freedom, 2 * gain), np.nan)
    is_known = isinstance(for_any_group(setup.initial), Point)
    if isinstance(data.noise, BinomialNoise) and not is_known:
        units, x = unit_of_group[group_numbers(data)], np.asarray(data.x)
        trials = np.asarray(noise_at(data, np.arange(len(x))).trials)
        has_both = np.bincount(units, x > 0) * np.bincount(units, x < trials) > 0
        unseen = found.converged & ~has_both
        p_value[unseen] = np.nan
        notes = found.note
        notes[unseen] = [f"{_NEVER_SEEN} {note}".strip() for note in notes[unseen]]
    return p_value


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
