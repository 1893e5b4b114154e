"""Dividing the units of a scan into parts, and choosing how each part is fitted.

A part is as many units as can be laid out in memory at once. Its units are fitted together
on shared nodes, and those that fail the check go round again on more nodes. The few that are
left get a whole `fit` each, which takes far longer for each unit. A unit that
still fails gets a note that says why, and spoils no other.
"""

import dataclasses
import itertools
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.devices import Devices, from_every_host, is_local, worker_count
from ..._core.faults import GRID, MATRICES, PATHS, Attempt
from ..._core.settings import as_on_this_thread
from ..._core.status import SolveError, Status, explained, is_fault_of_the_input
from ...data.rows import subset, with_labels
from ...data.series import group_numbers
from ...likelihoods.setup import Setup
from ...likelihoods.shared.likelihood import require_within
from ...likelihoods.shared.sizing import sized
from ...methods.matrices import TransitionMatrices, is_shared
from ...schedules.grouped import as_given, of_rows
from ..fit import fit
from ..likelihood import log_likelihood
from ..parameters.unknowns import Bounds, Unknowns
from .together import Found, fit_together
from .windows import Evaluator

# A part has about this many rows, for noisy data and for exact data.
_ROWS_AT_ONCE = 2**20, 2**16
# A part that would need more nodes than this is halved, into its lower and higher units.
_MOST_NODES = 256
# Units that fail the check are tried again with more nodes, this many times.
_REFINEMENTS = 3
# Up to this many of a scan's units that never pass it get a whole fit instead.
_MOST_ALONE = 100
_LEVEL = "The likelihood stays level beyond this estimate, which the data do not limit."
_UNRESOLVED = "No maximum passed the check of the nodes. Use `fit` on this group alone."
_NO_NULL = "The fit under the null did not converge, so there is no p-value."
_NO_START = (
    "These forces have no stationary law for a series to start from. Give an `initial`: "
    "one state, as in `initial=jaxdme.Point(x)`, or other "
    "forces that have one."
)
_NO_DATA = "There is no observation to fit."


class Fits(NamedTuple):
    """The results for some units, or for one. The defaults are those of a failure.

    The first two have a last axis for the entries of the unknowns.
    """

    estimate: Any = np.nan
    standard_error: Any = np.nan
    value: Any = np.nan  # of the log-likelihood
    null_value: Any = np.nan
    converged: Any = False
    note: Any = ""

    def put(self, units: Any, found: Sequence) -> None:
        """Overwrite the entries of `units` with the fields of `found`."""
        for column, values in zip(self, found, strict=True):
            column[units] = values


