"""DME on the normal family, for any process of several variables.

Each variable is mapped to the line. There the state y has, by Itô's rule, a drift b and a
covariance Q for each unit of time. Matching ⟨y⟩ and ⟨y yᵀ⟩ gives

    dμ/dt = ⟨b⟩,   dP/dt = A P + P Aᵀ + ⟨Q⟩,   A = ⟨∂b/∂y⟩,

with the averages taken under N(μ, P). If b is linear, these are Kalman's equations. The
moments μ and P stand in for the natural forces, which are infinite at a point.

References:
    Särkkä and Solin (2019), "Applied Stochastic Differential Equations", chapters 9 and 10.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core import small
from ..._core.arrays import as_float, safe_divide, safe_sqrt
from ..._core.precision import by_precision, float_type
from ..._core.status import Code, Status, fail_unless
from ..._core.trees import select, stop_gradients
from ..._core.types import Flag, Scalar, State, Vector
from ...laws import Law, Normal
from ...laws.normal import Covariance, by_variable, lower_root, ranges_of
from ...processes import Process, coefficients_of
from ...processes.base import undefined_among
from ...processes.flow import fastest_rate
from ...quadrature.coordinate import Coordinate
from ...quadrature.cubature import normal_rule

# μ, and then the lower triangle of P by rows.
Packed = Float[Array, " size"]
# The nodes for one, two and three variables. More get a sparse rule.
_NODES = {1: 15, 2: 25, 3: 64}
# The search for a stationary law takes at most this many steps, each of which moves a
# logarithm or a logit by no more than this.
_MOST_STEPS = 400
_LONGEST_MOVE = 0.5
# It has arrived when Newton's step is this small, in float64 and in float32.
_ARRIVED = 1e-7, 1e-3
# Beyond this many variables, its matrix is too large.
_MOST_FOR_STATIONARY = 40


class Motion(NamedTuple):
    """How a normal law starts to move.

    Attributes:
        velocity: The derivative of the packed moments in time.
        slopes: A, the mean Jacobian of the drift.
        is_defined: Whether the process has coefficients at every node.
    """

    velocity: Packed
    slopes: Covariance  # A
    is_defined: Flag


def pack(centre: State, covariance: Covariance) -> Packed:
    """The moments μ and P as one vector, which is the state of DME's equation."""
    entries = [covariance[i, : i + 1] for i in range(len(centre))]
    return jnp.concatenate([centre, *entries])


def unpack(packed: Packed, count: int) -> tuple[State, Covariance]:
    """The moments μ and P of `count` variables, from their packed vector."""
    rows, columns = np.indices((count, count))
    later = np.maximum(rows, columns)
    places = count + later * (later + 1) // 2 + np.minimum(rows, columns)
    if count > 4:
        return packed[:count], packed[places]
    # Indexing by an array has a scatter as its derivative, which XLA cannot fuse.
    entries = jnp.stack([packed[i] for i in places.flat])
    return packed[:count], entries.reshape(count, count)


def law_of_moments(model: Process, packed: Packed) -> Normal:
    """The normal law with these packed moments, on the model's domain."""
    return Normal(*unpack(packed, len(model.domain)), model.domain)


def moments_of_law(model: Process, law: Law) -> Packed:
    """The packed moments of y under any law. They are not finite if it has mass on an end."""
    ranges = ranges_of(model.domain)
    if isinstance(law, Normal) and law.ranges == ranges:
        return pack(law.centre, law.covariance)
    x, weights = law.nodes()
    x = jnp.where((weights != 0)[:, None], x, x[jnp.argmax(weights)][None])
    y = by_variable(Coordinate.to_line, ranges, x)
    centre = jnp.sum(weights[:, None] * y, axis=0)
    offsets = (y - centre[None]).T
    return pack(centre, small.inner(offsets * weights[None], offsets))


