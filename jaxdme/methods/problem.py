"""What `solve` asks of a method: the arguments of a call, checked and in standard form."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_argument, as_float, concrete_value, is_traced
from .._core.faults import FLOAT64_HINT
from .._core.precision import float_type
from .._core.status import (
    Code,
    SolveError,
    Status,
    fail_unless,
    first_failure,
)
from .._core.trees import replaced
from .._core.types import ArrayLike, Flag, Pair, Scalar, Series, Vector
from ..families import FamilyLaw
from ..laws import Law, Point, Samples
from ..models import Model
from ..processes import Process, has_one_variable
from ..processes.protocols import stationary_law_of
from ..schedules import Random
from .forcing import Forces, Forcing, standard_dynamics, standard_forces

Initial = Law | Forces | None
# The model, the forces, the save times and the start, in standard form.
Inputs = tuple[Process, Any, Series, Any]
MAX_SAVE_TIMES = 1_000_000
# float32 must tell apart times that differ by this share of the span.
_FINEST_TIME = 1e-4


class Problem(eqx.Module):
    """A process, its forces, a start, and the times at which its law is wanted.

    Attributes:
        forcing: `forcing.at(t)` gives the model and α at a time `t` after `ts[0]`.
        ts: The save times, in increasing order.
        initial: The law at `ts[0]`.
        status: A `Status` code, from the checks that all methods share.
        start_forces: The α whose stationary law is `initial`, if that is known.
        from_forces: Whether the user gave the start as forces, and not as a law.
        cover: The range of the data, where a posterior may lie, or None.
        longest_gap: With `cover`, the longest time that passes with no observation.
        stream: A number that differs between groups, so that each gets its own random draws.

    Example:
        >>> class Stated(dme.extend.Method):
        ...     def filter(self, problem):
        ...         print(type(problem.initial).__name__, problem.ts.shape)
        ...         return dme.DME().filter(problem)
        >>> problem = dme.OrnsteinUhlenbeck(1.0), {"mu": 1.0, "beta": 1.0}, [0.0, 1.0]
        >>> solution = dme.solve(*problem, dme.Point(0.0), Stated())
        Point (2,)
    """

    forcing: Forcing
    ts: Series
    initial: Law
    status: Code
    start_forces: Vector | None = None
    from_forces: bool = eqx.field(static=True, default=False)
    cover: Pair | None = None
    longest_gap: Scalar | None = None
    stream: Any = None
    _by_time: ClassVar[tuple[str, ...]] = ("ts",)

    @property
    def elapsed(self) -> Series:
        """The save times, measured from the first."""
        return self.ts - self.forcing.origin


class OwnStationaryLaw(eqx.Module):
    """A start that is a law of the model's own family, held as its natural forces `eta`.

    That can be recognised only outside `jit`, so `standard_initial` marks it.
    """

    eta: Vector


def make_problem(
    model: Process, forces: Any, ts: Series, initial: Any, cover: Pair | None = None
) -> Problem:
    """The problem for arguments in standard form. It runs inside compiled code.

    A start that is given as forces becomes their stationary law. A fault in the times or
    the start becomes the problem's status.
    """
    forcing = Forcing(model.prepared(), forces, ts[0])
    if len(ts) > 1:
        forcing = forcing.searched(ts[0], ts[-1])
    model, alpha = forcing.at(0.0)
    from_forces = not isinstance(initial, Law | OwnStationaryLaw)
    if isinstance(initial, OwnStationaryLaw):
        assert isinstance(model, Model)
        alpha = initial.eta / model.scale
        law = model.stationary_family().law(initial.eta)
        status = fail_unless(jnp.all(jnp.isfinite(alpha)), Status.BAD_INITIAL)
    elif isinstance(initial, Law):
        alpha = None
        law = initial
        status = fail_unless(_lies_in_domain(model, law), Status.BAD_INITIAL)
    else:
        if initial is not None:
            _, alpha = Forcing(model, initial, ts[0]).at(0.0)
        law, status = stationary_law_of(model, alpha)
    ordered = jnp.all(jnp.isfinite(ts)) & jnp.all(jnp.diff(ts) >= 0)
    timing = fail_unless(ordered & forcing.is_ordered(), Status.BAD_TIMES)
    status = first_failure(timing, status)
    return Problem(forcing, ts, law, status, alpha, from_forces, cover)


def _lies_in_domain(model: Process, law: Law) -> Flag:
    """Whether a start is inside the domain. One with the wrong number of variables raises."""
    x = law.extent()
    low, high = as_float(model.domain).T[:, None]
    if x.shape[1:] == low.shape[1:]:
        inside = jnp.isfinite(x) & (x >= low) & (x <= high)
        return jnp.all(inside)
    name = type(model).__name__
    found = f"each state of `initial` has shape {x.shape[1:]}."
    if has_one_variable(model):
        raise ValueError(
            f"{name} has one variable, but {found} Use Point for one number, and Samples "
            "for a list."
        )
    raise ValueError(f"A state of this {name} is {low.size} numbers, but {found}")


def standard_inputs(
    model: Process, forces: Forces, ts: ArrayLike, initial: Initial
) -> Inputs:
    """The arguments of `make_problem`, from those of a call."""
    model, forces = standard_dynamics(model, forces)
    return model, forces, standard_times(ts), standard_initial(model, initial)


def standard_initial(model: Process, initial: Initial) -> Any:
    """`initial` as None, a law, an `OwnStationaryLaw` or standard forces."""
    if isinstance(initial, Random):  # Each group starts at the one state that it draws.
        return replaced(Point(0.0), x=initial)
    if isinstance(initial, Samples):
        xs = concrete_value(initial.xs)
        if xs is not None and (xs == xs[:1]).all():
            return Point(xs[0])
    if isinstance(initial, FamilyLaw) and isinstance(model, Model):
        eta = model.stationary_family().forces_of(initial)
        return initial if eta is None else OwnStationaryLaw(eta)
    if initial is None or isinstance(initial, Law | OwnStationaryLaw):
        return initial
    if hasattr(type(initial), "final"):
        raise TypeError(
            "`initial` is a whole solution. To continue from it, pass initial=solution.final."
        )
    if isinstance(initial, int | float):
        raise TypeError(
            f"`initial` is a bare number. To start at one state, pass "
            f"initial=jaxdme.Point({initial})."
        )
    return standard_forces(model, initial, "initial")


def standard_times(
    ts: ArrayLike, name: str = "ts", most: int = MAX_SAVE_TIMES
) -> Series:
    """A user's times as an array, refused if too many or too close for float32.

    Their order is checked in compiled code, since they may be traced.
    """
    times = as_argument(ts, name)
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(
            f"{name} must be a list of times that begins with the start, such as "
            f"[0, 10], but it has shape {times.shape}."
        )
    if len(times) > most:
        raise ValueError(
            f"{len(times):,} times are more than the limit of {most:,}. "
            "Solve in parts, each from the last one's `final`."
        )
    if float_type() == np.float32 and not is_traced(ts):
        exact = np.asarray(ts, np.float64)
        if np.max(np.spacing(np.abs(times))) > _FINEST_TIME * np.ptp(exact) > 0:
            raise SolveError(
                f"float32 cannot tell apart times near {exact[0]:g}. Subtract the first "
                f"time from them, or: {FLOAT64_HINT}",
                Status.PRECISION,
            )
    return times
