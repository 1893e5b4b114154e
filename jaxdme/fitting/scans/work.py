"""Dividing the groups of a scan into parts, and choosing how each part is fitted."""

import dataclasses
import itertools
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..._core.devices import Devices, from_every_host, is_local, worker_count
from ..._core.faults import GRID, MATRICES, PATHS, Attempt
from ..._core.settings import as_on_this_thread
from ..._core.status import SolveError, Status, explained, is_fault_of_the_input
from ...data import BinomialNoise
from ...data.rows import members_of, noise_at, subset, with_labels
from ...data.series import group_numbers
from ...laws import Point
from ...likelihoods.setup import Setup
from ...likelihoods.shared.likelihood import require_within
from ...likelihoods.shared.sizing import sized
from ...methods import Method, TransitionMatrices
from ...methods.matrices import is_shared
from ...schedules.grouped import as_given, for_any_group, of_rows
from ..fit import fit
from ..likelihood import log_likelihood
from ..parameters.unknowns import Bounds, Unknowns
from .result import Scan
from .together import fit_together

# Rows that are arranged at a time, for noisy data and for exact data.
_ROWS_AT_ONCE = 2**20, 2**16
# Units that would need more nodes together are divided by their states.
_MOST_NODES = 256
# Units that fail the check are tried again with more nodes, this many times.
_REFINEMENTS = 3
# Up to this many of a scan's units that never pass it get a whole fit instead.
_MOST_ALONE = 100
_LEVEL = "The likelihood stays level beyond this estimate, which the data do not limit."
_UNRESOLVED = "No maximum passed the check of the nodes. Use `fit` on this group alone."
_NO_NULL = "The fit under the null did not converge, so there is no p-value."
_NEVER_SEEN = "Only one allele was ever read, so a p-value would test only the start."
_NO_START = (
    "These forces have no stationary law for a series to start from. Give an `initial`: "
    "one state, as in `initial=jaxdme.Point(x)`, or other "
    "forces that have one."
)
_NO_DATA = "There is no observation to fit."