def motion(model: Process, alpha: Vector, packed: Packed, nodes: int | None) -> Motion:
    """The right-hand side of the equations above, by a cubature rule of about `nodes` nodes."""
    ranges = ranges_of(model.domain)
    count = len(ranges)
    centre, covariance = unpack(packed, count)
    points, weights = map(as_float, normal_rule(count, nodes or _NODES.get(count, 1)))
    y = centre[None] + small.inner(points, lower_root(covariance))

    def coefficients(y: State) -> tuple[State, tuple]:
        """The drift b of y, by Itô's rule. It comes again with Q and x, for `jacfwd`."""
        x = by_variable(Coordinate.from_line, ranges, y)
        stretch = by_variable(_stretch, ranges, y)
        bend = by_variable(_bend, ranges, y)
        noise = model.covariance_at(alpha, x) / jnp.outer(stretch, stretch)
        own = jnp.sum(noise * np.eye(count, dtype=float_type()), axis=1)
        drift = coefficients_of(model, alpha, x)[0] / stretch - own * bend / 2
        return drift, (drift, noise, x)

    def average(values: Array) -> Array:
        return jnp.sum(jnp.expand_dims(weights, range(1, values.ndim)) * values, axis=0)

    slopes, (drift, noise, x) = jax.vmap(jax.jacfwd(coefficients, has_aux=True))(y)
    slopes, drift, noise = map(average, (slopes, drift, noise))
    growth = small.inner(slopes, covariance)
    is_defined = ~jnp.any(undefined_among(model, alpha, x))
    return Motion(pack(drift, growth + growth.T + noise), slopes, is_defined)


def _stretch(coordinate: Coordinate, y: Array) -> Array:
    """dx/dy."""
    return jnp.exp(coordinate.log_stretch(y))


def _bend(coordinate: Coordinate, y: Array) -> Array:
    """The slope of log dx/dy."""
    return jax.jvp(coordinate.log_stretch, (y,), (jnp.ones_like(y),))[1]


def stationary_law(model: Process, alpha: Vector) -> tuple[Normal, Code]:
    """The normal law at which the equations rest, and a `Status` code.

    It is found by pseudo-transient continuation. Implicit Euler steps follow the flow,
    and grow longer until they are the steps of Newton's method. A rest that is not stable
    is a failure.
    """
    count = len(model.domain)
    if count > _MOST_FOR_STATIONARY:
        raise TypeError(
            f"The stationary law of {count} variables is not computed. Give "
            "`initial`, as in `initial=jaxdme.Point(x)`."
        )
    packed, has_arrived = _come_to_rest(*stop_gradients((model, alpha)))

    def newton(packed: Packed, _: None) -> tuple[Packed, None]:
        found, jacobian = _linearised(model, alpha, packed)
        return packed + _implicit_step(jacobian, found.velocity, jnp.inf), None

    # The search carries no derivatives. Each of these Newton steps from its result supplies
    # one more order of them.
    packed, _ = lax.scan(newton, packed, length=2)
    slopes = lax.stop_gradient(motion(model, alpha, packed, None).slopes)
    exists = has_arrived & _is_stable(slopes) & jnp.all(jnp.isfinite(packed))
    return law_of_moments(model, packed), fail_unless(exists, Status.NO_NORMAL_REST)


def _linearised(model: Process, alpha: Vector, packed: Packed) -> tuple[Motion, Array]:
    """The motion of a law, and the Jacobian of its velocity."""

    def velocity(packed: Packed) -> tuple[Packed, Motion]:
        found = motion(model, alpha, packed, None)
        return found.velocity, found

    return jax.jacfwd(velocity, has_aux=True)(packed)[::-1]


def _implicit_step(jacobian: Array, velocity: Array, length: Any) -> Array:
    """The change in a linearly implicit Euler step. An infinite `length` gives Newton's."""
    return jnp.linalg.solve(jnp.eye(len(velocity)) / length - jacobian, velocity)


def _is_short(model: Process, moves: State) -> Flag:
    """Whether a step is finite, and changes no logarithm or logit by much."""
    limits = [np.inf if a.is_line else _LONGEST_MOVE for a in ranges_of(model.domain)]
    return jnp.all(jnp.abs(moves) < as_float(limits))


