"""When a process stops at the ends of its domain, on the grid of one variable.

The probability of having stopped is the mass on an end's node, less what has not quite got
there. Its rate of change is from the fluxes.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.status import first_failure
from ..._core.types import Pair, Points, Scalar
from ...processes.stopped import Stopped
from ..filter import FilterState
from ..passage import Exits
from ..problem import Problem
from . import rates
from .chain import Placed
from .implicit import Masses
from .line import Line
from .mesh import Mesh
from .mesh_law import still_alive
from .solution import LEAST_PROBABILITY, saved_masses


def run_to_exits(problem: Problem, chain: Line, start: FilterState) -> Exits:
    """At one resolution, with no estimate of the error."""
    end, saved = saved_masses(chain, start, problem.elapsed, False, integrates=True)
    mesh = chain.mesh

    def at(t: Scalar, y: Placed) -> tuple[Pair, Pair]:
        now = chain.forcing.at(t)
        coefficients = rates.node_coefficients(mesh, *now, y.x)
        table = rates.jump_rates(
            mesh, *now, jnp.diff(y.x), *coefficients, jnp.zeros_like(y.p)
        )
        change = -jnp.diff(jnp.pad(table.flux(y.p), 1))
        reached = jnp.maximum(_absorbed(mesh, y.x, y.p), 0)
        return reached, jnp.where(reached > 0, _absorbed(mesh, y.x, change), 0)

    reached, density = jax.vmap(at)(problem.elapsed, saved)
    spent = jnp.maximum(_absorbed(mesh, end.y.y.x, end.y.spent), 0)
    last = end.y.y.without_negatives()
    status = first_failure(end.status, chain.accuracy_status(end._replace(y=last)))
    return Exits(
        reached, density, reached[:, 0], None, spent, (last.x, last.p), status, end.t
    )


def _absorbed(mesh: Mesh, x: Points, p: Masses) -> Pair:
    """It is linear in the masses, so it serves for their rates and integrals too."""
    ends = (0, 1), (mesh.last, -1)
    return jnp.stack([p[end] - still_alive(x, p, end, inward) for end, inward in ends])


def with_error(problem: Problem, fine: Exits, coarse: Exits) -> Exits:
    """`coarse` has four times the error of `fine`."""
    is_level = cast(Stopped, problem.forcing.model).levels.are_given
    counted = is_level[None] & (problem.elapsed > 0)[:, None]
    errors = lax.stop_gradient(jnp.abs(coarse.reached - fine.reached) / 3)
    errors = jnp.where(counted, jnp.where(coarse.status == 0, errors, jnp.inf), 0)
    sizes = lax.stop_gradient(jnp.maximum(fine.reached[-1], coarse.reached[-1]))
    relative = jnp.where(sizes < LEAST_PROBABILITY, 0, jnp.max(errors, axis=0) / sizes)
    return fine._replace(
        error=jnp.max(errors, axis=1), relative_error=jnp.max(relative)
    )
