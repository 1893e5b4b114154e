"""What a family tells DME about one law, and the step that keeps to its constraints."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import small
from .._core.arrays import as_float, safe_divide
from .._core.precision import by_precision, float_type
from .._core.status import Code
from .._core.types import Flag, Matrix, Points, Scalar, Vector

Closure = Literal["observables", "moments"]
Rows = Float[Array, "d n"]  # d functions at n nodes
# Two constraints are the same if the squared sine of their angle is rounding, in float64
# and in float32.
_PARALLEL = 1e-13, 1e-5
# Of graded equations, each gives way this many times more readily than the one before.
_PRIORITY = 1e3
# The sweeps of projected Gauss-Seidel iteration, for three constraints or more.
_SWEEPS = 30


class Projection(NamedTuple):
    """The equations `response @ dη/dt = push`, one for each test function φ.

    The test functions are orthonormal under the law, so `response @ δη` is the change
    that δη makes, in standard deviations.

    Attributes:
        response: Cov(φ, A).
        push: d⟨φ⟩/dt.
        rate: The rate at which the law relaxes.
        status: A `Status` code for a failure that no shorter step would cure, or None.

    Example:
        >>> family = dme.OrnsteinUhlenbeck(sigma=1.0).stationary_family()
        >>> eta, excess = jnp.array([0.0, -1.0]), jnp.array([2.0, 0.0])
        >>> equations = family.project(eta, excess, "moments", None)
        >>> print(jnp.linalg.solve(equations.response, equations.push)[0].round(3))
        2.0
    """

    response: Matrix
    push: Vector
    rate: Scalar
    status: Code | None = None


class Summary(NamedTuple):
    """What a solution reports of one law, and whether it can be believed.

    Attributes:
        mean: ⟨x⟩.
        variance: ⟨(x − ⟨x⟩)²⟩.
        observables: ⟨A⟩.
        status: A `Status` code, which is zero if all is well.

    Example:
        >>> family = dme.OrnsteinUhlenbeck(sigma=1.0).stationary_family()
        >>> print(family.summary(jnp.array([2.0, -1.0]), None).variance)
        0.5
    """

    mean: Scalar
    variance: Scalar
    observables: Vector
    status: Code


class Constraints(NamedTuple):
    """The admissible natural forces are those with `normals @ η > offsets`.

    Attributes:
        normals: One row for each constraint.
        offsets: One number for each constraint.

    Example:
        >>> falling = dme.extend.Constraints(jnp.array([[0.0, -1.0]]), jnp.zeros(1))
        >>> print(falling.hold(jnp.array([2.0, -1.0])), falling.hold(jnp.ones(2)))
        True False
    """

    normals: Float[Array, "w d"]
    offsets: Float[Array, " w"]

    def slack(self, eta: Vector) -> Float[Array, " w"]:
        """How far `eta` is inside each constraint."""
        return small.apply(self.normals, eta) - self.offsets

    def hold(self, eta: Vector) -> Flag:
        """Whether `eta` is strictly inside every constraint."""
        return jnp.all(self.slack(eta) > 0)

    def clip(self, eta: Vector) -> Vector:
        """`eta` put back on the constraints that it breaks, if those are of single forces."""
        broken = (self.slack(eta) < 0).astype(eta.dtype)
        is_moved = small.combine(broken, jnp.abs(self.normals)) > 0
        bounds = small.combine(broken * self.offsets, self.normals)
        # Subtracting the slack would not do: fused with a product, it leaves its rounding.
        return jnp.where(is_moved, bounds, eta)


def bounds_on_forces(size: int, *bounds: tuple[int, float, float]) -> Constraints:
    """Constraints `sign * η[index] > offset`, each given as (index, sign, offset)."""
    normals = np.zeros((len(bounds), size), float_type())
    for row, (index, sign, _) in zip(normals, bounds, strict=True):
        row[index] = sign
    return Constraints(as_float(normals), as_float([bound[2] for bound in bounds]))


def whiten(
    tests: Rows, observables: Rows, weights: Points, push: Vector
) -> tuple[Matrix, Vector]:
    """Cov(φ, A), and `push` for φ, where φ is `tests` made orthonormal on the nodes.

    Gram-Schmidt on the values keeps the digits that a covariance matrix loses when
    n, n² and log n are nearly collinear.
    """
    tests = tests - small.apply(tests, weights)[:, None]
    basis = []
    pushes = []
    for _ in range(len(push)):
        overlaps = small.apply(tests, weights * tests[0])
        scale = lax.rsqrt(overlaps[0])
        basis.append(tests[0] * scale)
        pushes.append(push[0] * scale)
        shares = overlaps[1:] / overlaps[0]
        tests = tests[1:] - shares[:, None] * tests[:1]
        push = push[1:] - shares * push[0]
    centred = observables - small.apply(observables, weights)[:, None]
    return small.inner(jnp.stack(basis) * weights[None, :], centred), jnp.stack(pushes)


def guarded_solve(
    response: Matrix,
    push: Vector,
    constraints: Constraints,
    limits: Float[Array, " w"],
    graded: bool,
    easing: Float[Array, " w"] | None = None,
) -> Vector:
    """The v with `normals @ v >= limits` that best solves `response @ v = push`.

    With the observables as test functions, least squares drops the equation of each
    force held at a bound. With `graded` it gives up the last equations first, which
    keeps the mean and then the variance. A limit may be passed by less than its
    `easing`, over which it takes hold smoothly.

    Each constraint pushes on the free solution with a *pressure*, its Lagrange multiplier.
    The *stiffness* says how much each pressure raises each entry of `normals @ v`.
    """
    inverse = small.inverse(response)
    free = small.apply(inverse, push)
    if len(limits) == 0:
        return free
    reach = small.inner(constraints.normals, inverse.T)
    order = np.arange(len(push), dtype=float_type()) - (len(push) - 1)
    yielding = reach * (_PRIORITY**order)[None, :] if graded else reach
    # The shortfall is how far the free solution is from keeping each limit.
    shortfall = limits - small.apply(constraints.normals, free)
    stiffness = small.inner(reach, yielding)
    pressure = _complementarity(stiffness, shortfall)
    if easing is not None:
        pressure = _eased(stiffness, pressure, easing)
    return free + small.apply(inverse, small.combine(pressure, yielding))


def _eased(stiffness: Matrix, pressure: Vector, easing: Vector) -> Vector:
    """`pressure`, rising from zero with two continuous derivatives.

    At a kink a second derivative has a spike, which automatic differentiation leaves out.
    So a pressure that has the share z < 1 of its `easing` is multiplied by 6z² − 8z³ + 3z⁴.
    """
    eye = np.eye(len(pressure), dtype=float_type())
    diagonal = jnp.sum(stiffness * eye, axis=1)
    is_easing = diagonal * pressure < easing
    z = jnp.where(is_easing, diagonal * pressure / jnp.where(is_easing, easing, 1), 1)
    share = z**2 * (6 - 8 * z + 3 * z**2)
    spared = (1 - share) * pressure
    # The constraints that hold take up what the others were spared.
    taken_up = safe_divide(small.apply(stiffness * (1 - eye), spared), diagonal)
    return share * (pressure + jnp.where(pressure > 0, taken_up, 0))


def _complementarity(stiffness: Matrix, shortfall: Vector) -> Vector:
    """The least pressures μ >= 0 with `stiffness @ μ >= shortfall`.

    This is a linear complementarity problem. Two constraints, which is the usual number,
    have a closed form: either both press, or only the one that would do more work alone.
    """
    diagonal = jnp.sum(stiffness * np.eye(len(shortfall), dtype=float_type()), axis=1)
    alone = jnp.maximum(safe_divide(shortfall, diagonal), 0)
    if len(shortfall) == 1:
        return alone
    if len(shortfall) == 2:
        coupling = stiffness[0, 1]
        determinant = diagonal[0] * diagonal[1] - coupling**2
        # Both ends of a line often give the same constraint.
        distinct = determinant > by_precision(*_PARALLEL) * diagonal[0] * diagonal[1]
        both = diagonal[::-1] * shortfall - coupling * shortfall[::-1]
        both = both / jnp.where(distinct, determinant, 1)
        work = alone * shortfall
        is_first = np.array([True, False])
        harder = jnp.where(is_first, work >= work[::-1], work > work[::-1])
        together = distinct & (both[0] > 0) & (both[1] > 0)
        return jnp.where(together, both, jnp.where(harder, alone, 0))

    def sweep(_: int, pressure: Vector) -> Vector:
        for i in range(len(shortfall)):
            missing = shortfall[i] - jnp.sum(stiffness[i] * pressure)
            raised = pressure[i] + safe_divide(missing, diagonal[i])
            pressure = pressure.at[i].set(jnp.maximum(raised, 0))
        return pressure

    return lax.fori_loop(0, _SWEEPS, sweep, jnp.zeros_like(shortfall))
