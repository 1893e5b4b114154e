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

from ..._core.devices import from_every_host, is_local, worker_count
from ..._core.faults import GRID, MATRICES, PATHS, Attempt
from ..._core.settings import as_on_this_thread
from ..._core.status import SolveError, Status, explained, is_fault_of_the_input
from ..._core.trees import replaced
from ...data.series import group_numbers
from ...likelihoods.by_gap import ByGap
from ...likelihoods.setup import Setup
from ...likelihoods.shared.likelihood import require_within
from ...likelihoods.shared.sizing import sized
from ...methods.matrices import TransitionMatrices, is_shared
from ...schedules.grouped import as_given
from ..fit import fit
from ..likelihood import log_likelihood
from .closed_form import has_closed_form
from .task import Task, by_kind
from .together import Found, fit_together

# A part has about this many rows, for each count of unknowns that can share matrices. One
# of exact data has no more than the second number.
_ROWS_AT_ONCE = 2**20, 2**18, 2**14
_EXACT_ROWS_AT_ONCE = 2**16
# A part that would need more nodes than this is halved, into its lower and higher units.
_MOST_NODES = 256
# Units that fail the check are tried again with more nodes, this many times, for each
# count of unknowns.
_REFINEMENTS = 3, 1, 1
# Up to this many of a scan's units that never pass it get a whole fit instead.
MOST_ALONE = 100
# With several unknowns, one of those takes about as long as this many.
_DEAR = 10
# This share of simulated units may be lost, to save that time.
_MAY_BE_LOST = 0.01
_LEVEL = "The likelihood stays level beyond this estimate, which the data do not limit."
_UNRESOLVED = (
    "No maximum passed the check of the nodes. Give the unknowns `bounds`, or use `fit` on "
    "this group alone."
)
_NO_NULL = "The fit under the null did not converge, so there is no p-value."
_NO_START = (
    "These forces have no stationary law for a series to start from. Give an `initial`: "
    "one state, as in `initial=jaxdme.Point(x)`, a law such as `jaxdme.Beta()`, or other "
    "forces that have one."
)
_NO_DATA = "There is no observation to fit."