@dataclasses.dataclass
class Work:
    """A scan in progress. `run` fills in `fits`, which has an entry for each unit.

    Attributes:
        setup: Its method is the one that the user gave, which may be None.
        nulls: For each entry of the unknowns, its value under the null, or NaN if it stays
            free. None if there is no null.
        report: It is told how many more units are finished.
        may_be_alone: How many more units may get a whole fit after shared nodes fail.
    """

    setup: Setup
    unknowns: Unknowns
    bounds: Bounds
    nulls: np.ndarray | None
    unit_of_group: np.ndarray
    devices: Devices
    report: Callable[[int], Any]
    may_be_alone: int = _MOST_ALONE

    def run(self) -> Fits:
        """Fit every unit that has data.

        Shared matrices serve one unknown, unless it is a time of a schedule, which would
        move the steps. Otherwise each unit gets a whole `fit`.
        """
        data, method = self.setup.data, self.setup.method
        count, size = self.unit_of_group.max() + 1, len(self.unknowns.labels())
        numbers = *np.full((2, count, size), np.nan), *np.full((2, count), np.nan)
        notes = np.full(count, _NO_DATA, object)
        self.fits = Fits._make((*numbers, np.zeros(count, bool), notes))
        groups = group_numbers(data)
        seen = np.bincount(groups, ~np.isnan(np.asarray(data.x)))
        # The first value of an exact series has no term in its likelihood.
        terms = np.maximum(seen - (data.noise is None), 0)
        units = np.flatnonzero(np.bincount(self.unit_of_group, terms))
        self.with_data = len(units)
        self.report(count - len(units))
        if isinstance(method, TransitionMatrices):
            require_within(self.setup, method.domain)
        may_share = method is None or is_shared(method)
        if size > 1 or not may_share or self.unknowns.items[0].is_time:
            self._one_by_one(units)
            return self.fits
        # Successive units make a part until it has enough rows.
        rows = np.bincount(self.unit_of_group[groups])[units]
        parts = np.cumsum(rows) // _ROWS_AT_ONCE[data.noise is None]
        for part in np.split(units, np.flatnonzero(np.diff(parts)) + 1):
            self._together(part)
        return self.fits

    def _part(self, units: np.ndarray) -> tuple[Setup, np.ndarray]:
        """The setup for these sorted `units` alone, and the place among them of each row's."""
        model, forces, data, initial, method = self.setup
        groups = np.flatnonzero(np.isin(self.unit_of_group, units))
        data, rows = subset(data, groups)
        model, forces, initial = of_rows((model, forces, initial), rows)
        places = np.searchsorted(units, self.unit_of_group[groups])
        return Setup(model, forces, data, initial, method), places[group_numbers(data)]

    def _together(self, units: np.ndarray) -> None:
        """Fit these units on shared nodes, and those that fail the check again on more."""
        if not len(units):
            return
        setup, unit_of_row = self._part(units)
        # The nodes are chosen from this part's own data.
        given: Any = setup.method or TransitionMatrices()
        method: Any = sized(setup, given)
        if method is None or (given.nodes is None and method.nodes > _MOST_NODES):
            return self._in_halves(units, setup, unit_of_row)
        null = [] if self.nulls is None else self.nulls.tolist()
        for left in reversed(range(1 + _REFINEMENTS * given.may_refine)):
            # Compiling is most of the cost of a refinement, so it goes two sizes up.
            finer = method.finer(setup.model, 1)
            finer = finer and (finer.finer(setup.model, 1) or finer)
            logging.getLogger("jaxdme").info("%d fits by %r", len(units), method)
            setup = setup._replace(method=method)
            evaluator = Evaluator(setup, self.unknowns, unit_of_row, self.devices)
            found = fit_together(setup, evaluator, null, left > 0 and finer is not None)
            units = self._keep(units, found)
            if not len(units) or finer is None:
                break
            method = finer
            setup, unit_of_row = self._part(units)
        # A unit that is far from the others needs a search and nodes of its own.
        unresolved = units[self.fits.note[units] == _UNRESOLVED]
        alone = unresolved[: self.may_be_alone * (self.setup.method is None)]
        self.may_be_alone -= len(alone)
        self._one_by_one(alone)
        self.report(len(units) - len(alone))

    def _in_halves(self, units: np.ndarray, setup: Setup, unit_of_row: Any) -> None:
        """Fit the lower units and the higher ones apart, so that each needs fewer nodes."""
        if len(units) == 1:
            return self._one_by_one(units)
        highest = np.full(len(units), -np.inf)
        np.fmax.at(highest, unit_of_row, setup.data.x)
        for half in np.array_split(units[np.argsort(highest)], 2):
            self._together(np.sort(half))

    def _keep(self, units: np.ndarray, found: Found) -> np.ndarray:
        """Record what was `found` for `units`, and return those that failed.

        If every unit of the scan fails through one fault of the arguments, that is raised.
        """
        first = Status(int(found.status[0]))
        if len(units) == self.with_data and (found.status == first).all():
            if first is Status.NOT_NORMALISABLE and self.setup.initial is None:
                raise SolveError(_NO_START, first)
            is_input = first is not Status.BAD_DATA and is_fault_of_the_input(first)
            if is_input or first is Status.NOT_NORMALISABLE:
                raise SolveError(_note(first), first)
        is_good = found.status == 0
        for code in np.unique(found.status[~is_good]):
            self.fits.note[units[found.status == code]] = _note(Status(int(code)))
        good = units[is_good]
        estimate, error, value, null, _ = (a[is_good] for a in found)
        self.fits.put(good, Fits(estimate[:, None], error[:, None], value, null, True))
        self.fits.note[good[np.isinf(error)]] = _LEVEL
        self.report(len(good))
        return units[~is_good]

    def _one_by_one(self, units: np.ndarray) -> None:
        """Give each unit a whole fit. The devices take turns, and each host does its own."""
        turns = zip(units.tolist(), itertools.cycle(self.devices))
        own = [(unit, device) for unit, device in turns if is_local(device)]

        @as_on_this_thread
        def one(turn: tuple) -> tuple[int, Fits]:
            with jax.default_device(turn[1]):
                found = self._fit_alone(*turn)
            self.report(1)
            return turn[0], found

        # The first fit compiles, which several threads must not do at once.
        done = list(map(one, own[:1]))
        with ThreadPoolExecutor(worker_count(self.devices)) as pool:
            done += pool.map(one, own[1:])
        if len(units) and not all(map(is_local, self.devices)):
            done = from_every_host(done)
            self.report(len(units) - len(own))
        for unit, found in done:
            self.fits.put(unit, found)

    def _fit_alone(self, unit: int, device: Any) -> Fits:
        """One unit's results, as plain Python values that can go between hosts."""
        setup, _ = self._part(np.array([unit]))
        # A part's labels are its groups' numbers, but a `ByGroup` needs the user's own.
        groups = tuple(self.setup.data.labels[i] for i in setup.data.labels)
        setup = setup._replace(data=with_labels(setup.data, groups))
        names = list(dict.fromkeys(item.name for item in self.unknowns.items))
        try:
            result = self._fit(setup, names, device)
            null_value = self._under_the_null(setup, device)
        except (SolveError, ValueError) as error:
            return Fits(note=str(error))
        lacks_null = self.nulls is not None and np.isnan(null_value)
        table = result.to_dict()
        return Fits(
            list(map(float, table["estimate"])),
            list(map(float, table["standard_error"])),
            float(result.log_likelihood),
            null_value,
            bool(result.converged),
            " ".join([*result.warnings, *[_NO_NULL] * int(lacks_null)]),
        )

    def _fit(self, setup: Setup, free: list[str], device: Any) -> Any:
        """`fit`, with those of the scan's bounds that are on the `free` names."""
        model, forces, data, initial, method = _as_given(setup)
        labels = [a.label for a in self.unknowns.items if a.name in free]
        bounds = {k: v for k, v in self.bounds.items() if k in free + labels}
        problem = model, forces, data, free, initial, method
        return fit(*problem, bounds=bounds, progress=False, devices=[device])

    def _under_the_null(self, setup: Setup, device: Any) -> float:
        """The highest log-likelihood under the null, or NaN if none was found or asked for.

        Any unknowns that the null does not fix are fitted again, from the user's starts.
        """
        if self.nulls is None:
            return np.nan
        is_free = np.isnan(self.nulls)
        start = self.unknowns.to_values(self.unknowns.encode(setup))
        setup = self.unknowns.place(setup, np.where(is_free, start, self.nulls))
        pairs = zip(self.unknowns.items, self.unknowns.slices(), strict=True)
        if free := [item.label for item, part in pairs if is_free[part].all()]:
            result = self._fit(setup, free, device)
            return float(result.log_likelihood) if result.converged else np.nan
        return float(log_likelihood(*_as_given(setup)))


def _as_given(setup: Setup) -> Setup:
    """`setup` in the form that a user passes to `fit`, with each `ByGroup` unmatched."""
    model, forces, initial = as_given((setup.model, setup.forces, setup.initial))
    return setup._replace(model=model, forces=forces, initial=initial)


def _note(status: Status) -> str:
    """What to say of a unit that failed. It advises no other method, which would be slow."""
    if status is Status.GRID_TOO_COARSE:
        return _UNRESOLVED
    return explained(status, "", Attempt((MATRICES,), (GRID, PATHS)))
