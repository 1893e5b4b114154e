"""What every method gives back."""

import abc
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import cache
from .._core.arrays import as_argument, is_traced
from .._core.faults import GRID, Attempt
from .._core.program import compile_afresh
from .._core.status import Code, Status, explained
from .._core.types import ArrayLike, Flag, Scalar, Series, Values
from ..laws import Law, Point, expectation
from ..laws.base import as_probability
from ..models import Model
from ..processes import Process, has_one_variable
from ..processes.base import place_of_variable
from .problem import Problem
from .questions import (
    ask,
    at_each_time,
    average,
    covariances,
    marginal_moments,
    mass_at_end,
    of_one_number,
    with_exact_start,
)

if TYPE_CHECKING:
    import pandas

_MOST_COVARIANCES = 200_000_000
_MOST_COLUMNS = 1000
# The errors at the two ends count as equal within this factor.
_NEAR_TIE = 1.1


def attempt_on(model: Process, failed: Iterable[Any]) -> Attempt:
    """What the remedy for a failure must allow for: the `failed` methods, and the model.

    A method that is not known is None.
    """
    names = tuple(method.name_in_remedies for method in failed if method is not None)
    has_grid = has_one_variable(model) or len(model.domain) == 2
    return Attempt(names, () if has_grid else (GRID,))


class WithStatus(eqx.Module):
    """A result that may stand for a failure."""

    status: eqx.AbstractVar[Code]

    @abc.abstractmethod
    def _attempt(self) -> Attempt:
        """What the remedy for a failure must allow for."""

    @property
    def ok(self) -> Flag:
        """Whether it could be computed. If not, its values are NaN."""
        return self.status == 0

    @property
    def message(self) -> str:
        """What went wrong and what to change; for a batch, each distinct failure."""
        codes = [code for code in np.unique(self.status) if code] or [0]
        return "\n".join(explained(Status(int(a)), "", self._attempt()) for a in codes)


