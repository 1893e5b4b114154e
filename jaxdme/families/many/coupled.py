"""The family of a `CoupledDiffusion`, integrated on a product rule that follows the law."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core import small
from ..._core.arrays import as_float
from ..._core.program import contents, trace
from ..._core.status import Status, fail_unless, first_failure
from ..._core.trees import without_gradient
from ..._core.types import Matrix, Points, Scalar, State, States, Values, Vector
from ...laws import Law, WeightedStates, compiled
from ...processes import Interval, interval_of
from ...processes.parameters import require_shape
from ...quadrature.rule import well_resolved
from ...quadrature.tensor import TensorRule, follow
from ..projection import Closure, Constraints, bounds_on_forces
from .base import JointFamily, JointLaw, Statistics

# Nodes along each axis, by the number of variables.
_NODES = {2: 48, 3: 28}
# More probability than this on an outermost node means that the law does not fall off.
_MOST_AT_EDGE = 1e-7
# Metropolis moves that spread a draw between the nodes, and their length in standard
# deviations, which is about the nodes' spacing.
_MOVES = 8
_MOVE_LENGTH = 0.4


class CoupledFamily(JointFamily):
    """The laws exp(η·A) h of two or three variables.

    They are integrated in coordinates y that map each variable's range to the whole line.
    """

    def law(self, eta: Vector) -> Law:
        return CoupledLaw(self, eta)

    def state(self, y: State) -> State:
        """The state x at `y`, kept where it is distinct from the ends."""
        pairs = enumerate(self._intervals())
        return jnp.stack([a.from_line(jnp.clip(y[k], *a.trusted())) for k, a in pairs])

    def tests(self, x: State, centre: None, closure: Closure) -> Vector:
        """The model's test functions or its observables, with their number checked."""
        model = self.model
        own = model.test_functions if closure == "moments" else model.observables
        values = as_float(own(x))
        name = f"{type(model).__name__}'s observables and test functions"
        require_shape(model, values.shape, name)
        return values

    def is_graded(self, closure: Closure) -> bool:
        """Whether the test functions are a user's own, listed in order of importance.

        The observables have no order. The two are compared as traced programs, so test
        functions that only repeat the observables count as the observables.
        """
        x = jnp.zeros(len(self.model.domain))

        def operations(closure: Closure) -> Any:
            program, _, _ = trace(lambda x: self.tests(x, None, closure), x)
            return program.operations, [contents(a) for a in program.constants]

        return closure == "moments" and operations(closure) != operations("observables")

    def constraints(self, closure: Closure) -> Constraints:
        """The forces that the model declares positive or nonnegative stay above zero."""
        names = self.model.force_names
        signed = self.model.positive + self.model.nonnegative
        bounds = [(i, 1, 0) for i, name in enumerate(names) if name in signed]
        return bounds_on_forces(len(names), *bounds)

    def log_terms(self, y: State) -> Float[Array, " d+1"]:
        """The observables at `y`, and then the log of the baseline's density in y.

        Near an end x rounds, and then stops changing. What is left of y is covered by a
        straight line, which is exact for the logarithms that matter there.
        """
        x = self.state(y)
        pairs = list(enumerate(self._intervals()))
        rest = jnp.stack([(y[k] - a.to_line(x[k])) * a.stretch(x[k]) for k, a in pairs])

        def terms(x: State) -> Array:
            log_baseline = jnp.log(as_float(self.model.baseline(x)))
            return jnp.append(self.tests(x, None, "observables"), log_baseline)

        values, change = jax.jvp(terms, (x,), (rest,))
        return (values + change).at[-1].add(sum(a.log_stretch(y[k]) for k, a in pairs))

    def log_density(self, eta: Vector, y: State) -> Scalar:
        """The log density in y of the law of `eta`, up to a constant."""
        return self.log_terms(y) @ jnp.append(eta, 1)

    def rule(self, eta: Vector, nodes: int | None, fine: bool) -> TensorRule:
        """A product rule that covers the law of `eta`. No gradient flows through its nodes."""
        size = len(self.model.domain)
        count = int((nodes or _NODES[size]) * (1.5 if fine else 1))
        log_density = functools.partial(self.log_density, eta)
        return without_gradient(lambda: follow(log_density, size, count))

    def statistics(
        self, eta: Vector, closure: Closure, nodes: int | None, fine: bool = False
    ) -> Statistics:
        rule = self.rule(eta, nodes, fine)
        terms = jax.vmap(self.log_terms)(rule.points)
        x = jax.vmap(self.state)(rule.points)
        logs = terms @ jnp.append(eta, 1) + rule.log_weights
        log_partition = jax.nn.logsumexp(logs)
        weights = jnp.exp(logs - log_partition)

        def local_mobility(x: State) -> Matrix:
            """½ Σₖ gₖ² ∂ₖT ∂ₖAᵀ at one state."""
            tests = jax.jacfwd(lambda x: self.tests(x, None, closure))(x)
            pushes = jax.jacfwd(lambda x: self.tests(x, None, "observables"))(x)
            variance = self.model.variance_at(eta / self.model.scale, x)
            return small.inner(tests, pushes * variance[None]) / 2

        observables = tests = terms[:, :-1]
        if self.is_graded(closure):
            tests = jax.vmap(lambda x: self.tests(x, None, closure))(x)
        expectations = weights @ observables
        test_means = weights @ tests
        observables = observables - expectations[None]
        tests = tests - test_means[None]

        grid = weights.reshape(rule.shape)
        # The law along each axis of the rule shows whether the nodes cover and resolve it.
        turned = jnp.stack([jnp.moveaxis(grid, k, 0) for k in range(grid.ndim)])
        marginals = jnp.sum(turned, axis=tuple(range(2, turned.ndim)))
        at_edge = jnp.max(jnp.maximum(marginals[:, 0], marginals[:, -1]))
        return Statistics(
            log_partition=log_partition,
            expectations=expectations,
            variance=weights @ observables[:, 0] ** 2,
            centre=None,
            tests=test_means,
            spread=tests.T @ (tests * weights[:, None]),
            response=tests.T @ (observables * weights[:, None]),
            mobility=jnp.sum(jax.vmap(local_mobility)(x) * weights[:, None, None], 0),
            combination=jnp.eye(len(eta)),
            status=first_failure(
                fail_unless(at_edge < _MOST_AT_EDGE, Status.NOT_NORMALISABLE),
                fail_unless(well_resolved(marginals), Status.UNRESOLVED),
            ),
        )

    def guesses(self, target: Vector, admissible: Vector) -> Float[Array, "n d"]:
        """Starts for a match: the forces nearest to normal laws in y, of several widths."""
        shape = 200, len(self.model.domain)
        unit = as_float(np.random.default_rng(0).normal(size=shape))

        def fitted(width: Scalar) -> Vector:
            """The η whose log density is nearest, by least squares, to a normal one of
            this width.
            """
            terms = jax.vmap(self.log_terms)(width * unit)
            wanted = -jnp.sum(unit**2, axis=1) / 2 - terms[:, -1]
            return jnp.linalg.lstsq(terms.at[:, -1].set(1), wanted)[0][:-1]

        return jax.vmap(fitted)(as_float([0.1, 0.3, 1, 3, 30]))

    def _intervals(self) -> list[Interval]:
        return [interval_of(self.model, k) for k in range(len(self.model.domain))]


