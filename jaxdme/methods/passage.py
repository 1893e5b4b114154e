"""What a method is asked, and gives back, about the first time that a level is reached."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import cache
from .._core.arrays import as_float, is_traced
from .._core.faults import Attempt
from .._core.precision import epsilon
from .._core.status import Code, Status, fail_unless, first_failure
from .._core.trees import replaced, select
from .._core.types import Flag, Pair, Scalar, Series
from ..processes import interval_of
from ..processes.exit_time import mean_exit_time
from ..processes.stopped import Levels, Stopped
from ..schedules.base import schedules_in
from .problem import Problem
from .solution import WithStatus, table_of

if TYPE_CHECKING:
    import pandas

# With several variables, `mean_time` leaves out at most this share of the paths.
_FEW_LEFT = 1e-3


class Exits(NamedTuple):
    """A method's answer for a process that is stopped at the ends of its domain."""

    reached: Float[Array, "T 2"]  # the probability of having stopped at each end
    density: Float[Array, "T 2"]  # its rate of change
    error: Series  # an estimate of the larger error of the two
    relative_error: Scalar | None  # to compare with the method's tolerance
    spent: Pair  # ∫ `reached` dt over the span
    last: Any  # for one variable, the states at the last time and their weights
    status: Code
    t: Scalar  # of a failure


class FirstPassage(WithStatus):
    """When the state first reaches a level. It is the result of `first_passage`.

    Attributes:
        ts: The times, shape (T,).
        below: The probability of having reached the lower level first, by each time.
        above: The same for the upper level. Each is zero if there is no such level.
        density: The probability per unit time of reaching either level. From paths it is
            the average between the neighbouring times.
        probability_error: The size of the error in `below` or `above`, whichever is
            larger: the method's own estimate, or the paths' standard error.
        converged: Whether that estimate is within the method's `tolerance`.
        levels: The lower and the upper level, or None.
        status: A `Status` code; `ok` and `message` interpret it.
        method: The method used, with any settings that were chosen for you.

    Example:
        >>> walk = dme.SDE(drift=lambda x: -0.1, volatility=lambda x: 0.5)
        >>> hit = dme.first_passage(walk, {}, [0, 10], dme.Point(2.0), below=0)
        >>> print(hit.survival.round(3))
        [1.    0.593]
    """

    ts: Series
    below: Series
    above: Series
    density: Series
    probability_error: Series
    converged: Flag
    levels: Levels
    status: Code
    method: Any
    relative_error: Scalar | None
    stats: dict[str, Any]
    # For `mean_time`: the mean wait so far, and the weighted states that are left.
    _waited: Scalar
    _left: Any
    _held: tuple[Stopped, Array] | None  # None for several variables
    value_names: ClassVar[tuple[str, ...]] = ("below", "above", "density")
    _by_time: ClassVar[tuple[str, ...]] = (
        "ts",
        "below",
        "above",
        "density",
        "probability_error",
    )

    @property
    def survival(self) -> Series:
        """The probability of having reached no level, by each time."""
        return jnp.maximum(1 - self.below - self.above, 0)

    @property
    def mean_time(self) -> Scalar:
        """From the first time, with the forces held at their values at the last.

        It is infinite if a level may never be reached. For several variables it is known
        only if nearly every path has reached a level by the last time.
        """
        if self._held is None:
            return _time_waited(self)
        return _mean_time(self)

    def to_dict(self) -> dict[str, Any]:
        """The columns of `to_dataframe`, by name."""
        both = {"below": self.below, "above": self.above}
        asked = {
            k: v
            for (k, v), a in zip(both.items(), self.levels, strict=True)
            if a is not None
        }
        rest = {"survival": self.survival, "density": self.density}
        return (
            {"t": self.ts}
            | asked
            | rest
            | {"probability_error": self.probability_error}
        )

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each time; a batch gets a `batch` column."""
        return table_of(self.to_dict(), self.status)

    def excess_error(self) -> Scalar | None:
        """The method's own estimate of its error, over its tolerance."""
        if self.relative_error is None:
            return None
        return self.relative_error / self.method.allowed_error()

    def _attempt(self) -> Attempt:
        return Attempt(() if self.method is None else (self.method.name_in_remedies,))

    def caveat(self) -> str | None:
        """A reason not to trust a result that is `ok`."""
        if is_traced(self.converged) or not np.any(self.ok & ~self.converged):
            return None
        error = float(np.max(np.where(self.ok, cast(Array, self.relative_error), 0)))
        return (
            f"The grid's own estimate of its error is {error:.2g} of a level's probability, "
            f"above its tolerance of {float(np.max(self.method.allowed_error())):g}."
        )

    def __repr__(self) -> str:
        if not eqx.is_array(self.below) or is_traced((self.below, self.status)):
            return "FirstPassage(traced)"
        if self.status.ndim:
            return f"FirstPassage: {int(self.ok.sum())} ok in a batch of {self.status.size}"
        if not self.ok:
            return f"FirstPassage: failed. {self.message}"
        parts = zip(("down", "up"), self.levels, (self.below, self.above), strict=True)
        lines = [
            f"  {way} to {a:g}: {p[-1]:.4g}" for way, a, p in parts if a is not None
        ]
        return "\n".join(
            [f"FirstPassage by t = {self.ts[-1]:g}, with probability", *lines]
        )


