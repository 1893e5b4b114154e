"""Several methods on one problem, side by side."""

import dataclasses
import time
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from .._core.progress import progress_bar
from .._core.status import Status, explained
from .._core.text import format_table, printable
from .._core.types import ArrayLike
from ..methods.base import Method
from ..methods.dme import DME
from ..methods.dme.corrected import CorrectedSolution
from ..methods.ensemble import Ensemble
from ..methods.forcing import Forces
from ..methods.grid import FokkerPlanck
from ..methods.matrices import TransitionMatrices
from ..methods.problem import Initial, standard_inputs
from ..methods.solution import Solution, attempt_on
from ..models import Diffusion, GeneralProcess, Model
from ..processes import Process, has_one_variable
from .reporting import reported
from .solve import solve

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` found. Print it.

    Attributes:
        solutions: Each method's solution, by name.
        seconds: The time each took once compiled.
        reference: The name of the one that the others are measured against.
    """

    solutions: dict[str, Solution]
    seconds: dict[str, float]
    reference: str

    def to_dataframe(self) -> "pandas.DataFrame":
        import pandas  # It is slow to import.

        return pandas.DataFrame(self.to_dict())

    def __repr__(self) -> str:
        columns = self.to_dict()
        rows = [
            [name, *("-" if np.isnan(a) else float(f"{a:.2g}") for a in numbers)]
            for name, *numbers in zip(*columns.values(), strict=True)
        ]
        named = self.solutions.items()
        failed = {k: s for k, s in named if not s.ok}
        failures = [
            f"{k} failed: {_why(s, failed.values())}" for k, s in failed.items()
        ]
        failures += [f"{k}: {s.caveat()}" for k, s in named if s.caveat()]
        note = (
            f"Differences are the largest from {self.reference}, over the size of its mean "
            "or variance. own_estimate is the method's estimate of that for the mean."
        )
        table = format_table(list(columns), rows)
        return "\n".join([table, *map(printable, [note, *failures])])

    def to_dict(self) -> dict[str, list]:
        """The columns of `to_dataframe`, by name."""
        reference = self.solutions[self.reference]
        mean, variance = np.asarray([reference.mean, reference.variance])
        # A mean that passes through zero is judged against the spread instead.
        changes_sign = mean.min() * mean.max() <= 0
        size = np.maximum(np.abs(mean), np.sqrt(variance) * changes_sign)
        size = np.where(size > 0, size, np.inf)

        def largest(change: Any, scale: Any) -> float:
            return np.nan if change is None else float(np.max(np.abs(change) / scale))

        spread = np.where(variance > 0, variance, np.inf)
        entries = []  # A corrected solution is two rows: before, and after.
        for name, s in self.solutions.items():
            if isinstance(s, CorrectedSolution):
                entries.append((f"{name}, plain", s.plain, s.mean_error, np.nan))
            entries.append((name, s, s.uncertainty(), self.seconds[name]))
        names, solutions, estimates, seconds = zip(*entries, strict=True)
        return {
            "method": list(names),
            "mean_difference": [largest(s.mean - mean, size) for s in solutions],
            "variance_difference": [
                largest(s.variance - variance, spread) for s in solutions
            ],
            "own_estimate": [largest(estimate, size) for estimate in estimates],
            "milliseconds": [1e3 * duration for duration in seconds],
        }


def compare(
    model: Process,
    forces: Forces,
    ts: ArrayLike,
    initial: Initial = None,
    methods: Iterable[Method] | Mapping[str, Method] | None = None,
    *,
    progress: bool = False,
) -> Comparison:
    """Solve by several methods, and tabulate how they disagree and how long they take.

    A difference is the largest over time of |value − reference| / |reference|. The
    reference is the last `FokkerPlanck` or `TransitionMatrices` that succeeds, or else the
    last method that does.

    Args:
        model: As for `solve`.
        forces: As for `solve`.
        ts: As for `solve`.
        initial: As for `solve`.
        methods: A list, or a dict by name. The default is DME with and without a
            correction of order 8 (by the moments closure where the paper's is
            undefined), the grid and 10,000 paths.
        progress: Whether to show a progress bar on stderr.

    Returns:
        A `Comparison`. Print it.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> problem = model, {"mu": 1.0, "beta": 1.0}, [0.0, 1.0, 2.0], dme.Point(0.0)
        >>> found = dme.compare(*problem, methods=[dme.DME(), dme.FokkerPlanck()])
        >>> print(found.reference, found.to_dict()["mean_difference"][0] < 1e-3)
        FokkerPlanck True
    """
    if methods is None:
        methods = _defaults(model, forces, ts, initial)
    named = _named(methods)
    solutions = {}
    seconds = {}
    with progress_bar("Comparing", len(named), progress) as bar:
        for name, method in named.items():
            for _ in range(2):  # The first call compiles.
                start = time.perf_counter()
                solution = solve(model, forces, ts, initial, method, throw=False)
                solutions[name] = jax.block_until_ready(solution)
                seconds[name] = time.perf_counter() - start
            bar.update()
    good = [name for name, solution in solutions.items() if solution.ok]
    if not good:
        first, *others = solutions.values()
        inputs = standard_inputs(model, forces, ts, initial)
        reported(first, inputs, False, [solution.method for solution in others])
    grids = [
        name
        for name in good
        if isinstance(named[name], FokkerPlanck | TransitionMatrices)
    ]
    return Comparison(solutions, seconds, (grids or good)[-1])


def _why(solution: Solution, failed: Iterable[Solution]) -> str:
    """The message for one failure, whose remedy names none of the methods that `failed`."""
    attempt = attempt_on(solution.model, [a.method for a in (*failed, solution)])
    return explained(Status(int(solution.status)), "", attempt)


def _defaults(
    model: Process, forces: Forces, ts: ArrayLike, initial: Initial
) -> list[Method]:
    """The methods that can solve this problem. A trial solve shows which closure exists."""
    paths = Ensemble(jax.random.key(0))
    if has_one_variable(model) and not isinstance(model, Model | GeneralProcess):
        return [FokkerPlanck(), paths]
    status = solve(model, forces, ts, initial, DME(), throw=False).status
    closure = "moments" if status == Status.CLOSURE_UNDEFINED else "observables"
    if status == Status.END_ABSORBS:
        return [FokkerPlanck(), paths]
    if not has_one_variable(model) or not isinstance(model, Diffusion | GeneralProcess):
        return [DME(closure), paths]
    return [DME(closure, 8), FokkerPlanck(), paths]


def _named(methods: Iterable[Method] | Mapping[str, Method]) -> dict[str, Any]:
    """The methods by name. In a list, each is named for its class, and a repeat is numbered."""
    named = {}
    for entry in methods:
        if isinstance(methods, Mapping):
            named[str(entry)] = cast(Mapping, methods)[entry]
        else:
            name = type(entry).__name__
            named[f"{name} {len(named) + 1}" if name in named else name] = entry
    if not named:
        raise ValueError("methods is empty. List at least one, such as DME().")
    return named