class CoupledLaw(JointLaw):
    """The stationary law of a `CoupledDiffusion`."""

    family: CoupledFamily

    def nodes(self) -> tuple[Values, Points]:
        rule, weights = self._weighted()
        return jax.vmap(self.family.state)(rule.points), weights

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        """Whole states. Each starts on a node, and Metropolis moves spread it between them."""
        rule, weights = self._weighted()
        first, rest = jax.random.split(key)
        y = WeightedStates(rule.points, weights).sample(first, shape)

        def move(i: int, y: Values) -> Values:
            step, accept = jax.random.split(jax.random.fold_in(rest, i))
            trial = y + _MOVE_LENGTH * jax.random.normal(step, y.shape) @ rule.axes.T
            gain = self._log_density(trial) - self._log_density(y)
            kept = jnp.log(jax.random.uniform(accept, (len(y),))) < gain
            return jnp.where(kept[:, None], trial, y)

        y = lax.fori_loop(0, _MOVES, move, y.reshape(-1, len(rule.shape)))
        return jax.vmap(self.family.state)(lax.stop_gradient(y)).reshape(*shape, -1)

    def _log_density(self, y: States) -> Points:
        return jax.vmap(self.family.log_density, (None, 0))(self.eta, y)

    def _weighted(self) -> tuple[TensorRule, Points]:
        """The quadrature rule, and the probability of each of its nodes."""
        rule = self.family.rule(self.eta, None, fine=True)
        return rule, jax.nn.softmax(self._log_density(rule.points) + rule.log_weights)
