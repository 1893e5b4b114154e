"""Which closures exist for a problem, as far as that can be seen while it is traced."""

from typing import Any, get_args

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.arrays import is_traced
from ..._core.precision import float_type
from ...families.projection import Closure
from ...laws import Law
from ...models import Model
from ...processes import Process
from ..forcing import Forcing
from ..problem import OwnStationaryLaw
from .pairing import reached_ends


def possible_closures(model: Process, forces: Any, ts: Any, initial: Any) -> list[str]:
    """Those that no known number rules out.

    A traced number counts as NaN in a model's constraints. For the ends of another
    process it counts as 1, so that a rate that is known to be zero decides.
    """
    unknown = np.nan if isinstance(model, Model) else 1

    def known(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return (
            np.full(leaf.shape, unknown, float_type())
            if is_float
            else np.zeros(leaf.shape, leaf.dtype)
        )

    if isinstance(initial, Law | OwnStationaryLaw):
        initial = None
    arguments = jax.tree.map(known, (model, forces, ts, initial))
    with jax.core.eval_context():
        broken = np.asarray(_broken(*arguments))
    return [name for name, no in zip(get_args(Closure), broken, strict=True) if not no]


@cache.small_jit
def _broken(model: Process, forces: Any, ts: Any, initial: Any) -> jax.Array:
    def at(forces: Any, t: Any) -> jax.Array:
        now, alpha = Forcing(model, forces, t).at(0.0)
        if not isinstance(now, Model):
            absorbs, is_reached = reached_ends(now, alpha)
            return jnp.stack([is_reached, absorbs])
        found = []
        for closure in get_args(Closure):
            normals, offsets = now.stationary_family().constraints(closure)
            terms = jnp.where(normals == 0, 0, normals * (now.scale * alpha)[None])
            # A force of zero stays zero, whatever the noise.
            terms = jnp.where((alpha == 0)[None], 0, terms)
            found.append(jnp.any(jnp.sum(terms, axis=1) <= offsets))
        return jnp.stack(found)

    broken = jnp.any(jax.vmap(lambda t: at(forces, t))(ts), axis=0)
    return broken if initial is None else broken | at(initial, ts[0])
