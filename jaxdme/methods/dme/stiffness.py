"""Turning to implicit steps where explicit ones are held back by stability alone.

There are three kinds of step. Each is seven evaluations of the equation, so that one
compiled loop takes them all:

    Yᵢ = y + h Σⱼ aᵢⱼ kⱼ + δᵢ,   gᵢ = Σⱼ pᵢⱼ kⱼ,   kᵢ = gᵢ + W⁻¹ (f(t + cᵢh, Yᵢ) − gᵢ)

- An *explicit* step has p = 0, δ = 0 and W = I.
- A *probe* has only δ. It takes no step, but measures the Jacobian J by differences.
- An *implicit* step follows a probe, and has W = I − γhJ. Each of its three stages gets two
  of Newton's iterations, from the guess g.

Explicit steps are interrupted by a probe now and then. If J shows that the equation is
stiff, probes and implicit steps alternate for as long as they pay.

References:
    Hairer and Wanner (1996), "Solving Ordinary Differential Equations II", section IV.2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core import small
from ..._core.arrays import as_float
from ..._core.precision import epsilon, float_type
from ..._core.types import Flag, Matrix, Scalar
from ..tableaux import EXPLICIT, GAMMA, IMPLICIT, INTERPOLANT
from .base import Evaluation
from .task import Relaxation, Task

ROWS = len(EXPLICIT.a)
_EXPLICIT, _PROBE, _IMPLICIT = range(3)
# The first probe follows this many explicit steps. The wait doubles each time.
_PATIENCE = 32
# Lengths of steps, in the fastest time scale. An explicit step is unstable from about 3.5.
_NEARLY_UNSTABLE = 2.5
_STABLE = 3.0
# A step of this share of the longest stable one counts as held back by stability.
_NEARLY = 0.7
# With its probe an implicit step costs two explicit ones. So after a few implicit steps,
# in which they may lengthen, they must be this long.
_WORTHWHILE = 7.0
_GRACE = 4


class Mode(NamedTuple):
    """The kind of the next step, and what the switch remembers."""

    kind: Any
    explicit_steps: Any  # taken so far
    next_probe: Any  # the count of explicit steps at which it is due
    implicit_steps: Any  # taken since the last explicit one
    matrix: Matrix  # W⁻¹ for an implicit step; for a probe, its δ as columns
    explicit_dt: Any  # the length of the explicit steps that implicit ones replaced
    rate: Any  # the size of J while the law is at rest; zero if that is not known


class Formula(NamedTuple):
    """The coefficients of one step, with the names that they have in the equations above."""

    a: Any
    p: Any
    c: Any
    b: Any
    error: Any  # the weights of the slopes in the estimate of the step's error
    interpolant: (
        Any  # those in each power of the share of the step, from fourth to first
    )
    stable: Any  # the longest stable step, in the fastest time scale
    probes: Any = np.zeros(ROWS)  # δ
    newton: Any = None  # W⁻¹, or None if it is always I


def _implicit_formula() -> Formula:
    """Kværnø's method, with Newton's iterations written out as stages.

    Row 0 is its explicit stage, and rows 2i − 1 and 2i are the iterations of its stage i.
    """
    unit = np.eye(ROWS)
    final = unit[::2]
    stages = IMPLICIT.a @ final
    a, p = np.zeros((2, ROWS, ROWS))
    # The first guess is of Y, since a stiff equation's slopes are a poor guide.
    for i, guess in enumerate([stages[0], stages[1] / IMPLICIT.c[1], stages[2]], 1):
        earlier = stages[i] - GAMMA * final[i]
        p[2 * i - 1] = (guess - earlier) / GAMMA
        p[2 * i] = unit[2 * i - 1]
        a[2 * i - 1 : 2 * i + 1] = earlier + GAMMA * p[2 * i - 1 : 2 * i + 1]
    c = np.repeat(IMPLICIT.c, 2)[1:]
    # These steps land on every save time, so a straight line serves as their interpolant.
    line = np.pad(stages[-1:], ((3, 0), (0, 0)))
    return Formula(a, p, c, stages[-1], IMPLICIT.error @ final, line, np.inf)


def formula_of(mode: Mode | None) -> Formula:
    """The coefficients of the step that `mode` asks for. None asks for an explicit one."""
    a, error, _ = EXPLICIT
    explicit = Formula(a, 0 * a, EXPLICIT.c, a[-1], error, INTERPOLANT, _STABLE)
    if mode is None:
        return jax.tree.map(as_float, explicit)
    probe = jax.tree.map(np.zeros_like, explicit)._replace(stable=np.inf)
    kinds = explicit, probe, _implicit_formula()
    formula = jax.tree.map(lambda *each: as_float(np.array(each))[mode.kind], *kinds)
    size = len(mode.matrix)
    moves = jnp.where(mode.kind == _PROBE, mode.matrix.T, 0)
    newton = jnp.where(mode.kind == _IMPLICIT, mode.matrix, _identity(size))
    probes = jnp.pad(moves, ((1, ROWS - 1 - size), (0, 0)))
    return formula._replace(probes=probes, newton=newton)


class Finding(NamedTuple):
    """What a step or a probe from `t0` to `t1` has seen."""

    t0: Scalar
    t1: Scalar
    y1: Array
    slopes: Array
    found: Evaluation
    relaxation: Relaxation
    is_limited: Flag  # whether steps are being kept short for the sake of a derivative


class StiffnessSwitch(NamedTuple):
    """The `Switch` that tells `integrate` which kind of step comes next."""

    task: Task

    def first(self) -> Mode:
        """Every task begins with explicit steps."""
        counts = np.array([_EXPLICIT, 0, _PATIENCE, 0], np.int32)
        identity = _identity(len(self.task.start.y))
        return Mode._make((*counts, identity, *np.array([1, 0], float_type())))

    def plan(self, mode: Mode, t: Scalar) -> tuple[Scalar, Scalar, Flag]:
        """A time that the step from `t` must not pass, its order, and whether it is a probe."""
        is_explicit = mode.kind == _EXPLICIT
        stop = jnp.where(is_explicit, jnp.inf, self.task.next_save(t))
        order = jnp.where(is_explicit, *as_float([EXPLICIT.order, IMPLICIT.order]))
        return stop, order, mode.kind == _PROBE

    def after(self, mode: Mode, finding: Finding, dt: Scalar) -> Mode:
        """Explicit steps go on until a probe is due, or until a derivative needs the rate."""
        was_explicit = mode.kind == _EXPLICIT
        wants_rate = finding.is_limited & finding.relaxation.is_at_rest
        mode = mode._replace(
            explicit_steps=mode.explicit_steps + was_explicit.astype(jnp.int32),
            rate=jnp.where(wants_rate, mode.rate, 0),
        )
        goes_on = was_explicit & (mode.explicit_steps < mode.next_probe)
        goes_on &= ~wants_rate | (mode.rate != 0)
        return lax.cond(goes_on, lambda: mode, lambda: self._changed(mode, finding, dt))

    def _changed(self, mode: Mode, seen: Finding, dt: Scalar) -> Mode:
        """A step is followed by a probe, and a probe by the kind of step that suits.

        Both cases are computed, and share one inverse: that of the response after a step,
        and that of the probe's δ after a probe.
        """
        identity = _identity(len(mode.matrix))
        was_probe = mode.kind == _PROBE
        # A probe's δ are orthonormal under the law, with a length of √(rounding error).
        deviations = jax.vmap(self.task.equation.deviations, (None, 0), 1)
        response = deviations(seen.found, identity)
        rounding = epsilon() * (1 + jnp.sum(jnp.abs(response * seen.y1[None, :])))
        response /= self.task.unit(seen.t1)
        inverse = small.inverse_in_a_kernel(jnp.where(was_probe, mode.matrix, response))
        # After a probe, J is taken in the coordinates of its δ, where it is well scaled.
        differences = seen.slopes[1 : len(identity) + 1] - seen.slopes[:1]
        jacobian = small.inner(inverse, differences)
        w = identity - GAMMA * (seen.t1 - seen.t0) * jacobian
        newton = small.inner(inverse.T, small.inverse_in_a_kernel(w))
        newton = small.inner(mode.matrix, newton)
        rate = jnp.sqrt(jnp.sum(jacobian**2))

        suited = jnp.where(self._is_stiff(mode, seen, dt, rate), _IMPLICIT, _EXPLICIT)
        kind = jnp.where(was_probe, suited, _PROBE).astype(jnp.int32)
        in_a_row = mode.implicit_steps + was_probe.astype(jnp.int32)
        # After implicit steps that paid, the wait for a probe begins afresh.
        wait = jnp.where(mode.implicit_steps > _GRACE, _PATIENCE, mode.explicit_steps)
        return mode._replace(
            kind=kind,
            next_probe=mode.explicit_steps + jnp.maximum(wait, _PATIENCE),
            implicit_steps=jnp.where(kind == _EXPLICIT, 0, in_a_row),
            matrix=jnp.where(was_probe, newton, jnp.sqrt(rounding) * inverse),
            explicit_dt=jnp.where(mode.kind == _EXPLICIT, dt, mode.explicit_dt),
            rate=jnp.where(was_probe, jnp.fmax(rate, 1e-30), mode.rate),
        )

    def _is_stiff(self, mode: Mode, seen: Finding, dt: Scalar, rate: Scalar) -> Flag:
        """Whether an implicit step of length `dt` would pay, if J has the size `rate`."""
        h = seen.t1 - seen.t0
        length = jnp.where(mode.implicit_steps == 0, h, dt)
        is_held = seen.is_limited & (h * seen.relaxation.rate > _NEARLY * _STABLE)
        is_worth_trying = (rate * length > _NEARLY_UNSTABLE) | is_held
        # Beside a constraint J can be huge and yet of no use, so the steps must show a gain.
        has_paid = (rate * length > _WORTHWHILE) & (dt > mode.explicit_dt)
        is_stiff = jnp.where(mode.implicit_steps < _GRACE, is_worth_trying, has_paid)
        # An implicit step cannot pass a save time, so those must be far enough apart.
        room = self.task.until - seen.t0
        if (saves := self.task.saves) is not None:
            is_within = (saves[:-1] <= seen.t0) & (saves[1:] > seen.t0)
            room = jnp.max(jnp.where(is_within, jnp.diff(saves), 0), initial=0)
        return is_stiff & (rate * jnp.minimum(room, self.task.longest) > _WORTHWHILE)


def _identity(size: int) -> Any:
    """In NumPy, so that it is a constant of the compiled loop."""
    return np.eye(size, dtype=float_type())
