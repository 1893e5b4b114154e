"""Choosing a schedule, where a fit would infer one.

It minimises objective(solution) over the free values, within their bounds and subject to
constraint(solution) ≤ 0. SciPy's L-BFGS-B or SLSQP takes the steps, with derivatives
through `solve`.

Unlike a fit's estimate, a best schedule often lies on its bounds, so the values are not
mapped to the whole line. SciPy sees a *position*, which is each value over its unit, and
*outputs*, which are the objective and then every entry of the constraint.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_argument, as_float
from .._core.labels import by_label
from .._core.program import compile_afresh
from .._core.progress import progress_bar
from .._core.status import Status
from .._core.types import ArrayLike
from .._core.user_functions import written_for_jax
from ..methods import Method, Solution
from ..methods.forcing import Forces, standard_dynamics
from ..methods.problem import Initial, standard_initial, standard_times
from ..policy.solves import for_design
from ..policy.trials import Trial, run_trials
from ..processes import Process
from ..solving.solve import solve
from .parameters.naming import find_unknowns
from .parameters.unknowns import Bounds, Unknowns, with_array_values

# A constraint is met if a move of this many units would mend it.
_VIOLATION = 1e-4
# A point is an optimum if no allowed move gains more than this share of the first slope.
_LEAST_SLOPE = 1e-3
# SciPy's picture of the curvature can stall it, so it starts afresh up to this many times.
_ATTEMPTS = 3
# A failed solve counts as a rise over this many units, so that SciPy steps back from it.
_FAILURE_DISTANCE = 1e3
# A rate of exactly zero has no stationary law, so it stops this many units short.
_LEAST_RATE = 1e-4

_CONVERGED = "It converged: no allowed change lowers the objective."


class _Scenario(NamedTuple):
    """The arguments of `solve`, among which are the free values."""

    model: Process
    forces: Any
    ts: Any
    initial: Any
    method: Method | None


@dataclasses.dataclass(frozen=True)
class Design:
    """The result of `optimise_schedule`.

    Attributes:
        forces: The forces, with the chosen schedules.
        model: The model, with any chosen fields.
        solution: Its solution under those forces.
        value: The objective there.
        violation: The largest entry of the constraint, or 0 if it is met.
        converged: Whether the optimiser reached an optimum that meets the constraint.
        message: Why it stopped, and if it has not converged, what to change.
    """

    forces: Any
    model: Process
    solution: Solution
    value: float
    violation: float
    converged: bool
    message: str


def optimise_schedule(
    model: Process,
    forces: Forces,
    ts: ArrayLike,
    objective: Callable[..., ArrayLike],
    free: Iterable[str] | None = None,
    bounds: Bounds | tuple[float | None, float | None] | None = None,
    initial: Initial = None,
    method: Method | None = None,
    *,
    constraint: Callable[..., ArrayLike] | None = None,
    max_iterations: int = 300,
    progress: bool = True,
) -> Design:
    """Choose the free values that minimise `objective`, starting from those given.

    It finds a local minimum of objective(solution), subject to constraint(solution) ≤ 0.

    Args:
        model: As for `solve`.
        forces: As for `solve`. The free values start as they are here.
        ts: The save times of the solution that `objective` sees.
        objective: A JAX function of the solution, or of the solution and the forces.
        free: As for `fit`. The default is every schedule in `forces`.
        bounds: `(low, high)` by name, or one pair for all. A value may end on a bound.
        initial: As for `solve`. Its default moves with the first forces.
        method: As for `solve`. If the default's first choice fails on the way, the search
            goes on with the next. For several variables it is `DME("moments")`.
        constraint: A function like `objective`, whose every entry must end up <= 0.
        max_iterations: Of SciPy's L-BFGS-B, or of its SLSQP with a constraint.
        progress: Whether a run that takes over a few seconds shows progress on stderr.

    Returns:
        A `Design`, with the chosen `forces`, their `solution` and the objective's `value`.

    Example:
        The constant `mu` that takes the mean from 0 to 1 by time 2:

        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> design = dme.optimise_schedule(
        ...     model,
        ...     {"mu": 1.0, "beta": 1.0},
        ...     [0.0, 1.0, 2.0],
        ...     lambda solution: (solution.mean[-1] - 1) ** 2,
        ...     free=["mu"],
        ...     initial=dme.Point(0.0),
        ...     progress=False,
        ... )
        >>> round(float(design.forces["mu"]), 2)
        1.16
    """
    model, forces = standard_dynamics(model, forces)
    if free is not None:
        free = [free] if isinstance(free, str) else list(free)
        model = model.for_fitting(free)
    initial = standard_initial(model, initial)
    scenario = _Scenario(model, forces, standard_times(ts), initial, method)
    if free is None and isinstance(forces, Mapping):
        free = [name for name, value in forces.items() if callable(value)]
    unbounded = find_unknowns(scenario, free, None)
    unknowns = find_unknowns(scenario, free, _named_bounds(unbounded, bounds))
    scenario = with_array_values(unknowns, scenario)
    start, units, limits = _box(unknowns, unbounded, scenario)
    position = start / units

    def attempt(method: Method) -> Trial:
        """Optimise by one method, from wherever the method before it stopped."""
        nonlocal position
        own = scenario._replace(method=method)
        outputs = _Outputs(unknowns, own, objective, constraint, units, position)
        if not outputs.unscaled(*position).is_finite:
            return Trial(None, method, outputs.failure)
        with progress_bar("Designing", None, progress, delay=3) as bar:
            position, message = _minimise(
                outputs, position, limits, max_iterations, bar
            )
        value, *constraints = outputs.unscaled(*position).values.tolist()
        best = unknowns.place(own, position * units)
        converged = message == _CONVERGED
        verdict = value, max([0.0, *constraints]), converged, message
        design = Design(best.forces, best.model, solve(*best), *verdict)
        return Trial(design, method, Status.OK if converged else outputs.failure)

    trials = run_trials(for_design(scenario[:4], method), attempt, model)
    designs = [trial.answer for trial in trials if trial.answer is not None]
    if not designs:
        solve(*unknowns.place(scenario, start))  # It raises with the reason, if any.
        raise ValueError(
            "The objective or the constraint is not finite at the start. Correct it, or "
            "start from other forces."
        )
    return designs[-1]


class _Unscaled(NamedTuple):
    """The outputs at one position, as the user's functions give them."""

    values: np.ndarray
    slopes: np.ndarray  # in the position, with a row for each output
    is_finite: bool  # whether the solve succeeded, and every value is a number


