"""The log-likelihoods of exact series whose model has a closed form, which need no matrices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.devices import map_blocks
from ..._core.precision import float_type
from ..._core.status import Code, Status, fail_unless, first_failure
from ...data.rows import runs_of
from ...likelihoods.setup import Setup, of_group
from ...methods.forcing import Forcing
from ...processes import parameter_status
from ...processes.protocols import exact_transitions_of
from ...schedules.base import schedules_in
from ...schedules.grouped import for_any_group, without_names
from .task import Task, members
from .windows import on_own_scales

_GAPS_AT_ONCE = 2**15


def has_closed_form(setup: Setup) -> bool:
    model, forces = for_any_group((setup.model, setup.forces))
    is_steady = setup.data.noise is None and not schedules_in((model, forces))
    return is_steady and exact_transitions_of(model) is not None


class ClosedForm:
    """An `Evaluator` that scores each gap between two values by itself."""

    def __init__(self, task: Task) -> None:
        data = task.setup.data
        pairs = runs_of(data, 2)
        t, x = np.asarray(data.t)[pairs.T], np.asarray(data.x)[pairs.T]
        self.gaps = *x, t[1] - t[0], pairs[:, 0].astype(np.int32)
        self.unit = task.unit_of_row[pairs[:, 0]]
        self.setup = without_names(task.setup._replace(data=None, method=None))
        self.task = task

    def at(
        self,
        units: np.ndarray,
        points: np.ndarray,
        held: np.ndarray | None = None,
        also: Sequence[np.ndarray] = (),
        is_coarse: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Evaluator.at`. A coarse run is the same as any other."""
        unknowns = self.task.unknowns
        further = np.tile(np.reshape(also, (1, -1, unknowns.size)), (len(units), 1, 1))
        values = np.hstack([on_own_scales(unknowns, points, held), further])
        shape = values.shape[:2]
        values = values.reshape(-1, unknowns.size).astype(float_type())
        lines, gaps = members(self.unit, np.repeat(units, shape[1]))
        firsts = range(0, len(gaps), _GAPS_AT_ONCE)
        parts = (
            np.minimum(a + np.arange(_GAPS_AT_ONCE), len(gaps) - 1) for a in firsts
        )
        blocks = ((values[lines[a]], *(b[gaps[a]] for b in self.gaps)) for a in parts)
        found = list(
            map_blocks(_of_gaps, (self.setup, unknowns), blocks, self.task.devices)
        )
        totals, statuses = np.zeros(len(values)), np.zeros(len(values), np.int32)
        if found:
            terms, codes = (
                np.concatenate(a)[: len(gaps)] for a in zip(*found, strict=True)
            )
            totals = np.bincount(lines, terms, len(values))
            statuses[lines[codes > 0]] = codes[codes > 0]
        return totals.reshape(shape), statuses.reshape(shape)


def _of_gaps(shared: tuple, block: tuple) -> tuple[Any, Code]:
    whole, unknowns = shared

    def one(values: Any, x0: Any, x1: Any, length: Any, row: Any) -> tuple[Any, Code]:
        own = of_group(unknowns.place(whole, values), row)
        model, alpha = Forcing(own.model, own.forces, 0 * length).at(0.0)
        closed: Any = exact_transitions_of(model)
        value = closed(alpha, x0[None], x1[None], length[None])[0]
        is_finite = fail_unless(jnp.isfinite(value), Status.NO_DENSITY)
        status = first_failure(parameter_status(model, alpha), is_finite)
        return jnp.where(status == 0, value, -jnp.inf), status

    return jax.vmap(one)(*block)
