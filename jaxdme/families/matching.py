"""Static maximum entropy: the forces that give a law certain expectations.

The natural forces η with ⟨A⟩ = target minimise the convex log Z(η) − η·target. Its
gradient is ⟨A⟩ − target and its Hessian is Cov(A), so a step of Newton's method solves

    Cov(A) Δη = target − ⟨A⟩

Each step is limited so that η stays within the constraints of the family.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from .._core import small
from .._core.precision import by_precision, float_type
from .._core.status import Code, Status, fail_unless
from .._core.trees import without_gradient
from .._core.types import Matrix, Scalar, Vector
from .projection import Constraints, guarded_solve

# A match keeps at least this share of the slack that it starts with.
KEPT_SLACK = 1e-3
# Below this size of residual, in standard deviations, the objective is lost in rounding
# and a whole step needs no line search.
_WHOLE_STEP = 0.05


def match_expectations(
    log_partition: Callable, walls: Constraints, target: Vector, guesses: Callable
) -> tuple[Vector, Code]:
    """Minimise log Z(η) − η·target, by Newton's method with a line search.

    `log_partition` and `guesses` are a `Family`'s methods of those names, and `walls` are
    the constraints under which its laws are normalisable.
    """
    lengths = np.asarray(0.2 ** np.arange(16), float_type())

    def objective(eta: Vector) -> Scalar:
        value, code = log_partition(eta)
        admissible = (code == 0) & jnp.all(walls.slack(eta) > 0) & jnp.isfinite(value)
        return jnp.where(admissible, value - jnp.sum(eta * target), jnp.inf)

    def newton(eta: Vector) -> tuple[Vector, Scalar]:
        gradient = jax.grad(lambda eta: log_partition(eta)[0])
        covariance, mean = jax.jacfwd(lambda a: (gradient(a),) * 2, has_aux=True)(eta)
        # A Cholesky factor of the correlations puts the residual in standard deviations.
        sd = jnp.sqrt(jnp.diag(covariance))
        ridge = by_precision(1e-15, 1e-7) * jnp.eye(len(eta))
        root = jnp.linalg.cholesky(covariance / jnp.outer(sd, sd) + ridge)
        residual = solve_triangular(root, (target - mean) / sd, lower=True)
        limits = -0.9 * walls.slack(eta)  # A tenth of each gap is kept.
        step = guarded_solve(root.T * sd[None, :], residual, walls, limits, False)
        return step, jnp.sqrt(jnp.sum(lax.stop_gradient(residual) ** 2))

    def line_search(eta: Vector, step: Vector, size: Scalar) -> Vector:
        """Try many shares of the step at once, and take the best."""
        trials = eta[None, :] + lengths[:, None] * step[None, :]
        best = jnp.argmin(jax.vmap(objective)(trials))
        return trials[jnp.where(size < _WHOLE_STEP, 0, best)]

    def best_start() -> Vector:
        inside = jnp.linalg.pinv(walls.normals) @ (walls.offsets + 1)
        starts = guesses(target, inside)
        return starts[jnp.argmin(jax.vmap(objective)(starts))]

    start = without_gradient(best_start)
    tolerance = by_precision(1e-9, 1e-4)
    eta, size = _root(newton, line_search, start, tolerance, max_steps=300)
    matched = (size < by_precision(1e-3, 1e-2)) & jnp.all(jnp.isfinite(eta))
    return eta, fail_unless(matched, Status.NOT_MATCHED)


def match_nearby(
    equations: Callable[[Vector], tuple[Matrix, Vector]],
    walls: Constraints,
    start: Vector,
    floors: Vector,
    graded: bool,
    closed: bool = False,
) -> tuple[Vector, Code]:
    """Solve `equations` by damped Newton, with each constraint's slack above `floors`.

    `equations(eta)` gives the two parts of `response @ step = residual`, in standard
    deviations. Where the answer lies outside the constraints, the result is the nearest law
    inside them; or on them, if they are `closed`. `graded` is as for `guarded_solve`.
    """

    def newton(eta: Vector) -> tuple[Vector, Scalar]:
        response, residual = equations(walls.clip(eta) if closed else eta)
        gaps = walls.slack(eta)
        limits = -gaps if closed else jnp.maximum(-0.8 * gaps, floors - gaps)
        step = guarded_solve(response, residual, walls, limits, graded)
        change = lax.stop_gradient(small.apply(response, step))
        closing = lax.stop_gradient(small.apply(walls.normals, step) / gaps)
        closing = 0.0 if closed else closing
        size = jnp.sqrt(jnp.sum(change**2))
        # No step is over half a standard deviation. Closing a gap hardly changes the law,
        # so it is added to the size, lest the search stop before the gap has settled.
        return step / jnp.maximum(1, 2 * size), size + 1e-3 * jnp.sum(jnp.abs(closing))

    eta, size = _root(newton, lambda eta, step, _: eta + step, start, 1e-4, 200)
    eta = walls.clip(eta) if closed else eta
    return eta, fail_unless(size < 1e-2, Status.INITIAL_NOT_MATCHED)


def _root(
    newton: Callable, take: Callable, start: Vector, tolerance: float, max_steps: int
) -> tuple[Vector, Scalar]:
    """Iterate until a step is smaller than `tolerance`. Returns the root and that size.

    `newton(eta)` gives a step and its size, and `take(eta, step, size)` the next point.
    """

    def unfinished(state: tuple) -> jax.Array:
        count, _, size = state
        return (count < max_steps) & (size > tolerance)

    def improve(state: tuple) -> tuple:
        count, eta, _ = state
        step, size = newton(eta)
        return count + 1, take(eta, step, size), size

    def iterate(start: Vector) -> tuple:
        return lax.while_loop(unfinished, improve, (0, start, jnp.inf))

    _, root, size = without_gradient(iterate, start)
    # Two more steps from the root polish it, and carry its first three derivatives.
    return lax.fori_loop(0, 2, lambda _, eta: eta + newton(eta)[0], root), size