class Solution(WithStatus):
    """The law of the state at each save time.

    Attributes:
        ts: The save times, shape (T,).
        mean: Shape (T,). Like the other values, NaN if the solve failed.
        variance: Shape (T,).
        observables: ⟨A⟩, shape (T, d).
        status: A `Status` code; `ok` and `message` interpret it.
        stats: Counts of steps, and the time `reached`.
        model: The model that was solved.
        method: The method that solved it, with any settings that were chosen for you.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> solution = dme.solve(model, forces, [0.0, 1.0, 2.0], dme.Point(0.0))
        >>> print(solution.ok, solution.cdf(1.0).round(2))
        True [1.   0.71 0.58]
    """

    ts: Series
    mean: Series
    variance: Series
    observables: Float[Array, "T d"]
    status: Code
    stats: dict[str, Any]
    model: Process
    method: Any
    _start: Law | None  # a start that the method can only approximate
    _question: Any  # what `solve` was asked, for `dme`
    is_by_dme: ClassVar[bool] = False
    value_names: ClassVar[tuple[str, ...]] = ("mean", "variance", "observables")
    # The fields that have an entry for each time. A subclass lists only its own.
    _by_time: ClassVar[tuple[str, ...]] = ("ts", "mean", "variance", "observables")

    def _attempt(self) -> Attempt:
        return attempt_on(self.model, [self.method])

    @property
    def final(self) -> Law:
        """The law at the last time, to pass as the `initial` of another solve."""
        is_start = self.ts.shape[-1] == 1 and self._start is not None
        return self.law(0) if is_start else ask(self, "final_law")

    @property
    def dme(self) -> Any:
        """DME's solution of the same problem. It is computed each time that it is asked for."""
        if self.is_by_dme:
            return self
        if self._question is None:
            raise TypeError(
                "Only the result of `solve` has `dme`. Call solve(..., method=DME())."
            )
        return _by_dme(self)

    @property
    def means(self) -> Float[Array, "T k"]:
        """The mean of each of k variables, at each time."""
        if has_one_variable(self.model):
            return self.mean[..., None]
        return at_each_time(self, marginal_moments)[..., 0, :]

    @property
    def variances(self) -> Float[Array, "T k"]:
        """The variance of each variable, at each time."""
        if has_one_variable(self.model):
            return self.variance[..., None]
        return at_each_time(self, marginal_moments)[..., 1, :]

    @property
    def covariances(self) -> Float[Array, "T k k"]:
        """The covariance of each pair of variables, at each time."""
        if has_one_variable(self.model):
            return self.variance[..., None, None]
        count = len(self.model.domain)
        if self.mean.size * count**2 > _MOST_COVARIANCES:
            raise ValueError(
                f"The covariances of {count:,} variables at {self.mean.size:,} times are "
                f"over the limit of {_MOST_COVARIANCES:,} numbers. Save less often."
            )
        return at_each_time(self, covariances)

    @property
    def extinction_probability(self) -> Series:
        """The mass at the lower end of the domain, such as n = 0, at each time.

        If that end reflects or is never reached, this is zero and warns. See `first_passage`.
        """
        return _absorbed(self, 0)

    @property
    def fixation_probability(self) -> Series:
        """The mass at the upper end of the domain, such as p = 1, at each time."""
        return _absorbed(self, 1)

    def expect(self, f: Callable[[Any], ArrayLike]) -> Float[Array, "T ..."]:
        """⟨f(x)⟩ at each time, for a smooth f. For a probability, use `cdf`."""

        # A new function makes JAX trace `f` again, in case a value that it reads changed.
        def question(_: Process, law: Law) -> Values:
            return expectation(law, f)

        return compile_afresh(lambda own: at_each_time(own, question), self)(self)

    def average(self, name: str) -> Float[Array, "T ..."]:
        """An average that the model names, such as "genetic_variance" or "load"."""
        return at_each_time(self, average, name)

    def law(self, index: int) -> Law:
        """The law at the save time `ts[index]`."""
        index = range(self.ts.shape[-1])[index]
        if index == 0 and self._start is not None:
            return self._start
        return ask(self, "law_at", jnp.asarray(index))

    def density(
        self, x: ArrayLike, variable: int | None = None
    ) -> Float[Array, "T ..."]:
        """The probability per unit of the state at `x`, at each time.

        With several variables, this and `cdf` and `quantile` describe what `mean` does,
        or else the one whose place is `variable`.
        """
        return self._of_one_number("density", as_argument(x, "x"), variable)

    def cdf(self, x: ArrayLike, variable: int | None = None) -> Float[Array, "T ..."]:
        """The probability of a state at or below `x`, at each time."""
        return self._of_one_number("cdf", as_argument(x, "x"), variable)

    def quantile(
        self, q: ArrayLike, variable: int | None = None
    ) -> Float[Array, "T ..."]:
        """The state at or below which lies the probability `q`, at each time."""
        return self._of_one_number("quantile", as_probability(q), variable)

    def to_dict(self) -> dict[str, Any]:
        """The columns of `to_dataframe`, by name."""
        columns = {"t": self.ts, "mean": self.mean, "variance": self.variance}
        names = enumerate(self.model.force_names[: self.observables.shape[-1]])
        if _has_few_variables(self.model):
            for name, values in ("mean", self.means), ("variance", self.variances):
                each = enumerate(jnp.moveaxis(values, -1, 0))
                columns |= {f"{name}_{i}": column for i, column in each}
        return columns | {f"observable_{k}": self.observables[..., i] for i, k in names}

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each save time; a batch gets a `batch` column."""
        return table_of(self.to_dict(), self.status)

    def _of_one_number(self, name: str, argument: Any, variable: int | None) -> Array:
        """A law's method at each time, for one variable or for what `mean` describes."""
        place = None if variable is None else place_of_variable(self.model, variable)
        return at_each_time(self, of_one_number, name, argument, place)

    def __repr__(self) -> str:
        name = type(self).__name__
        if not eqx.is_array(self.mean) or is_traced((self.mean, self.status)):
            return f"{name}(traced)"
        title = f"{name} of {type(self.model).__name__} at {self.ts.shape[-1]} times"
        if self.status.ndim:
            return f"{title}: {int(self.ok.sum())} ok in a batch of {self.status.size}"
        if not self.ok:
            return f"{title}: failed. {self.message}"
        ends = [np.asarray(a)[[0, -1]] for a in (self.ts, self.mean, self.variance)]
        rows = zip(("t", "mean", "variance"), ends, strict=True)
        lines = [f"  {label:<9}{a:.6g} → {b:.6g}" for label, (a, b) in rows]
        lines += filter(None, [self.caveat()])
        return "\n".join([f"{title}: ok, {int(self.stats['num_steps'])} steps", *lines])

    # What each method's own kind of solution supplies. These take no batch.

    @abc.abstractmethod
    def law_at(self, index: Any) -> Law:
        """The law at one save time. `index` may be traced, and is not checked."""

    def final_law(self) -> Law:
        return self.law_at(len(self.ts) - 1)

    def each(self, question: Callable[[Law], Any]) -> Any:
        """`question(law)` at each save time, stacked."""
        return lax.map(lambda i: question(self.law_at(i)), jnp.arange(len(self.ts)))

    def may_absorb(self) -> Flag:
        """For each end, whether it absorbs at any save time. True if that is not known."""
        return jnp.ones(2, bool)

    def ends_out_of_reach(self) -> Flag:
        """For each end, whether the law may show mass on it that is only near it."""
        return jnp.zeros(2, bool)

    def caveat(self) -> str | None:
        """A reason not to trust a solution that is `ok`."""
        return None

    def excess_error(self) -> Scalar | None:
        """The method's own estimate of its error, over its tolerance."""
        return None

    def uncertainty(self) -> Series | None:
        """The method's own estimate of the error in `mean`."""
        return None