class Fits(NamedTuple):
    """The results for some units, or for one. The defaults are those of a failure.

    The first three have a last axis for the entries of the unknowns.
    """

    estimate: Any = np.nan
    standard_error: Any = np.nan
    null_estimate: Any = np.nan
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
        report: It is told how many more units are finished.
        may_be_alone: How many more units may get a whole fit after shared nodes fail.
        is_simulated: Whether these are the many units of a simulated null. They share
            matrices whatever the method is, and none gets a whole fit.
    """

    task: Task
    report: Callable[[int], Any] = lambda _: None
    may_be_alone: int = MOST_ALONE
    is_simulated: bool = False

    def run(self) -> Fits:
        """Fit every unit that has data.

        Shared matrices serve up to three unknowns, unless one is a time of a schedule,
        which would move the steps. Otherwise each unit gets a whole `fit`.
        """
        task = self.task
        data, method = task.setup.data, task.setup.method
        count, size = task.units, task.unknowns.size
        numbers = *np.full((3, count, size), np.nan), *np.full((2, count), np.nan)
        notes = np.full(count, _NO_DATA, object)
        self.fits = Fits._make((*numbers, np.zeros(count, bool), notes))
        seen = np.bincount(group_numbers(data), ~np.isnan(np.asarray(data.x)))
        # The first value of an exact series has no term in its likelihood.
        terms = np.maximum(seen - (data.noise is None), 0)
        units = np.flatnonzero(np.bincount(task.unit_of_group, terms))
        self.with_data = len(units)
        self.report(count - len(units))
        if self.is_simulated and isinstance(method, TransitionMatrices):
            method = replaced(method, domain=None)
        elif isinstance(method, TransitionMatrices):
            require_within(task.setup, method.domain)
        self.method: Any = method if is_shared(method) else TransitionMatrices()
        may_share = method is None or is_shared(method) or self.is_simulated
        has_time = any(item.is_time for item in task.unknowns.items)
        if size > len(_ROWS_AT_ONCE) or not may_share or has_time:
            self._one_by_one(units)
            return self.fits
        # Successive units make a part until it has enough rows.
        rows = np.bincount(task.unit_of_row)[units]
        most = _ROWS_AT_ONCE[size - 1]
        most = most if data.noise is not None else min(most, _EXACT_ROWS_AT_ONCE)
        size = rows.sum() / max(-(-rows.sum() // most), 1)  # so that no part is tiny
        for part in by_kind((np.cumsum(rows) - 1) // size):
            self._together(units[part])
        return self.fits

    def _together(self, units: np.ndarray) -> None:
        """Fit these units on shared nodes, and those that fail the check again on more."""
        if not len(units):
            return
        part = self.task.chosen(units)
        # The nodes are chosen from this part's own data.
        given, model = self.method, part.setup.model
        is_closed = has_closed_form(part.setup) and not is_shared(part.setup.method)
        method: Any = ByGap(None) if is_closed else sized(part.setup, given)
        may_halve = given.nodes is None and not is_closed
        if method is None or (may_halve and method.nodes > _MOST_NODES):
            return self._in_halves(units, part)
        refinements = _REFINEMENTS[part.unknowns.size - 1] * given.may_refine
        may_be_lost = _MAY_BE_LOST * len(units) * self.is_simulated
        for left in reversed(range(1 + refinements)):
            # Compiling is most of the cost of a refinement, so it goes two sizes up.
            finer = method.finer(model, 1)
            finer = finer and (finer.finer(model, 1) or finer)
            logging.getLogger("jaxdme").info("%d fits by %r", len(units), method)
            part = part._replace(setup=part.setup._replace(method=method))
            units = self._keep(
                units, fit_together(part, left > 0 and finer is not None)
            )
            if len(units) <= may_be_lost or finer is None:
                break
            method = finer
            part = self.task.chosen(units)
        # A unit that is far from the others needs a search and nodes of its own.
        unresolved = units[self.fits.note[units] == _UNRESOLVED]
        cost = 1 if part.unknowns.size == 1 else _DEAR
        alone = unresolved[
            : self.may_be_alone // cost * (self.task.setup.method is None)
        ]
        self.may_be_alone -= cost * len(alone)
        self._one_by_one(alone)
        self.report(len(units) - len(alone))

    def _in_halves(self, units: np.ndarray, part: Task) -> None:
        """Fit the lower units and the higher ones apart, so that each needs fewer nodes."""
        if len(units) <= max(_MAY_BE_LOST * self.with_data * self.is_simulated, 1):
            return self._one_by_one(units)
        highest = np.full(len(units), -np.inf)
        np.fmax.at(highest, part.unit_of_row, part.setup.data.x)
        for half in np.array_split(units[np.argsort(highest)], 2):
            self._together(np.sort(half))

    def _keep(self, units: np.ndarray, found: Found) -> np.ndarray:
        """Record what was `found` for `units`, and return those that failed.

        If every unit of the scan fails through one fault of the arguments, that is raised.
        """
        first = Status(int(found.status[0]))
        if (
            len(units) == self.with_data
            and not self.is_simulated
            and (found.status == first).all()
        ):
            if first is Status.NOT_NORMALISABLE and self.task.setup.initial is None:
                raise SolveError(_NO_START, first)
            is_input = first is not Status.BAD_DATA and is_fault_of_the_input(first)
            if is_input or first is Status.NOT_NORMALISABLE:
                raise SolveError(_note(first), first)
        is_good = found.status == 0
        for code in np.unique(found.status[~is_good]):
            self.fits.note[units[found.status == code]] = _note(Status(int(code)))
        good = units[is_good]
        self.fits.put(good, (*(a[is_good] for a in found[:-1]), True, ""))
        self.fits.note[good[np.isinf(found.standard_error[is_good]).any(axis=1)]] = (
            _LEVEL
        )
        self.report(len(good))
        return units[~is_good]

    def _one_by_one(self, units: np.ndarray) -> None:
        """Give each unit a whole fit. The devices take turns, and each host does its own."""
        if self.is_simulated:
            return
        devices = self.task.devices
        turns = zip(units.tolist(), itertools.cycle(devices))
        own = [(unit, device) for unit, device in turns if is_local(device)]

        @as_on_this_thread
        def one(turn: tuple) -> tuple[int, Fits]:
            with jax.default_device(turn[1]):
                found = self._fit_alone(*turn)
            self.report(1)
            return turn[0], found

        # The first fit compiles, which several threads must not do at once.
        done = list(map(one, own[:1]))
        with ThreadPoolExecutor(worker_count(devices)) as pool:
            done += pool.map(one, own[1:])
        if len(units) and not all(map(is_local, devices)):
            done = from_every_host(done)
            self.report(len(units) - len(own))
        for unit, found in done:
            self.fits.put(unit, found)

    def _fit_alone(self, unit: int, device: Any) -> Fits:
        """One unit's results, as plain Python values that can go between hosts."""
        setup = self.task.chosen(np.array([unit])).setup
        names = list(dict.fromkeys(item.name for item in self.task.unknowns.items))
        try:
            result = self._fit(setup, names, device)
            null_estimate, null_value = self._under_the_null(setup, device)
        except (SolveError, ValueError) as error:
            return Fits(note=str(error))
        lacks_null = self.task.nulls is not None and np.isnan(null_value)
        table = result.to_dict()
        return Fits(
            list(map(float, table["estimate"])),
            list(map(float, table["standard_error"])),
            null_estimate,
            float(result.log_likelihood),
            null_value,
            bool(result.converged),
            " ".join([*result.warnings, *[_NO_NULL] * int(lacks_null)]),
        )

    def _fit(self, setup: Setup, free: list[str], device: Any) -> Any:
        """`fit`, with those of the scan's bounds that are on the `free` names."""
        model, forces, data, initial, method = _as_given(setup)
        labels = [a.label for a in self.task.unknowns.items if a.name in free]
        bounds = {k: v for k, v in self.task.bounds.items() if k in free + labels}
        problem = model, forces, data, free, initial, method
        return fit(*problem, bounds=bounds, progress=False, devices=[device])

    def _under_the_null(self, setup: Setup, device: Any) -> tuple[Any, float]:
        """The estimates under the null and their log-likelihood, or NaN if there are none.

        Any unknowns that the null does not fix are fitted again, from the user's starts.
        """
        unknowns, nulls = self.task.unknowns, self.task.nulls
        if nulls is None:
            return np.nan, np.nan
        is_free = np.isnan(nulls)
        values = np.where(is_free, unknowns.to_values(unknowns.encode(setup)), nulls)
        setup = unknowns.place(setup, values)
        pairs = zip(unknowns.items, unknowns.slices(), strict=True)
        if not (free := [item for item, part in pairs if is_free[part].all()]):
            return values.tolist(), float(log_likelihood(*_as_given(setup)))
        result = self._fit(setup, [item.label for item in free], device)
        values[unknowns.places_of(*free)] = result.to_dict()["estimate"]
        return values.tolist(), float(
            result.log_likelihood
        ) if result.converged else np.nan


def _as_given(setup: Setup) -> Setup:
    """`setup` in the form that a user passes to `fit`, with each `ByGroup` unmatched."""
    model, forces, initial = as_given((setup.model, setup.forces, setup.initial))
    return setup._replace(model=model, forces=forces, initial=initial)


def _note(status: Status) -> str:
    """What to say of a unit that failed. It advises no other method, which would be slow."""
    if status is Status.GRID_TOO_COARSE:
        return _UNRESOLVED
    return explained(status, "", Attempt((MATRICES,), (GRID, PATHS)))
