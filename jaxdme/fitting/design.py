"""Choosing a schedule, where a fit would infer one.

It minimises objective(solution) over the free values, within their bounds and subject to
constraint(solution) ≤ 0. SciPy's L-BFGS-B or SLSQP takes the steps, with derivatives
through `solve`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_float
from .._core.labels import by_label
from .._core.precision import float_type
from .._core.program import compile_afresh
from .._core.progress import progress_bar
from .._core.status import Status
from .._core.types import ArrayLike
from .._core.user_functions import written_for_jax
from ..methods import Method, Solution
from ..methods.forcing import Forces, standard_forces, standard_model
from ..methods.problem import Initial, standard_initial, standard_times
from ..policy.solves import for_design
from ..policy.trials import Trial, run_trials
from ..processes import Process
from ..solving.solve import solve
from .parameters.naming import find_unknowns
from .parameters.unknowns import Bounds, Unknowns, follow, with_array_values

# SciPy's `ftol`, for outputs that are scaled to a slope of about one.
_TOLERANCES = {"L-BFGS-B": 1e-10, "SLSQP": 1e-7}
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


class _Scenario(NamedTuple):
    model: Process
    forces: Any
    ts: Any
    initial: Any
    method: Method | None


class _Goal(NamedTuple):
    objective: Callable
    constraint: Callable | None
    units: np.ndarray
    box: np.ndarray  # the bounds of each value
    max_iterations: int
    progress: bool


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
    model = standard_model(model)
    if free is not None:
        free = [free] if isinstance(free, str) else list(free)
        model = model.for_fitting(free)
    scenario = _Scenario(
        model,
        standard_forces(model, forces),
        standard_times(ts),
        standard_initial(model, initial),
        method,
    )
    if free is None and isinstance(scenario.forces, Mapping):
        free = [name for name, value in scenario.forces.items() if callable(value)]
    unknowns = find_unknowns(scenario, free, _named_bounds(scenario, free, bounds))
    scenario = with_array_values(unknowns, scenario)
    start, units, box = _box(unknowns, scenario)
    goal = _Goal(objective, constraint, units, box, max_iterations, progress)
    values = start

    def attempt(method: Method) -> Trial:
        nonlocal values
        own = scenario._replace(method=method)
        design, values, status = _optimised(unknowns, own, values, goal)
        return Trial(design, method, status)

    trials = run_trials(for_design(scenario[:4], method), attempt, model)
    designs = [trial.answer for trial in trials if trial.answer is not None]
    if not designs:
        solve(*unknowns.place(scenario, start))  # It raises with the reason, if any.
        raise ValueError(
            "The objective or the constraint is not finite at the start. Correct it, or "
            "start from other forces."
        )
    return designs[-1]


def _optimised(
    unknowns: Unknowns, scenario: _Scenario, start: np.ndarray, goal: _Goal
) -> tuple[Design | None, np.ndarray, int]:
    """The design by one method, its values, and any failure of a solve that blocked it."""
    from scipy import optimize

    objective, constraint, units, box, max_iterations, progress = goal
    failures = []
    # The objective and the constraint may read a global that has changed.
    example = (start.astype(float_type()), scenario, objective, constraint)
    linearised = compile_afresh(lambda given: _linearised(unknowns, *given), example)

    @functools.lru_cache(1)  # SciPy asks several times at each position.
    def evaluated(*position: float) -> tuple:
        """The objective and then the constraints, their slopes, and whether all is well."""
        values = (np.array(position) * units).astype(float_type())
        result = linearised((values, scenario, objective, constraint))
        jacobian, (outputs, status) = jax.tree.map(
            lambda a: np.asarray(a, float), result
        )
        if status:
            failures.append(int(status))
        return outputs, jacobian * units, not status and np.isfinite(outputs).all()

    outputs, jacobian, ok = evaluated(*start / units)
    if not ok:
        return None, start, failures[-1] if failures else Status.OK
    # SciPy's tolerances are absolute, so give each output a slope of about one.
    slopes = np.linalg.norm(jacobian, axis=1)
    sizes = np.append(slopes[0], np.full(len(slopes) - 1, slopes[1:].max(initial=0)))
    sizes = np.where(sizes > 0, sizes, 1)
    ceiling = np.abs(outputs) + _FAILURE_DISTANCE * slopes + 1

    def scaled(position: np.ndarray) -> np.ndarray:
        outputs, _, ok = evaluated(*position)
        return np.where(ok, outputs, ceiling) / sizes

    def scaled_slopes(position: np.ndarray) -> np.ndarray:
        _, jacobian, _ = evaluated(*position)
        return np.nan_to_num(jacobian) / sizes[:, None]

    inequality = {
        "type": "ineq",
        "fun": lambda position: -scaled(position)[1:],
        "jac": lambda position: -scaled_slopes(position)[1:],
    }
    algorithm = "L-BFGS-B" if constraint is None else "SLSQP"
    limits = box / units[:, None]
    position = start / units
    left = max_iterations
    is_met = is_optimal = False
    with progress_bar("Designing", None, progress, delay=3) as bar:
        for _ in range(_ATTEMPTS):
            found = optimize.minimize(
                lambda position: (scaled(position)[0], scaled_slopes(position)[0]),
                position,
                jac=True,
                method=algorithm,
                bounds=limits,
                constraints=[] if constraint is None else [inequality],
                callback=lambda _: bar.update() and None,
                options={"maxiter": left, "ftol": _TOLERANCES[algorithm]},
            )
            position = found.x
            left -= found.get("nit", 0)
            is_met = scaled(position)[1:].max(initial=0) <= _VIOLATION
            there = position, limits, scaled(position), scaled_slopes(position)
            # SciPy also reports success at a wall of failed solves.
            is_optimal = found.success and not failures
            is_optimal |= _free_slope(*there) < _LEAST_SLOPE
            if (is_met and is_optimal) or left <= 0:
                break
    outputs, _, _ = evaluated(*position)
    best = unknowns.place(scenario, position * units)
    violation = float(outputs[1:].max(initial=0))
    design = Design(
        forces=best.forces,
        model=best.model,
        solution=solve(*best),
        value=float(outputs[0]),
        violation=violation,
        converged=bool(is_met and is_optimal),
        message=_verdict(is_met, is_optimal, left > 0, violation),
    )
    is_blocked = failures and not design.converged
    return design, position * units, failures[-1] if is_blocked else Status.OK


def _free_slope(
    position: np.ndarray, limits: np.ndarray, outputs: np.ndarray, slopes: np.ndarray
) -> float:
    """The part of the objective's slope that no bound or constraint holds back.

    It is zero where the Karush-Kuhn-Tucker conditions hold.
    """
    from scipy import optimize

    eye = np.eye(len(position))
    normals = np.concatenate([slopes[1:], -eye, eye])
    gaps = np.concatenate(
        [-outputs[1:], position - limits[:, 0], limits[:, 1] - position]
    )
    holding = normals[gaps < _VIOLATION]
    if not len(holding):
        return float(np.linalg.norm(slopes[0]))
    return float(optimize.nnls(holding.T, -slopes[0])[1])


def _verdict(
    is_met: bool, is_optimal: bool, has_iterations: bool, excess: float
) -> str:
    if is_met and is_optimal:
        return "It converged: no allowed change lowers the objective."
    if not has_iterations:
        return "It ran out of iterations. Raise max_iterations, or go on from these forces."
    if not is_met:
        return (
            f"The constraint is still broken by {excess:.3g}, and no nearby change mends "
            "it. Widen the bounds, ease the constraint, or start from other forces."
        )
    return (
        "The objective still slopes, but no step lowers it. It may have a kink, or the "
        "solve may be too coarse: smooth the objective, or give a method with a lower rtol."
    )


def _named_bounds(scenario: _Scenario, free: Any, bounds: Any) -> Bounds | None:
    if bounds is None or isinstance(bounds, Mapping):
        return bounds
    named = by_label(bounds, "bounds")
    # One pair may have labels too, such as `low` and `high`.
    if isinstance(named, dict) and any(map(np.ndim, named.values())):
        return named
    return {item.name: bounds for item in find_unknowns(scenario, free, None).items}


def _box(unknowns: Unknowns, scenario: _Scenario) -> tuple[np.ndarray, ...]:
    """The start, each value's unit, and its bounds."""
    given = [np.ravel(follow(scenario, item.path)) for item in unknowns.items]
    start = np.concatenate(given).astype(float)
    box = np.array([(allowed.low, allowed.high) for allowed in unknowns.ranges()])
    for label, value, (low, high) in zip(unknowns.labels(), start, box, strict=True):
        if not low <= value <= high:
            raise ValueError(
                f"{label} starts at {value:g}, outside its bounds ({low:g}, {high:g}). "
                "Start inside them."
            )
    sizes = [item.size for item in unknowns.items]
    largest = [np.abs(start[part]).max() or 1.0 for part in unknowns.slices()]
    widths = np.ptp(box, axis=1)
    units = np.where(np.isfinite(widths), widths, np.repeat(largest, sizes))
    # A rate is known by its range without the user's bounds.
    unbounded = [find_unknowns(scenario, [a.label], None) for a in unknowns.items]
    is_rate = np.repeat([a.items[0].range.low == 0 for a in unbounded], sizes)
    box[is_rate, 0] = np.maximum(box[:, 0], _LEAST_RATE * units)[is_rate]
    return np.clip(start, *box.T), units, box


def _linearised(
    unknowns: Unknowns,
    values: jax.Array,
    scenario: _Scenario,
    objective: Callable,
    constraint: Callable | None,
) -> tuple:
    """The Jacobian of the outputs, with the outputs and the solve's status."""
    functions = {"The objective": objective}
    if constraint is not None:
        functions["The constraint"] = constraint

    def outputs(values: jax.Array) -> tuple:
        placed = unknowns.place(scenario, values)
        solution = solve(*placed, throw=False)
        results = [
            _apply(function, role, solution, placed.forces)
            for role, function in functions.items()
        ]
        if results[0].size != 1:
            raise ValueError(
                f"The objective must be one number, but it has shape {results[0].shape}. "
                "Take one time, as in solution.mean[-1], or a sum."
            )
        stacked = jnp.concatenate([result.ravel() for result in results])
        return stacked, (stacked, solution.status)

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