def stopped_problem(problem: Problem, levels: Levels) -> Problem:
    """The same problem for the process that stops at the levels."""
    model, forces = problem.forcing.tree.parts
    own = interval_of(model)
    ends = [own[side] if a is None else a for side, a in enumerate(levels)]
    ordered = (ends[0] >= own.low) & (ends[0] < ends[1]) & (ends[1] <= own.high)
    for level in levels:
        ordered &= level is None or jnp.isfinite(level)
    status = first_failure(problem.status, fail_unless(ordered, Status.BAD_LEVELS))
    stopped = Stopped(model, levels)
    forcing = replaced(
        problem.forcing, tree=replaced(problem.forcing.tree, parts=(stopped, forces))
    )
    return Problem(forcing, problem.ts, stopped.start(problem.initial), status)


def passage_of(problem: Problem, exits: Exits, tolerance: Any) -> FirstPassage:
    """The user's result from a method's `exits`. `problem` is that of the stopped process."""
    held = problem.forcing.at(problem.elapsed[-1])
    levels = cast(Stopped, held[0]).levels
    is_level = levels.are_given
    at_first = _on_the_ends(problem)
    is_over = jnp.sum(at_first, where=is_level) >= 1 - 8 * epsilon()
    is_over &= problem.status == 0
    exits = select(is_over, _over_at_once(problem, exits, at_first), exits)
    reached = jnp.where((problem.elapsed == 0)[:, None], at_first[None], exits.reached)
    found = passage_from(problem, exits._replace(reached=reached), levels, tolerance)
    waited = found._waited
    left = exits.last
    if not schedules_in(problem.forcing.tree.parts):
        # If nothing changes, the start alone gives the mean time, and more exactly.
        waited = jnp.zeros_like(waited)
        left = problem.initial.nodes()
    return replaced(found, _waited=waited, _left=left, _held=held)


def passage_from(
    problem: Problem, exits: Exits, levels: Levels, tolerance: Any
) -> FirstPassage:
    """The user's result, without what one variable needs for its `mean_time`."""
    is_level = levels.are_given
    below, above = jnp.where(is_level[None], jnp.clip(exits.reached, 0, 1), 0).T
    density = jnp.sum(
        jnp.where(is_level[None], jnp.maximum(exits.density, 0), 0), axis=1
    )
    waited = problem.elapsed[-1] - jnp.sum(jnp.where(is_level, exits.spent, 0))
    ok = exits.status == 0
    relative = exits.relative_error
    return FirstPassage(
        ts=problem.ts,
        below=jnp.where(ok, below, jnp.nan),
        above=jnp.where(ok, above, jnp.nan),
        density=jnp.where(ok, density, jnp.nan),
        probability_error=jnp.where(ok, exits.error, jnp.nan),
        converged=ok if relative is None else ok & (relative <= tolerance),
        levels=levels,
        status=exits.status,
        method=None,
        relative_error=relative,
        stats={"reached": lax.stop_gradient(problem.forcing.origin + exits.t)},
        _waited=waited,
        _left=None,
        _held=None,
    )


def _over_at_once(problem: Problem, like: Exits, reached: Pair) -> Exits:
    """The exits of a start that is wholly beyond the levels, which leaves nothing to follow."""
    nothing = jax.tree.map(jnp.zeros_like, like)
    return nothing._replace(
        reached=nothing.reached + reached[None], spent=reached * problem.elapsed[-1]
    )


def _on_the_ends(problem: Problem) -> Pair:
    """The start's mass that is on each end, which a method can only approximate."""
    law = problem.initial
    low, high = interval_of(problem.forcing.model)
    y, weights = law.nodes()
    on_nodes = jnp.stack(
        [jnp.sum(jnp.where(y == end, weights, 0)) for end in (low, high)]
    )
    if law.is_discrete:
        return on_nodes
    top = jnp.nextafter(as_float(min(high, 1.0)), -jnp.inf)
    return jnp.stack([law.cdf(max(low, 0.0)), 1 - law.cdf(top)])


def _time_waited(passage: FirstPassage) -> Scalar:
    """The mean wait up to the last time. If many wait on, it is NaN or an error."""
    left = passage.survival[..., -1]
    if not is_traced(left) and np.ndim(left) == 0 and left > _FEW_LEFT:
        raise ValueError(
            f"By the last time {left:.2%} of the paths have reached no level, so their mean "
            "time is unknown. Give `ts` a later end."
        )
    return jnp.where(left <= _FEW_LEFT, passage._waited, jnp.nan)


@cache.jit
def _mean_time(passage: FirstPassage) -> Scalar:
    """The mean wait up to the last time, plus that of what is left under the last forces."""
    if passage.status.ndim:
        return eqx.filter_vmap(_mean_time)(passage)
    time = passage._waited + mean_exit_time(*cast(tuple, passage._held), *passage._left)
    return jnp.where(passage.ok, time, jnp.nan)
