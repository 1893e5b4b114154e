"""exp(A) − I by matrix products alone: a Taylor polynomial, and repeated squaring.

With E = exp(A) − I a squaring is E ← 2E + E², which keeps the digits of a small E.

The number of squarings depends on A, and JAX cannot run such a loop backwards. So the
derivative L(A, ·) is a primitive, whose transpose is L(Aᵀ, ·). It stores nothing but A.
A loop of fixed length would do without it, but makes a gradient two or three times as slow.
`jax.scipy.linalg.expm` solves a linear system, and always pays for its most squarings.

Reference:
    Higham (2008), "Functions of Matrices".
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, mlir
from jaxtyping import Array, Float

from ..._core.primitives import jvp_of, register_batching
from ..._core.types import HostArray

Matrices = Float[Array, "... n n"]

# Past a norm of 2 to this power the result is NaN.
_MOST_SQUARINGS = 40

_derivative_p = core.Primitive("expm_derivative")


def product(left: HostArray, right: HostArray) -> Array:
    """A matrix product at full precision, which a GPU does not use unless asked."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _by_squaring(a: Matrices) -> Matrices:
    """exp(A) − I, from a Taylor polynomial of degree 6 in A/2ᵏ and then k squarings."""
    norm = lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(a), axis=-1), axis=-1))
    is_sound = (norm < 2.0**_MOST_SQUARINGS)[..., None, None]
    largest = jnp.max(jnp.where(is_sound[..., 0, 0], norm, 0))
    # The scaled matrix has a norm of at most 1, or 2.5 if it will be squared often. Only its
    # slow modes are left after that, so for the fast ones the polynomial need only be stable.
    count = jnp.ceil(jnp.log2(jnp.maximum(jnp.clip(largest, 1, 8), largest / 2.5)))
    a = a * jnp.where(is_sound, jnp.exp2(-count), jnp.nan)
    square = product(a, a)
    cube = product(square, a)
    rest = product(cube, a / 24 + square / 120 + cube / 720)
    change = a + square / 2 + cube / 6 + rest
    squarings = count.astype(jnp.int32)
    return lax.fori_loop(0, squarings, lambda _, e: 2 * e + product(e, e), change)


@jax.custom_jvp
def expm1(a: Matrices) -> Matrices:
    """exp(A) − I for each matrix in a stack. One that is too large or not finite gives NaN."""
    return _by_squaring(a)


@expm1.defjvp
def _expm1_jvp(primals: tuple, tangents: tuple) -> tuple[Matrices, Matrices]:
    return expm1(*primals), _derivative_p.bind(*primals, *tangents)


def _derivative(a: Matrices, direction: Matrices) -> Matrices:
    """L(A, E): the derivative of exp(A) in the direction E."""
    return jax.jvp(_by_squaring, (a,), (direction,))[1]


def _derivative_by_blocks(a: Matrices, direction: Matrices) -> Matrices:
    """L(A, E) as the upper right corner of exp([[A, E], [0, A]]).

    This is slower than `_derivative`, but it can be differentiated again in reverse mode.
    """
    size = a.shape[-1]
    unit = lax.stop_gradient(jnp.max(jnp.abs(direction)))
    unit = jnp.where(unit > 0, unit, 1)
    both = jnp.block([[a, direction / unit], [jnp.zeros_like(a), a]])
    return unit * expm1(both)[..., :size, size:]


def _transpose(cotangent: Any, a: Matrices, _: Any) -> list:
    """The rule for reverse mode: the transpose of E ↦ L(A, E) is E ↦ L(Aᵀ, E)."""
    cotangent = ad.instantiate_zeros(cotangent)
    return [None, _derivative_p.bind(jnp.swapaxes(a, -1, -2), cotangent)]


def _batch(args: Sequence, axes: Sequence) -> tuple:
    """The rule for `vmap`. The primitive takes a stack of matrices along leading axes."""
    pairs = list(zip(args, axes, strict=True))
    moved = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    shape = max((a.shape for a in moved), key=len)
    return _derivative_p.bind(*(jnp.broadcast_to(a, shape) for a in moved)), 0


_derivative_p.def_impl(_derivative)
_derivative_p.def_abstract_eval(lambda a, _: a)
ad.primitive_jvps[_derivative_p] = lambda *both: jvp_of(_derivative_by_blocks, *both)
ad.primitive_transposes[_derivative_p] = _transpose
register_batching(_derivative_p, _batch)
mlir.register_lowering(_derivative_p, mlir.lower_fun(_derivative, False))