def _come_to_rest(model: Process, alpha: Vector) -> tuple[Packed, Flag]:
    """The moments at which the search ends, and whether it arrived at a rest."""
    count = len(model.domain)

    def go_on(search: tuple) -> Flag:
        steps, arrived, *_ = search
        return (steps < _MOST_STEPS) & ~arrived

    def step(search: tuple) -> tuple:
        """One implicit step. The next is longer if this one is sound, and else it is
        retried shorter.
        """
        steps, _, packed, length = search
        found, jacobian = _linearised(model, alpha, packed)
        rate = fastest_rate(found.slopes)
        # Where disturbances grow, a long step would go against the flow to an unstable rest.
        growth = jnp.fmax(rate, jnp.max(jnp.diag(found.slopes)))
        longest = safe_divide(0.25, growth, jnp.inf)
        length = jnp.where(_is_stable(found.slopes), length, jnp.fmin(length, longest))
        change = _implicit_step(jacobian, found.velocity, length)
        centre, covariance = unpack(packed + change, count)
        moves, spreads = unpack(change, count)
        is_sound = _is_short(model, moves) & _is_short(model, jnp.diag(spreads))
        is_sound &= jnp.isfinite(change).all() & (jnp.diag(covariance) > -1e-30).all()
        unit = safe_sqrt(jnp.diag(covariance)) + 1e-3 * jnp.abs(centre) + 1e-15
        allowed = by_precision(*_ARRIVED) * pack(unit, jnp.outer(unit, unit))
        # A small change means a rest only if the step was long enough to be Newton's.
        arrived = is_sound & jnp.all(jnp.abs(change) < allowed) & (length * rate > 1e4)
        packed = select(is_sound, packed + change, packed)
        return steps + 1, arrived, packed, length * jnp.where(is_sound, 3, 0.2)

    point = pack(_deterministic_rest(model, alpha), jnp.zeros((count, count)))
    start = 0, jnp.array(False), point, as_float(1.0)
    _, arrived, packed, _ = lax.while_loop(go_on, step, start)
    return packed, arrived


def _deterministic_rest(model: Process, alpha: Vector) -> State:
    """The y near which the drift alone comes to rest, starting from y = 0.

    The search for the stationary law starts there. From y = 0 itself, which is a
    population of one, the noise could carry it towards extinction.
    """
    ranges = ranges_of(model.domain)

    def drift(y: State) -> tuple[State, State]:
        x = by_variable(Coordinate.from_line, ranges, y)
        value = coefficients_of(model, alpha, x)[0] / by_variable(_stretch, ranges, y)
        return value, value

    def step(_: int, state: tuple[State, Scalar]) -> tuple[State, Scalar]:
        y, length = state
        slopes, now = jax.jacfwd(drift, has_aux=True)(y)
        growth = jnp.max(jnp.diag(slopes))
        length = jnp.where(growth * length > 0.5, 0.5 / growth, length)
        change = _implicit_step(slopes, now, length)
        is_sound = _is_short(model, change)
        longer = jnp.minimum(length * jnp.where(is_sound, 2, 0.4), 1e12)
        return select(is_sound, y + change, y), longer

    start = jnp.zeros(len(ranges)), as_float(1.0)
    return lax.fori_loop(0, _MOST_STEPS, step, start)[0]


def _is_stable(slopes: Covariance) -> Flag:
    """Whether every eigenvalue of `slopes` has a negative real part.

    Cayley's transform maps those to the inside of the unit circle, so its powers then
    vanish. That avoids an eigenvalue routine for general matrices, which not every device
    has.
    """
    shift = (fastest_rate(slopes) + 1e-30) * jnp.eye(len(slopes))
    transform = jnp.linalg.solve(shift - slopes, shift + slopes)
    squarings = int(by_precision(36, 18))
    power = lax.fori_loop(0, squarings, lambda _, a: a @ a, transform)
    return jnp.max(jnp.abs(power)) < 1e-3
