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
from .problem import Problem
from .solution import Solution, solution_of_laws

DEFAULT_TOLERANCE = 1e-3
# A plain call that runs out of steps goes on for up to this many times as long.
_MORE_STEPS = 32


class Method(eqx.Module):
    """A way to carry a law through time: the `method` of `solve` and `fit`.

    Its fields are its settings. To write your own, define `filter`. Both `solve` and
    every likelihood then follow. Define `coarser` too, and a likelihood checks itself by
    Richardson's rule; and `finer` and `may_refine`, and it is refined until it passes.

    Attributes:
        error_ratio: The error of `coarser`, over this method's own.

    Example:
        >>> class Coarse(dme.extend.Method):
        ...     def filter(self, problem):
        ...         return dme.FokkerPlanck(cells=64).filter(problem)
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> problem = model, {"mu": 1.0, "beta": 1.0}, [0.0, 1.0, 2.0], dme.Point(0.0)
        >>> print(dme.solve(*problem, method=Coarse()).mean.round(1))
        [0.  0.6 0.9]
    """

    error_ratio: ClassVar[float] = 4.0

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

    def why_unsupported(self, model: Process) -> str | None:
        """None if the method supports `model`, and otherwise the message of the error.

        The default passes over a method that does not, and one that is named raises.
        """
        return None

    def coarser(self, model: Process) -> "Method | None":
        """Settings with `error_ratio` times the error, or None if there are none."""
        return None

    def finer(self, model: Process, excess: float) -> "Method | None":
        """Settings that should divide the error by `excess`, if there are any."""
        return None

    @property
    def may_refine(self) -> bool:
        """Whether the user has left the resolution to `finer`."""
        return False

    @property
    def name_in_remedies(self) -> str:
        """Its name in error messages, which never advise a method that has failed."""
        return type(self).__name__

    def allowed_error(self) -> Any:
        """The error allowed in a mean, in standard deviations; a tenth of a likelihood's."""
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
    """A method's setting, as a user would type it."""
    if isinstance(value, Process):
        return f"{type(value).__name__}(...)"
    if type(value).__module__.startswith("diffrax"):
        return f"{type(value).__name__}()"
    if is_traced(value) or not (eqx.is_array(value) or isinstance(value, float)):
        return repr(value)
    text = np.array2string(
        np.asarray(value), separator=", ", formatter={"all": "{:g}".format}
    )
    return text.replace("\n", "")


def require_support(method: Method, model: Process) -> None:
    if reason := method.why_unsupported(model):
        raise TypeError(reason)


def standard_method(method: Any) -> Method:
    """A user's `method` argument, checked."""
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