def _by_dme(solution: Solution) -> Solution:
    """Solve the same problem by DME, for each member if the solution is a batch."""
    if solution.status.ndim:
        return eqx.filter_vmap(_by_dme)(solution)
    return solution._question.by_dme(solution.model, solution.ts)


def _has_few_variables(model: Process) -> bool:
    """Whether a table has columns for each variable. A `Model`'s has its observables instead."""
    is_general = not has_one_variable(model) and not isinstance(model, Model)
    return is_general and len(model.domain) <= _MOST_COLUMNS


def moments_of(solution: Solution, variable: int | None) -> tuple[Series, Series]:
    """The mean and the variance of one variable; or with None, the solution's own."""
    if variable is None:
        return solution.mean, solution.variance
    place = place_of_variable(solution.model, variable)
    return solution.means[..., place], solution.variances[..., place]


def table_of(named: dict[str, Any], status: Code) -> "pandas.DataFrame":
    """A data frame of columns by time. `status` has the shape of the batch, if there is one."""
    import pandas  # It is slow to import.

    columns = {name: np.asarray(a) for name, a in named.items()}
    if status.ndim:
        batch = np.repeat(np.arange(status.size), columns["t"].shape[-1])
        columns = {"batch": batch} | {k: a.ravel() for k, a in columns.items()}
    return pandas.DataFrame(columns)


class BesideDME(Solution):
    """A `Solution` by another method, which may be a default. It has DME's members too.

    Attributes:
        effective_forces: Those of `dme`, like `closure` and `family`.
    """

    @property
    def effective_forces(self) -> Float[Array, "T d"]:
        return self.dme.effective_forces

    @property
    def closure(self) -> str:
        return self.dme.closure

    @property
    def family(self) -> Any:
        return self.dme.family


class EstimatedSolution(BesideDME):
    """A `Solution` with an estimate of its own error.

    Attributes:
        mean_error: An estimate of `mean` minus the exact mean, shape (T,).
        variance_error: The same for `variance`.
        probability_error: The same for the mass on an end of the domain, whichever end
            has the larger error. In a tie it is the less likely end.
        relative_error: The largest error at any time, in the units of the method's
            `tolerance`.
        converged: Whether that is within the tolerance.
    """

    mean_error: Series
    variance_error: Series
    probability_error: Series
    relative_error: Scalar
    converged: Flag
    _by_time: ClassVar[tuple[str, ...]] = (
        "mean_error",
        "variance_error",
        "probability_error",
    )

    def uncertainty(self) -> Series:
        return jnp.abs(self.mean_error)

    def excess_error(self) -> Any:
        error, allowed = self.relative_error, self.method.allowed_error()
        # NumPy divides plain numbers without compiling anything.
        divide = jnp.divide if is_traced((error, allowed)) else np.divide
        return divide(error, allowed)

    def to_dict(self) -> dict[str, Any]:
        errors = {"mean_error": self.mean_error, "variance_error": self.variance_error}
        return (
            super().to_dict() | errors | {"probability_error": self.probability_error}
        )


