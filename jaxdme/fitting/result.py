"""What a fit found."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.text import format_table, printable
from .._core.trees import replaced
from .._core.types import ArrayLike
from ..data import Noise
from ..data.noise import standard_noise
from ..data.variables import Noises
from ..likelihoods.evaluate import evaluate
from ..likelihoods.setup import Data, Setup
from ..methods import Method, Solution
from ..methods.forcing import require_model
from ..methods.problem import OwnStationaryLaw
from ..models import Model
from ..policy.fits import for_checking
from ..policy.likelihoods import with_method
from ..processes import Process
from ..schedules import ByGroup
from ..schedules.grouped import as_given, for_any_group
from . import storage
from .analysis import effects, forecast, residuals, risk, states
from .analysis.futures import Future
from .analysis.residuals import ResidualCheck
from .failures import require_success
from .search.curvature import Minimum
from .search.estimate import Estimate
from .search.objective import Cost
from .uncertainty import bootstrap, intervals
from .uncertainty.bootstrap import Bootstrap


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        log_likelihood: At the estimates, without any penalty.
        degrees_of_freedom: The number of unknowns, less what a penalty takes away.
        converged: Whether the optimiser reached a maximum.
        warnings: Reasons for caution, each of which names the unknowns concerned.

    Example:
        >>> data = dme.TimeSeries([0, 50, 100, 150], [0.0, 1.0, 2.0, 6.0])
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> fit = dme.fit(model, {"mu": 0.0, "beta": 1.0}, data, free=["mu"])
        >>> print(f"{fit.standard_errors['mu']:.3f}")  # √(0.5 / 3)
        0.408
    """

    log_likelihood: float
    degrees_of_freedom: float
    converged: bool
    warnings: list[str]
    _estimate: Estimate

    @property
    def model(self) -> Process:
        """The model, with its fitted fields."""
        return as_given(self._setup.model)

    @property
    def forces(self) -> Any:
        """The forces, with their fitted values and schedules."""
        return as_given(self._setup.forces)

    @property
    def initial(self) -> Any:
        """The start, with any fitted values, as it can be passed to `solve`."""
        model, _, data, initial, _ = self._setup
        model = cast(Model, for_any_group(model))

        def as_law(start: Any) -> Any:
            """A stationary start is held as natural parameters, which users never see."""
            if not isinstance(start, OwnStationaryLaw):
                return start
            return model.at(data.t[0]).stationary_family().law(start.eta)

        initial = as_given(initial)
        if isinstance(initial, ByGroup):
            return replaced(initial, entries=tuple(map(as_law, initial.entries)))
        return as_law(initial)

    @property
    def method(self) -> Method:
        """The method that gave the likelihood, with any settings that were chosen for you."""
        return self._setup.method

    @property
    def data(self) -> Data:
        """The data, with the fitted fields of their noise."""
        return self._setup.data

    @property
    def estimates(self) -> dict[str, Any]:
        """By the names in `free`. A schedule's entry is an array of its free values."""
        return self._estimate.cost.unknowns.by_name(self._estimate.values())

    @property
    def standard_errors(self) -> dict[str, Any]:
        """From the observed information. Infinite where `warnings` gives a reason."""
        return self._estimate.cost.unknowns.by_name(self._estimate.standard_errors())

    @property
    def log_likelihood_error(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`. It is 0 unless particles gave it."""
        return self._estimate.point.value_error

    @property
    def monte_carlo_error(self) -> float:
        """The largest Monte Carlo error of the estimates, in their standard errors."""
        return self._estimate.point.jitter

    @property
    def roughness(self) -> float:
        """The weight of the penalty, as it was given or as `"auto"` chose it."""
        return float(self._estimate.cost.roughness)

    @property
    def aic(self) -> float:
        """2 · degrees_of_freedom − 2 · log_likelihood."""
        return 2 * self.degrees_of_freedom - 2 * self.log_likelihood

    def summary(self, check: bool | Method = False) -> str:
        """A table of the estimates, with the warnings.

        With `check`, it also gives the log-likelihood at the estimates by `FokkerPlanck`,
        or by the method given.
        """
        state = "converged" if self.converged else "NOT CONVERGED"
        rows = zip(*self.to_dict().values(), strict=True)
        lines = [
            f"{type(self.model).__name__} fitted to {self.data!r}: {state}",
            format_table(["name", "estimate", "std. error"], rows),
            f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.3f}",
        ]
        if self.log_likelihood_error:
            lines.append(
                f"Monte Carlo error: {self.log_likelihood_error:.2g} in the log-likelihood, "
                f"and {self.monte_carlo_error:.2g} standard errors in the estimates"
            )
        if check is not False:
            method = for_checking() if check is True else check
            setup = with_method(self._setup, method)
            exact = float(require_success(setup, evaluate(setup)))
            name = type(method).__name__
            difference = self.log_likelihood - exact
            lines.append(f"by {name} {exact:.4f}   difference {difference:+.4f}")
        lines += [f"Warning: {printable(text)}" for text in self.warnings]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """The columns of that table: `name`, `estimate` and `standard_error`."""
        return {
            "name": self._estimate.cost.unknowns.labels(),
            "estimate": self._estimate.values(),
            "standard_error": self._estimate.standard_errors(),
        }

    def __repr__(self) -> str:
        return self.summary()

    def confidence_interval(
        self,
        name: str,
        level: float = 0.95,
        *,
        kind: Literal["profile", "wald"] | None = None,
    ) -> tuple[Any, Any]:
        """`(low, high)`: by profile likelihood for a number, and by Wald for an array.

        An end that the data do not limit is the end of the parameter's range.

        Args:
            name: A key of `estimates`.
            level: The chance that such an interval covers the true value.
            kind: "profile" fits the other unknowns again at each value, and so follows a
                skewed likelihood. "wald" needs only the standard error, so it is instant.
        """
        return intervals.confidence_interval(self._estimate, name, level, kind)

    def schedule_band(
        self,
        name: str,
        ts: ArrayLike,
        level: float = 0.95,
        *,
        group: Any = None,
        simultaneous: bool = False,
    ) -> intervals.Band:
        """A fitted parameter at the times `ts`, with a band by the delta method.

        If it differs by group, name a level, as in `"r[north]"`, or give one `group`. The band
        holds the true value at each time with the chance `level`; or if it is `simultaneous`,
        at all of `ts` at once.

        Returns:
            The arrays `ts`, `value`, `low` and `high`.
        """
        return intervals.schedule_band(
            self._estimate, name, ts, level, group, simultaneous
        )

    def bootstrap(
        self, key: PRNGKeyArray, replicates: int = 200, *, progress: bool = True
    ) -> Bootstrap:
        """Simulate data like these from the fitted model, and fit each set again.

        Returns:
            A `Bootstrap`, with the `estimates` from each of the `replicates`, and the
            standard errors and intervals that their spread gives.
        """
        return bootstrap.run(self._estimate, key, replicates, progress)

    def predict(
        self,
        ts: ArrayLike,
        group: Any = None,
        *,
        uncertainty: bool = True,
        future: Future = None,
        forces: Any = None,
    ) -> Solution:
        """The law of the state at each of `ts`, given the observations up to that time.

            u(x, t) = ∫ u(x, t | θ) p(θ | the data) dθ

        Within a series that is the filtered state, and after it a forecast; `quantile`
        gives bands. For `Snapshots`, `Moments`, or several series with no `group`, it is
        the law of a new population, which draws its own random effects.

        Args:
            ts: The times, on the data's clock.
            group: The label of a series.
            uncertainty: Whether to average over the values θ of the unknowns that the data
                allow, which takes some dozens of solves. False takes the estimates as known.
            future: What a `Response`'s covariate does after its record ends: "last" holds its
                last value, and "resample" draws its values anew. If that matters, and neither
                this nor `forces` says, it is an error.
            forces: Those that differ after the last observation, as for `first_passage`.
        """
        return forecast.forecast(self._estimate, ts, group, uncertainty, future, forces)

    def effects(self, name: str) -> effects.Effects:
        """The `mean` and the `sd` of each group's own value of a `Random`, given its data."""
        return effects.effects_of(self._setup, name)

    def first_passage(
        self,
        ts: ArrayLike,
        below: ArrayLike | None = None,
        above: ArrayLike | None = None,
        method: Method | None = None,
        *,
        group: Any = None,
        forces: Any = None,
        variable: int | None = None,
        future: Future = None,
    ) -> risk.Risk:
        """`first_passage` from the law at the last observation, by each of the times `ts`.

        The result also has `interval(level)`, from the uncertainty of the estimates.
        With several series, name one as `group`; and with several variables, one as `variable`.

        To ask "what if", give as `forces` a dict of those that differ after the last
        observation, or a function that makes that dict from the fitted ones. The
        interval takes a dict's values as known, and follows a function. `future` is as for
        `predict`.
        """
        levels = below, above, variable
        return risk.after_the_data(
            self._estimate, ts, levels, group, method, forces, future
        )

    def filtered(self, group: Any = None) -> Solution:
        """`predict` at the times of one series, with the estimates taken as known."""
        return self.predict(states.times_of(self.data, group), group, uncertainty=False)

    def smoothed(self, group: Any = None) -> states.Smoothed | states.SmoothedStates:
        """The mean and variance of the state at the times of a series, given all of it.

        For several variables it also has their `means` and `covariances`.
        """
        return forecast.smoothed(self._setup, group)

    def residuals(self) -> np.ndarray:
        """Each observation less its prediction from earlier ones, in standard deviations.

        They are in the order of the data, with NaN where there is none. Random effects are
        taken at each group's mean.
        """
        return residuals.standardised(effects.at_mean_draws(self._setup))

    def check_residuals(self) -> ResidualCheck:
        """Whether the residuals have mean 0 and variance 1, and no autocorrelation."""
        return residuals.check(self.data, self.residuals())

    def save(self, path: str | Path) -> None:
        """Write the fit and its data as JSON, for `load`. A file there is replaced."""
        report = self.log_likelihood, self.degrees_of_freedom, self.converged
        storage.store(path, *report, self.warnings, self._estimate)

    @property
    def _setup(self) -> Setup:
        return self._estimate.cost.setup


def new_population_like(
    fit: Fit, ts: ArrayLike, group: Any, *, uncertainty: bool, future: Future
) -> Solution:
    """`predict` for a population that has the parameters of `group`, but is never seen."""
    return forecast.forecast(fit._estimate, ts, group, uncertainty, future, is_new=True)


def make_fit(
    cost: Cost, point: Minimum, covariance: np.ndarray, warnings: list[str], added: Any
) -> Fit:
    """The `Fit` at an optimum.

    A penalty with the Hessian P takes trace(covariance · P) from the degrees of freedom.
    If its weight was estimated, that has `added` to the covariance.
    """
    # Particles may have become more since the search, and need no gradient now.
    outcome = (
        evaluate(cost.setup_at(point.raw))
        if cost.is_noisy
        else cost.attempt(point.raw).outcome
    )
    value = float(outcome.value)
    point.value_error = float(outcome.variance or 0) ** 0.5
    freedom = float(len(point.raw))
    if cost.roughness and point.hessian is not None:
        finite = np.where(np.isfinite(covariance), covariance, 0)
        freedom -= cost.roughness * float(
            np.sum(finite * cost.roughness_slopes(point.raw)[1])
        )
        known = np.isfinite(np.diag(covariance))
        covariance = covariance + np.outer(known, known) * added
    # Only this host's devices are kept, so that later questions wait for no other host.
    own = tuple(d for d in cost.devices or () if d in jax.local_devices())
    best = Cost(cost.unknowns, cost.setup_at(point.raw), cost.roughness, own or None)
    return Fit(
        value, freedom, point.converged, warnings, Estimate(best, point, covariance)
    )


def load(
    path: str | Path,
    model: Process | None = None,
    *,
    forces: Any = None,
    initial: Any = None,
    noise: Noise | Sequence[Noise] | None = None,
    method: Method | None = None,
) -> Fit:
    """Read what `Fit.save` wrote. Nothing in the file is run.

    A file holds no code, so pass again whatever had code of your own in it. The saved
    numbers replace those that you pass.

    Args:
        path: The file.
        model: As given to `fit`, if it is your own.
        forces: As given to `fit`, if they hold a `Function` or a schedule of your own.
        initial: Likewise.
        noise: That of the data, if it is your own.
        method: As given to `fit`, if it is your own.

    Returns:
        The `Fit`, with its data.

    Example:
        >>> data = dme.TimeSeries([0, 50, 100, 150], [0.0, 1.0, 2.0, 6.0])
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> dme.fit(model, {"mu": 0.0, "beta": 1.0}, data, free=["mu"]).save("fit.json")
        >>> print(f"{dme.load('fit.json').estimates['mu']:.2f}")
        3.00
    """
    if model is not None:
        require_model(model)
    if isinstance(noise, list | tuple):
        noise = Noises(tuple(cast(Noise, standard_noise(a)) for a in noise))
    elif not isinstance(noise, Noises):
        noise = standard_noise(noise)
    given = {"model": model, "forces": forces, "initial": initial, "method": method}
    return Fit(*storage.restore(path, given | {"data": {"noise": noise}}))
