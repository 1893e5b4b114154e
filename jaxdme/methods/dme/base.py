"""The contract of DME's equations.

DME replaces the Fokker-Planck equation by an ordinary differential equation for one vector
y, the *state*, which stands for a law. There are three such equations:

- `ForceEquation`: y is the effective forces of a family of laws, as in the paper.
- `NormalEquation`: y is the mean and covariance of a normal law of several variables.
- `NetworkEquation`: y is the forces of many linked islands, and their covariances.

The integrators and the filter know them only through `Equation`.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.precision import epsilon
from ..._core.status import Code
from ..._core.trees import in_batches, replaced
from ..._core.types import Scalar, Series
from ...laws import Law
from ...schedules.base import Cursor
from ..filter import FilterState
from ..forcing import Forcing
from ..problem import Problem
from ..solution import Solution, solution_of_laws
from .solution import JointSolution, outcome

# The tightest tolerance, in units of the floats' relative spacing.
_TIGHTEST = 50
# Laws are made from states in batches of this many numbers, which fit in a CPU's cache.
_NUMBERS_AT_ONCE = 1024


class Evaluation(NamedTuple):
    """What one evaluation of an equation found out about the law, besides dy/dt.

    Attributes:
        response: Whatever the equation's `deviations` needs.
        rate: The rate at which the law's mean relaxes.
        status: A failure that no shorter step would cure, such as a force out of its range.
        t: The time of the evaluation.
    """

    response: Any
    rate: Scalar
    status: Code
    t: Scalar


class Tolerance(NamedTuple):
    """How accurate a step must be.

    Attributes:
        rtol: The error allowed, in standard deviations of the law.
        order: That of the derivatives that will be taken, which may need shorter steps.
    """

    rtol: Scalar
    order: Any = 0


class Update(NamedTuple):
    """The result of applying Bayes' rule to a state.

    Attributes:
        y: The state given the observation.
        log_probability: That of the observation, given the state before it.
        status: Whether the update succeeded.
        relaxation_time: That of the new law, which an observation may have made very short.
    """

    y: Any
    log_probability: Scalar
    status: Any = 0
    relaxation_time: Any = jnp.inf


class Equation(eqx.Module):
    """dy/dt = f(t, y), with the conversions between laws and states.

    Attributes:
        forcing: The model and its true forces through time.
        nodes: The number of quadrature nodes that the user asked for, or None.
        degree: That of the highest moment that the state describes. Near a normal law the
            k-th moment relaxes k times as fast as the mean.
        may_turn_implicit: Whether `deviations` is an invertible linear map of the whole
            state, which our implicit steps need.
        diverges_at_a_point: Whether y falls as 1/t after a start at one point, as the
            forces of a spreading law do.
    """

    forcing: Forcing
    nodes: int | None = eqx.field(static=True)
    degree: ClassVar[int]
    may_turn_implicit: ClassVar[bool] = True
    diverges_at_a_point: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self, problem: Problem) -> tuple[Scalar, Array, Code]:
        """The first time, the state then, and whether it could be found.

        The time is zero, unless the initial law is a point that must first spread a little.
        """

    @abc.abstractmethod
    def __call__(self, t: Scalar, y: Array, cursor: Cursor) -> tuple[Array, Evaluation]:
        """dy/dt, which is NaN where the state has no law. `cursor` is the schedule's piece."""

    @abc.abstractmethod
    def law(self, t: Scalar, y: Array, cursor: Cursor = None) -> tuple[Law, Code]:
        """The law that a state stands for, and whether its numbers can be believed."""

    @abc.abstractmethod
    def update(self, state: FilterState, observation: Any) -> Update:
        """Bayes' rule, followed by a projection back on the equation's family of laws."""

    @abc.abstractmethod
    def deviations(self, found: Evaluation, change: Array) -> Array:
        """What a small change of the state does to the law, in standard deviations."""

    @abc.abstractmethod
    def error(self, y: Array, dy: Array, found: Evaluation, tol: Tolerance) -> Scalar:
        """The size of the error `dy` of a step that ends at `y`, over its tolerance."""

    def admitted(self, y: Array) -> Array:
        """`y`, put back on any constraint that a step is allowed to cross slightly."""
        return y

    def error_of_crossing(self, y: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        """As `error`, for an interpolated state. It is zero unless `y` breaks a constraint."""
        return jnp.zeros((), y.dtype)

    def log_probability(self, state: FilterState, observation: Any) -> tuple[Any, ...]:
        """Of an observation, and a status. An equation may do this for less than `update`."""
        return self.update(state, observation)[1:3]

    def summaries(self, ts: Series, ys: Array) -> Any:
        """What `solution` needs of the state at each save time. By default that is its `law`."""
        return in_batches(self.law, max(_NUMBERS_AT_ONCE // ys.shape[1], 1), ts, ys)

    def solution(self, problem: Problem, end: FilterState, summaries: Any) -> Solution:
        """The answer for the user. `end` is the integrator's last state."""
        laws, statuses = summaries
        status, reached = outcome(problem, end, statuses)
        solution = solution_of_laws(problem, laws, status, reached, JointSolution)
        return replaced(solution, stats=solution.stats | end.steps.stats())


def attainable(rtol: Scalar) -> Scalar:
    """`rtol`, raised to what the floats' precision allows."""
    return jnp.maximum(rtol, _TIGHTEST * epsilon())


def span_of(problem: Problem) -> Scalar:
    """The length of a solve, as a time scale. It is 1 if the solve has no length."""
    return jnp.where(problem.elapsed[-1] > 0, problem.elapsed[-1], 1)