def at_an_end(atoms: Float[Array, "T 2"], errors: Float[Array, "T 2"]) -> Series:
    """The larger of the `errors` in the two ends' masses."""
    lower, upper = errors.T
    # Once all is absorbed the two are opposite, and the rarer event is the one of interest.
    favour = jnp.where(atoms[:, 0] < atoms[:, 1], _NEAR_TIE, 1 / _NEAR_TIE)
    return jnp.where(favour * jnp.abs(lower) > jnp.abs(upper), lower, upper)


class LawSeries(Solution):
    """A `Solution` that holds its law at each time."""

    _laws: Law
    _absorbs: Flag
    _by_time: ClassVar[tuple[str, ...]] = ("_laws",)

    def may_absorb(self) -> Flag:
        return self._absorbs

    def law_at(self, index: Any) -> Law:
        return jax.tree.map(lambda a: a[index] if eqx.is_array(a) else a, self._laws)


@cache.small_jit
def solution_of_laws(
    problem: Problem,
    laws: Law,
    status: Code,
    reached: Any,
    kind: type[LawSeries] = LawSeries,
) -> Solution:
    """The solution that holds `laws`, each array of which has a first axis for the times."""
    summarise = eqx.filter_vmap(lambda t, law: problem.forcing.at(t)[0].summarise(law))
    values = summarise(problem.elapsed, laws)
    stats = {"num_steps": jnp.int32(0)}
    absorbs = jnp.ones(2, bool)
    if has_one_variable(problem.forcing.model):
        absorbs = jnp.any(problem.forcing.ends_absorb(problem.elapsed), axis=0)
    return kind(
        **common_fields(problem, values, status, stats, reached),
        _laws=laws,
        _absorbs=absorbs,
    )


def common_fields(
    problem: Problem,
    values: Sequence[Array],
    status: Code,
    stats: dict,
    reached: Any,
    start: Law | None = None,
) -> dict[str, Any]:
    """The fields of a `Solution`. `values` are its mean, variance and observables.

    A `start`, like any `Point`, is reported at the first time as it was given.
    """
    forcing = problem.forcing
    start = problem.initial if isinstance(problem.initial, Point) else start
    if start is not None:
        pairs = zip(forcing.at(0.0)[0].summarise(start), values, strict=True)
        values = [with_exact_start(problem.ts, exact, rest) for exact, rest in pairs]
    mean, variance, observables = (jnp.where(status == 0, a, jnp.nan) for a in values)
    stats = stats | {"reached": lax.stop_gradient(forcing.origin + reached)}
    fields = dict(ts=problem.ts, mean=mean, variance=variance, observables=observables)
    fields |= dict(status=status, stats=stats, model=forcing.model)
    return fields | dict(method=None, _start=start, _question=None)


def _absorbed(solution: Solution, side: int) -> Series:
    """The mass on the lower (`side` 0) or the upper end, at each time.

    If that is zero only because the end cannot absorb, it warns and says what to ask
    instead.
    """
    masses = at_each_time(solution, mass_at_end, side)
    if not has_one_variable(solution.model):
        return masses
    is_out = ask(solution, "ends_out_of_reach")[..., side, None]
    masses = jnp.where(is_out, masses[..., :1], masses)
    if is_traced(masses):
        return masses
    # The start may lie on an end that it leaves at once.
    if np.any(np.asarray(masses)[..., 1:]):
        return masses
    if not np.any(np.asarray(ask(solution, "may_absorb"))[..., side]):
        end = solution.model.domain[side]
        name = ("below", "above")[side]
        why = f"The {('lower', 'upper')[side]} end of the domain is infinite"
        fix = (
            f"For the chance of reaching a level, use first_passage(..., {name}=level)."
        )
        if np.isfinite(end):
            why = f"The end at {end:g} reflects, or is never reached"
            fix += ' If it reflects, an Interval(..., ends="absorb") makes it absorb.'
        if np.isfinite(end) and solution.is_by_dme:
            why = f"DME's laws have no mass on the end at {end:g}"
            fix = f"If it absorbs, leave `method` out. {fix}"
        text = f"{why}, so the probability of being absorbed there is zero. {fix}"
        # Equinox's own frame lies between the property and its user.
        warnings.warn(text, RuntimeWarning, stacklevel=4)
    return masses