@dataclasses.dataclass
class Work:
    """A scan, and its results so far. A *unit* is the groups that share an estimate."""

    setup: Setup
    unknowns: Unknowns
    method: Method | None
    bounds: Bounds | None
    nulls: np.ndarray | None
    unit_of_group: np.ndarray
    devices: Devices
    report: Callable[[int], Any]

    def __post_init__(self) -> None:
        count = int(self.unit_of_group.max()) + 1
        self.size = len(self.unknowns.labels())
        self.estimates, self.errors = np.full((2, count, self.size), np.nan)
        self.values, self.null_values = np.full((2, count), np.nan)
        self.converged = np.zeros(count, bool)
        self.notes = np.full(count, _NO_DATA, object)
        self.with_data = count
        self.may_be_alone = _MOST_ALONE
        self.order = np.argsort(self.unit_of_group, kind="stable")
        self.firsts = np.searchsorted(
            self.unit_of_group[self.order], np.arange(count + 1)
        )

    def run(self) -> None:
        data = self.setup.data
        members = members_of(data)
        seen = ((members >= 0) & ~np.isnan(np.asarray(data.x))[members]).sum(axis=1)
        terms = np.maximum(seen - (data.noise is None), 0)
        units = np.flatnonzero(np.bincount(self.unit_of_group, terms))
        self.with_data = len(units)
        self.report(len(self.values) - len(units))
        if isinstance(self.method, TransitionMatrices):
            require_within(self.setup, self.method.domain)
        may_share = self.method is None or is_shared(self.method)
        if self.size > 1 or not may_share or self.unknowns.items[0].is_time:
            self._one_by_one(units)
            return
        rows = np.bincount(self.unit_of_group, (members >= 0).sum(axis=1))[units]
        parts = np.cumsum(rows) // _ROWS_AT_ONCE[data.noise is None]
        for part in np.split(units, np.flatnonzero(np.diff(parts)) + 1):
            self._together(part)

    def _part(self, units: np.ndarray) -> tuple[Setup, np.ndarray]:
        """The setup for these units alone, and the place among them of each row's."""
        sizes = self.firsts[units + 1] - self.firsts[units]
        owner = np.repeat(np.arange(len(units)), sizes)
        within = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
        data, rows = subset(
            self.setup.data, self.order[self.firsts[units][owner] + within]
        )
        model, forces, initial = of_rows(self.setup[:2] + self.setup[3:4], rows)
        return Setup(model, forces, data, initial, self.setup.method), owner[
            group_numbers(data)
        ]

    def _together(self, units: np.ndarray) -> None:
        if not len(units):
            return
        setup, unit_of_row = self._part(units)
        given: Any = self.method or TransitionMatrices()
        method = sized(setup, given)
        if method is None or (
            given.nodes is None and (method.nodes or 0) > _MOST_NODES
        ):
            self._divided(units, setup, unit_of_row)
            return
        null = None if self.nulls is None else float(self.nulls[0])
        for left in reversed(range(1 + _REFINEMENTS * given.may_refine)):
            # Compiling is most of the cost of a refinement, so it doubles the nodes.
            finer = method.finer(setup.model, 1)
            finer = finer and (finer.finer(setup.model, 1) or finer)
            logging.getLogger("jaxdme").info("%d fits by %r", len(units), method)
            problem = setup._replace(method=method), self.unknowns, unit_of_row, null
            may_give_up = left > 0 and finer is not None
            found = fit_together(*problem, self.devices, self.report, may_give_up)
            units = self._keep(units, found)
            if not len(units) or finer is None:
                break
            method = finer
            setup, unit_of_row = self._part(units)
        self._last_resort(units)

    def _last_resort(self, units: np.ndarray) -> None:
        """A unit far from the others needs a start and nodes of its own."""
        unresolved = units[self.notes[units] == _UNRESOLVED]
        alone = unresolved[: self.may_be_alone * (self.method is None)]
        self.may_be_alone -= len(alone)
        self._one_by_one(alone)
        self.report(len(units) - len(alone))

    def _divided(
        self, units: np.ndarray, setup: Setup, unit_of_row: np.ndarray
    ) -> None:
        if len(units) == 1:
            self._one_by_one(units)
            return
        highest = np.full(len(units), -np.inf)
        np.fmax.at(highest, unit_of_row, setup.data.x)
        for half in np.array_split(units[np.argsort(highest)], 2):
            self._together(np.sort(half))

    def _keep(self, units: np.ndarray, found: Any) -> np.ndarray:
        first = Status(int(found.status[0]))
        is_everywhere = len(units) == self.with_data and (found.status == first).all()
        is_of_the_call = first is Status.NOT_NORMALISABLE or (
            first is not Status.BAD_DATA and is_fault_of_the_input(np.int32(first))
        )
        if is_everywhere and is_of_the_call:
            lacks_start = (
                first is Status.NOT_NORMALISABLE and self.setup.initial is None
            )
            raise SolveError(_NO_START if lacks_start else _explained(first), first)
        is_good = found.status == 0
        good = units[is_good]
        self.estimates[good, 0] = found.estimate[is_good]
        self.errors[good, 0] = found.standard_error[is_good]
        self.values[good] = found.value[is_good]
        self.null_values[good] = found.null_value[is_good]
        self.converged[good] = True
        self.notes[good] = ""
        self.notes[good[np.isinf(found.standard_error[is_good])]] = _LEVEL
        for code in np.unique(found.status[~is_good]):
            is_coarse = code == Status.GRID_TOO_COARSE
            note = _UNRESOLVED if is_coarse else _explained(Status(int(code)))
            self.notes[units[found.status == code]] = note
        return units[~is_good]

    def _one_by_one(self, units: np.ndarray) -> None:
        """The devices take turns, and each host fits the units of its own."""
        turns = zip(units.tolist(), itertools.cycle(self.devices))
        own = [(unit, device) for unit, device in turns if is_local(device)]

        def one(turn: tuple) -> None:
            with jax.default_device(turn[1]):
                self._fit_alone(*turn)
            self.report(1)

        # The first compiles, which several threads must not do at once.
        for turn in own[:1]:
            one(turn)
        workers = worker_count(self.devices)
        with ThreadPoolExecutor(workers) as pool:
            for first in range(1, len(own), 64 * workers):
                list(
                    pool.map(as_on_this_thread(one), own[first : first + 64 * workers])
                )
        if len(units) and not all(map(is_local, self.devices)):
            self._exchange([unit for unit, _ in own])
            self.report(len(units) - len(own))

    def _exchange(self, units: list[int]) -> None:
        """Give the other hosts the results of these units, and take theirs."""
        columns = self.estimates, self.errors, self.values, self.null_values
        columns += self.converged, self.notes
        rows = list(zip(units, *(a[units].tolist() for a in columns), strict=True))
        for unit, *results in from_every_host(rows):
            for column, result in zip(columns, results, strict=True):
                column[unit] = result

    def _fit_alone(self, unit: int, device: Any) -> None:
        setup, _ = self._part(np.array([unit]))
        groups = tuple(self.setup.data.labels[i] for i in setup.data.labels)
        setup = setup._replace(data=with_labels(setup.data, groups))
        names = list(dict.fromkeys(item.name for item in self.unknowns.items))
        try:
            result = self._fit(setup, names, device)
            if self.nulls is not None:
                self.null_values[unit] = self._under_the_null(setup, device)
        except (SolveError, ValueError) as error:
            self.notes[unit] = str(error)
            return
        table = result.to_dict()
        self.estimates[unit] = table["estimate"]
        self.errors[unit] = table["standard_error"]
        self.values[unit] = result.log_likelihood
        self.converged[unit] = result.converged
        has_no_null = self.nulls is not None and np.isnan(self.null_values[unit])
        self.notes[unit] = " ".join([*result.warnings, *[_NO_NULL] * int(has_no_null)])

    def _fit(self, setup: Setup, names: list[str], device: Any) -> Any:
        model, forces, initial = as_given((setup.model, setup.forces, setup.initial))
        known = {
            a.label for a in self.unknowns.items if a.name in names or a.label in names
        }
        bounds = {
            k: v for k, v in (self.bounds or {}).items() if k in known | set(names)
        }
        problem = model, forces, setup.data, names, initial, self.method
        return fit(*problem, bounds=bounds, progress=False, devices=[device])

    def _under_the_null(self, setup: Setup, device: Any) -> float:
        assert self.nulls is not None
        start = self.unknowns.to_values(self.unknowns.encode(setup))
        setup = self.unknowns.place(
            setup, np.where(np.isnan(self.nulls), start, self.nulls)
        )
        pairs = zip(self.unknowns.items, self.unknowns.slices(), strict=True)
        rest = [item.label for item, part in pairs if np.isnan(self.nulls[part]).all()]
        if rest:
            result = self._fit(setup, rest, device)
            return result.log_likelihood if result.converged else np.nan
        model, forces, initial = as_given((setup.model, setup.forces, setup.initial))
        return float(log_likelihood(model, forces, setup.data, initial, self.method))

    def _never_seen(self) -> np.ndarray:
        """The units whose reads all show one allele, though its start is not known."""
        data = self.setup.data
        is_known = isinstance(for_any_group(self.setup.initial), Point)
        if is_known or not isinstance(data.noise, BinomialNoise):
            return np.zeros(len(self.values), bool)
        units = self.unit_of_group[group_numbers(data)]
        x = np.asarray(data.x)
        trials = np.asarray(noise_at(data, np.arange(len(x))).trials)
        return (np.bincount(units, x > 0) == 0) | (np.bincount(units, x < trials) == 0)

    def result(self, labels: np.ndarray) -> Scan:
        from scipy import special

        places = self.unknowns.by_name(np.arange(self.size))
        places = {name: np.asarray(own, int) for name, own in places.items()}
        null_values = p_value = None
        if self.nulls is not None:
            is_unseen = self._never_seen() & self.converged
            notes = self.notes[is_unseen]
            self.notes[is_unseen] = [f"{_NEVER_SEEN} {a}".strip() for a in notes]
            null_values = self.null_values
            gain = np.maximum(self.values - null_values, 0)
            freedom = int(np.sum(~np.isnan(self.nulls)))
            p_value = np.where(
                self.converged & ~is_unseen, special.chdtrc(freedom, 2 * gain), np.nan
            )
        return Scan(
            labels,
            {name: self.estimates[:, own] for name, own in places.items()},
            {name: self.errors[:, own] for name, own in places.items()},
            self.values,
            self.converged,
            null_values,
            p_value,
            self.notes,
        )


def _explained(status: Status) -> str:
    """A scan has no `method` to change."""
    return explained(status, "", Attempt((MATRICES,), (GRID, PATHS)))
