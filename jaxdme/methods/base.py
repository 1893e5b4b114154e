"""The contract of a method."""

import abc
import inspect
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from .._core.arrays import as_argument, is_traced
from .._core.checks import require_count, require_positive
from .._core.status import Status, first_failure
from .._core.types import ArrayLike, Scalar
from ..processes import Process
from .filter import Filter, FilterState, states_at
from .passage import Exits
from .problem import Problem
from .solution import Solution, solution_of_laws

DEFAULT_TOLERANCE = 1e-3
# A plain call that runs out of steps goes on for up to this many times as long.
_MORE_STEPS = 32


class Method(eqx.Module):
    """A way to carry a law through time: the `method` of `solve` and `fit`.

    Its fields are its settings. To write your own, define `filter`. Both `solve` and
    every likelihood then follow.

    Attributes:
        expansion_tolerance: In an exact series, a gap whose short-time expansion is
            estimated to be this close in log density is scored by that, with no solve.
        has_continuous_states: False if states are whole numbers, with probabilities.
        twin_ratio: The error of `coarser`, over this method's own.
        fails_when_coarse: Whether a solve fails, and does not just warn, past its tolerance.

    Example:
        >>> class Coarse(dme.extend.Method):
        ...     def filter(self, problem):
        ...         return dme.FokkerPlanck(cells=64).filter(problem)
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> problem = model, {"mu": 1.0, "beta": 1.0}, [0.0, 1.0, 2.0], dme.Point(0.0)
        >>> print(dme.solve(*problem, method=Coarse()).mean.round(1))
        [0.  0.6 0.9]
    """

    expansion_tolerance: ClassVar[float] = 0.0
    has_continuous_states: ClassVar[bool] = True
    twin_ratio: ClassVar[float] = 4.0
    fails_when_coarse: ClassVar[bool] = False

    @abc.abstractmethod
    def filter(self, problem: Problem) -> tuple[Filter, FilterState]:
        """A filter for the problem's process and forces, and its state at the start."""

    def solve(self, problem: Problem, progress: bool) -> Solution:
        """The law at each save time. By default the filter predicts each from the last.

        It runs inside compiled code, so it reports a failure by a status.
        """
        filter, start = self.filter(problem)
        end, states = states_at(filter, start, problem.elapsed)
        laws = eqx.filter_vmap(filter.law)(states)
        status = first_failure(problem.status, end.status)
        return solution_of_laws(problem, laws, status, end.t)

    @property
    def takes_padding(self) -> bool:
        """Whether repeats of the last time are cheap, and its solution can drop them."""
        return False

    def for_derivatives(self, order: Any) -> "Method":
        """The settings for a likelihood that is being differentiated `order` times."""
        return self

    def exits(self, problem: Problem) -> Exits:
        """When a process stops at the ends of its domain, for `first_passage`."""
        raise TypeError(
            f"{type(self).__name__} cannot give a first passage. Leave `method` out, or "
            "use TransitionMatrices, FokkerPlanck or Ensemble."
        )

    def coarser(self, model: Process) -> "Method | None":
        """A twin with `twin_ratio` times the error, by which a likelihood checks itself."""
        return None

    def finer(self, model: Process, excess: float) -> "Method | None":
        """Settings that should divide the error by `excess`, if there are any."""
        return None

    def with_more_steps(self, failed: Solution) -> "Method | None":
        """Settings with which a plain `solve` tries once more, if any should arrive."""
        return None

    @property
    def may_refine(self) -> bool:
        """Whether the user has left the resolution to `finer`."""
        return False

    @property
    def name_in_remedies(self) -> str:
        """So that the message for its failure does not advise the same method."""
        return type(self).__name__

    def allowed_error(self) -> Any:
        """In standard deviations of a mean. A log-likelihood may have ten times that."""
        return DEFAULT_TOLERANCE

    def __repr__(self) -> str:
        """The call that makes it, without the arguments that have their defaults."""
        shown = []
        for name, parameter in inspect.signature(
            type(self).__init__
        ).parameters.items():
            value = getattr(self, name, parameter.default)
            text = _setting(value)
            if value is not parameter.default and text != _setting(parameter.default):
                shown.append(f"{name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _setting(value: Any) -> str:
    if isinstance(value, Process):
        return f"{type(value).__name__}(...)"
    if type(value).__module__.startswith("diffrax"):
        return f"{type(value).__name__}()"
    if is_traced(value) or not (eqx.is_array(value) or isinstance(value, float)):
        return repr(value)
    return np.array2string(
        np.asarray(value), separator=", ", formatter={"all": "{:g}".format}
    )


def standard_method(method: Any) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(
            f"The method is a class. Call it: write {method.__name__}(...)."
        )
    if not isinstance(method, Method):
        raise TypeError(f"method must be an object such as DME(), not {method!r:.80}.")
    return method


def positive_setting(value: ArrayLike, name: str) -> Scalar:
    """A method's tolerance or step, as an array, so that a new value compiles nothing."""
    setting = as_argument(value, name)
    require_positive(setting, name)
    return setting


def step_limit(max_steps: int | None) -> int | None:
    """A method's `max_steps`, checked."""
    if max_steps is not None:
        require_count(max_steps, "max_steps", 1, 10_000_000)
    return max_steps


def more_steps(failed: Solution, max_steps: int | None, usual: int) -> int | None:
    """A higher limit, if the default ran out at a pace at which that would arrive."""
    if max_steps is not None or int(failed.status) != Status.MAX_STEPS:
        return None
    first = failed.ts[0]
    if _MORE_STEPS * (failed.stats["reached"] - first) < failed.ts[-1] - first:
        return None
    return 2 * _MORE_STEPS * usual
