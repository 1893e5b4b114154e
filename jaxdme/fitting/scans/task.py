"""The units of a scan, and what is asked of each."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.devices import Devices
from ...data.rows import subset, with_labels
from ...data.series import group_numbers
from ...likelihoods.setup import Setup
from ...schedules.grouped import of_rows
from ..parameters.unknowns import Bounds, Unknowns


class Task(NamedTuple):
    """The arguments of `fit_each` in standard form, for all of its units or for some.

    Attributes:
        setup: Its method is the one that the user gave, which may be None.
        nulls: For each entry of the unknowns, its value under the null, or NaN if it stays
            free, as a *nuisance*. None if there is no null.
        unit_of_group: The units are numbered from 0.
    """

    setup: Setup
    unknowns: Unknowns
    bounds: Bounds
    nulls: Any
    unit_of_group: np.ndarray
    devices: Devices

    @property
    def units(self) -> int:
        return int(self.unit_of_group.max()) + 1

    @property
    def unit_of_row(self) -> np.ndarray:
        return self.unit_of_group[group_numbers(self.setup.data)]

    @property
    def has_nuisance(self) -> bool:
        return self.nulls is not None and bool(np.isnan(self.nulls).any())

    def chosen(self, units: np.ndarray) -> "Task":
        """The task of these `units` alone, numbered in their order. They may repeat."""
        places, groups = members(self.unit_of_group, units)
        model, forces, whole, initial, method = self.setup
        data, rows = subset(whole, groups)
        data = with_labels(data, tuple(map(whole.labels.__getitem__, data.labels)))
        model, forces, initial = of_rows((model, forces, initial), rows)
        setup = Setup(model, forces, data, initial, method)
        return self._replace(setup=setup, unit_of_group=places)

    def first(self, series: int) -> "Task":
        """The task of the first units, which have about so many series together."""
        count = max(self.units * series // len(self.unit_of_group), 1)
        return self if count >= self.units else self.chosen(np.arange(count))


def members(owners: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries of `owners` that equal each of `chosen` in turn.

    Returns:
        For each such entry, its owner's place in `chosen`, and its own index.
    """
    sizes = np.bincount(owners, minlength=chosen.max(initial=0) + 1)
    places = np.repeat(np.arange(len(chosen)), sizes[chosen])
    offsets = np.cumsum(sizes)[chosen] - np.cumsum(sizes[chosen])
    order = np.argsort(owners, kind="stable")
    return places, order[np.arange(len(places)) + offsets[places]]


def kinds_of(*columns: Any) -> np.ndarray:
    """A number from 0 for each row of these columns, which is equal for equal rows."""
    kinds = np.zeros(len(columns[0]), int)
    for column in columns:
        if np.any(column != column[:1]):
            distinct, ranks = np.unique(column, return_inverse=True)
            kinds = np.unique(kinds * len(distinct) + ranks, return_inverse=True)[1]
    return kinds


def by_kind(kinds: np.ndarray) -> list[np.ndarray]:
    """The indices of each kind."""
    order = np.argsort(kinds, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
