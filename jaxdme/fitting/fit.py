"""Maximum likelihood.

`fit` finds the unknowns that `free` names (`parameters`), searches for their optimum by a
method that is accurate there (`search`), and gives them standard errors (`uncertainty`).
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np

from .._core.checks import require_count, require_positive
from .._core.devices import standard_devices
from .._core.labels import by_label, columns_by_label, is_table
from .._core.progress import progress_bar
from .._core.types import ArrayLike
from ..likelihoods.checks import require_density
from ..likelihoods.setup import Data, Setup
from ..methods import Method
from ..methods.forcing import Forces
from ..methods.problem import Initial
from ..policy.likelihoods import standard_setup
from ..processes import Process
from .parameters.naming import find_unknowns
from .parameters.unknowns import Bounds, with_array_values
from .result import Fit, make_fit
from .search.objective import Cost
from .search.roughness import with_chosen_roughness
from .search.search import Search
from .search.whole import optimum_of
from .uncertainty.diagnosis import diagnose

# Optima that differ by less in log-likelihood are taken as the same.
_ANOTHER_OPTIMUM = 0.1
# Further starts are scattered with this standard deviation, in each unknown's own unit.
_SCATTER = 1.5


def fit(
    model: Process,
    forces: Forces,
    data: Data,
    free: Iterable[str] | None = None,
    initial: Initial = None,
    method: Method | None = None,
    *,
    bounds: Bounds | None = None,
    roughness: float | Literal["auto"] = 0.0,
    optimiser: Any = None,
    batch_size: int | None = None,
    starts: int | Sequence[Mapping[str, ArrayLike]] = 1,
    max_iterations: int = 500,
    progress: bool = True,
    devices: Sequence[Any] | None = None,
) -> Fit:
    """Estimate parameters by maximum likelihood.

        θ̂ = argmax over θ of  log L(θ) − roughness · ∫ slope² dt

    The search starts from the values given, and from values estimated from the data.

    Args:
        model: As for `log_likelihood`.
        forces: As for `log_likelihood`.
        data: As for `log_likelihood`.
        free: What to estimate: parameters (`"r"`), fields of the model or the noise
            (`"gamma"`, `"sd"`), a field of a schedule (`"r.time"`), or the start
            (`"initial"`, `"initial.r"`). Naming a schedule frees its values, and keeps
            its times and period. Naming an array or a module frees all its numbers.
            The default is every entry of `forces`.
        initial: As for `log_likelihood`.
        method: As for `log_likelihood`. It checks itself at the optimum, and the search
            goes on with finer settings or the next default if need be.
        bounds: `(low, high)` by name; either may be None. Rates stay positive anyway.
        roughness: The weight of a penalty on ∫ slope² dt of each free schedule, or on
            its squared jumps if it is piecewise constant. "auto" chooses it by marginal
            likelihood.
        optimiser: An optax optimiser, which runs for `max_iterations` steps. The
            default is L-BFGS, which scales itself and stops when it has converged.
        batch_size: The number of groups in each of that optimiser's steps. The default is
            all, or about 4,000 rows if there are over 20,000 and over ten unknowns.
        starts: How many starting points to try (the given one, then others scattered
            around it by a fixed seed), or a list of further ones as dicts by name.
        max_iterations: For each start.
        progress: Whether a fit that takes over a few seconds shows progress on stderr.
        devices: Those that share the groups of a `TimeSeries`, as for `sweep`.

    Returns:
        A `Fit`, with estimates, standard errors, warnings and forecasts.

    Example:
        >>> data = dme.TimeSeries([0, 50, 100, 150], [0.0, 1.0, 2.0, 6.0])
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> fit = dme.fit(model, {"mu": 0.0, "beta": 1.0}, data, free=["mu"])
        >>> print(f"{fit.estimates['mu']:.2f}")  # the mean of the last three
        3.00
    """
    is_chosen = isinstance(roughness, str)
    if is_chosen and roughness != "auto":
        raise ValueError(
            f'roughness must be a number or "auto", not {roughness!r:.40}.'
        )
    weight = 0.0 if isinstance(roughness, str) else roughness
    require_positive(weight, "roughness", or_zero=True)
    require_count(max_iterations, "max_iterations", 1, 10_000_000)
    if batch_size is not None:
        require_count(batch_size, "batch_size", 1, 10**9)
        if optimiser is None:
            raise ValueError(
                "batch_size needs an `optimiser`, such as optax.adam(0.01)."
            )
    setup = with_named_forces(standard_setup(model, forces, data, initial, method))
    if free is not None:
        free = [free] if isinstance(free, str) else list(free)
        setup = setup._replace(model=setup.model.for_fitting(free))
    unknowns = find_unknowns(setup, free, by_label(bounds, "bounds"))
    # None stays None, so that a fit holds no device and can be copied or pickled.
    chosen = None if devices is None else standard_devices(devices)
    setup = with_array_values(unknowns, setup)
    first = unknowns.encode(setup)
    require_density(setup)
    highest = -np.inf

    def report(value: float) -> None:
        """Show the best value so far. It is called after each evaluation of the cost."""
        nonlocal highest
        highest = max(highest, -value)
        bar.set_postfix_str(f"log-likelihood {highest:.3f}", refresh=False)
        bar.update()

    cost = Cost(unknowns, setup, weight, chosen, report)
    others = _other_starts(cost, first, starts)
    search = Search(cost, max_iterations, optimiser, others, batch_size)
    with progress_bar("Fitting", None, progress, delay=3) as bar:
        if is_chosen:
            found, added = with_chosen_roughness(search, first, method)
        else:
            found, added = optimum_of(search, first, method), 0.0
    (cost, best, ends), failed, cautions = found
    # Starts that converged to different optima are a sign that a better one may exist.
    lowest = min(end.value for end in ends)
    losses = [end.value - lowest for end in ends if end.converged]
    covariance, warnings = diagnose(cost, best, max_iterations, failed)
    warnings += cautions
    if worse := [loss for loss in losses if loss > _ANOTHER_OPTIMUM]:
        warnings.append(
            f"{len(worse)} of {len(ends)} starts ended at another optimum, lower by "
            f"{min(worse):.3g} or more in log-likelihood."
        )
    return make_fit(cost, best, covariance, warnings, added)


def with_named_forces(setup: Setup) -> Setup:
    """`setup` with any array of forces as a dict, so that `free` can name its entries."""
    for part in ("forces", "initial"):
        if eqx.is_array(given := getattr(setup, part)):
            setup = setup._replace(**{part: setup.model.parameters(given)})
    return setup


def _other_starts(cost: Cost, first: np.ndarray, starts: Any) -> list[np.ndarray]:
    """The unconstrained vectors for `starts`, which is a table, dicts or a count."""
    if is_table(starts):
        columns = columns_by_label(starts, "starts")
        starts = [{k: a[i] for k, a in columns.items()} for i in range(len(starts))]
    if isinstance(starts, Sequence):
        named = [by_label(start, "a start") for start in starts]
        if not all(isinstance(start, dict) for start in named):
            raise TypeError(
                f"Each of starts must be a dict by the names in free, not {starts!r:.80}."
            )
        unknowns = cost.unknowns
        return [unknowns.encode(unknowns.given(cost.setup, start)) for start in named]
    require_count(starts, "starts", 1, 10_000)
    moves = np.random.default_rng(0).normal(size=(starts - 1, len(first)))
    return list(first + _SCATTER * cost.units_at(first) * moves)