class _Outputs:
    """The outputs by one method, as a function of the position.

    Attributes:
        failure: The status of the latest solve that failed, if any has.
        unscaled: The outputs as the user's functions give them. It takes the entries of a
            position as separate arguments, so that it can remember its last result.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        scenario: _Scenario,
        objective: Callable,
        constraint: Callable | None,
        units: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.failure = 0
        # They are traced afresh, since the user's functions may read a global that changed.
        linearise = functools.partial(_linearised, unknowns, objective, constraint)
        compiled = compile_afresh(linearise, (as_argument(start * units), scenario))

        @functools.lru_cache(1)  # SciPy asks several times at each position.
        def unscaled(*position: float) -> _Unscaled:
            result = compiled((as_argument(units * position), scenario))
            slopes, (values, status) = jax.tree.map(np.float64, result)
            self.failure = int(status) or self.failure
            is_finite = not status and bool(np.isfinite(values).all())
            return _Unscaled(values, slopes * units, is_finite)

        self.unscaled = unscaled
        # SciPy's tolerances are absolute. So the objective is scaled to a slope of one at
        # the start, and the entries of the constraint together so that the steepest is.
        values, slopes, _ = unscaled(*start)
        sizes = np.linalg.norm(slopes, axis=1)
        self._ceiling = np.abs(values) + _FAILURE_DISTANCE * sizes + 1
        sizes[1:] = sizes[1:].max(initial=0)
        self._sizes = np.where(sizes > 0, sizes, 1)

    def values(self, position: np.ndarray) -> np.ndarray:
        """The scaled outputs. A failure gives high ones, so that SciPy steps back."""
        values, _, is_finite = self.unscaled(*position)
        return (values if is_finite else self._ceiling) / self._sizes

    def slopes(self, position: np.ndarray) -> np.ndarray:
        """The Jacobian of `values`, with a row for each output."""
        return np.nan_to_num(self.unscaled(*position).slopes) / self._sizes[:, None]


def _minimise(
    outputs: _Outputs, position: np.ndarray, limits: np.ndarray, left: int, bar: Any
) -> tuple[np.ndarray, str]:
    """The position that SciPy reaches with `left` iterations, and why it stopped there.

    `limits` has a row (low, high) for each entry, and `bar` is the progress bar.
    """
    from scipy import optimize

    has_constraint = len(outputs.values(position)) > 1
    inequality = {
        "type": "ineq",
        "fun": lambda position: -outputs.values(position)[1:],
        "jac": lambda position: -outputs.slopes(position)[1:],
    }
    for _ in range(_ATTEMPTS):
        found = optimize.minimize(
            lambda position: outputs.values(position)[0],
            position,
            jac=lambda position: outputs.slopes(position)[0],
            method="SLSQP" if has_constraint else "L-BFGS-B",
            bounds=limits,
            constraints=[inequality] if has_constraint else [],
            callback=lambda _: bar.update() and None,
            options={"maxiter": left, "ftol": 1e-7 if has_constraint else 1e-10},
        )
        position = found.x
        left -= found.get("nit", 0)
        # SciPy also reports success at a wall of failed solves, and may stall at an optimum.
        is_optimal = found.success and not outputs.failure
        is_optimal |= _free_slope(outputs, position, limits) < _LEAST_SLOPE
        if is_optimal and _is_met(outputs, position):
            return position, _CONVERGED
        if left <= 0:
            return position, (
                "It ran out of iterations. Raise max_iterations, or go on from these forces."
            )
    if _is_met(outputs, position):
        return position, (
            "The objective still slopes, but no step lowers it. It may have a kink, or the "
            "solve may be too coarse: smooth the objective, or give a method with a lower rtol."
        )
    excess = outputs.unscaled(*position).values[1:].max()
    return position, (
        f"The constraint is still broken by {excess:.3g}, and no nearby change mends it. "
        "Widen the bounds, ease the constraint, or start from other forces."
    )


def _is_met(outputs: _Outputs, position: np.ndarray) -> bool:
    """Whether every entry of the constraint is at most 0, or very nearly."""
    return outputs.values(position)[1:].max(initial=0) <= _VIOLATION


def _free_slope(outputs: _Outputs, position: np.ndarray, limits: np.ndarray) -> float:
    """The part of the objective's slope that no bound or constraint holds back.

    It is the least |∇f + Σ λᵢ ∇cᵢ| over λ ≥ 0, for the constraints cᵢ ≤ 0 that are active.
    So it is zero where the Karush-Kuhn-Tucker conditions hold.
    """
    from scipy import optimize

    slopes, eye = outputs.slopes(position), np.eye(len(position))
    gaps = np.r_[-outputs.values(position)[1:], *np.abs(position - limits.T)]
    active = np.concatenate([slopes[1:], -eye, eye])[gaps < _VIOLATION]
    if not len(active):
        return float(np.linalg.norm(slopes[0]))
    return float(optimize.nnls(active.T, -slopes[0])[1])


def _named_bounds(unknowns: Unknowns, bounds: Any) -> Bounds | None:
    """`bounds` by name, where the user may have given one pair for every free value."""
    if bounds is None or isinstance(bounds, Mapping):
        return bounds
    named = by_label(bounds, "bounds")
    # A pandas Series holds either a pair for each name, or one pair with labelled ends.
    if isinstance(named, dict) and any(map(np.ndim, named.values())):
        return named
    return {item.name: bounds for item in unknowns.items}


def _box(unknowns: Unknowns, unbounded: Unknowns, scenario: _Scenario) -> tuple:
    """The first values, their units, and a row (low, high) for each entry of a position.

    A unit is the width between a value's bounds, or else its array's largest entry.
    `unbounded` has the same unknowns without the user's bounds.
    """
    given = [np.ravel(item.read(scenario)).astype(float) for item in unknowns.items]
    start = np.concatenate(given)
    box = np.array([(allowed.low, allowed.high) for allowed in unknowns.ranges()])
    for label, value, (low, high) in zip(unknowns.labels(), start, box, strict=True):
        if not low <= value <= high:
            raise ValueError(
                f"{label} starts at {value:g}, outside its bounds ({low:g}, {high:g}). "
                "Start inside them."
            )
    largest = np.concatenate([np.full(len(a), np.abs(a).max() or 1.0) for a in given])
    widths = np.ptp(box, axis=1)
    units = np.where(np.isfinite(widths), widths, largest)
    is_rate = [allowed.low == 0 for allowed in unbounded.ranges()]
    box[is_rate, 0] = np.maximum(box[:, 0], _LEAST_RATE * units)[is_rate]
    return np.clip(start, *box.T), units, box / units[:, None]


def _linearised(
    unknowns: Unknowns, objective: Callable, constraint: Callable | None, given: tuple
) -> tuple:
    """The outputs' Jacobian in the values, and then the outputs with the solve's status."""
    values, scenario = given

    def outputs(values: jax.Array) -> tuple:
        placed = unknowns.place(scenario, values)
        solution = solve(*placed, throw=False)
        result = _apply(objective, "The objective", solution, placed.forces)
        if result.size != 1:
            raise ValueError(
                f"The objective must be one number, but it has shape {result.shape}. "
                "Take one time, as in solution.mean[-1], or a sum."
            )
        result = result.ravel()
        if constraint is not None:
            limits = _apply(constraint, "The constraint", solution, placed.forces)
            result = jnp.append(result, limits)
        return result, (result, solution.status)

    # Reverse mode suits one output. A constraint usually has more entries than are free.
    differentiate = jax.jacrev if constraint is None else jax.jacfwd
    return differentiate(outputs, has_aux=True)(values)


def _apply(function: Callable, role: str, solution: Solution, forces: Any) -> jax.Array:
    """`function` of the solution, and of the forces too if it requires two arguments."""
    parameters = inspect.signature(function).parameters.values()
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    required = sum(p.default is p.empty for p in positional)
    with written_for_jax(role):
        result = function(solution, forces) if required > 1 else function(solution)
    return as_float(result)
