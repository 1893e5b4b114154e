"""Pictures of the true and the effective forces."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import cache
from .._core.arrays import as_float
from .._core.checks import suggest
from .._core.labels import by_label
from .._core.types import ArrayLike
from ..methods import Solution
from ..methods.dme.equation import ForceEquation
from ..methods.dme.solution import DMESolution
from ..methods.forcing import Forces, Forcing, standard_forces
from ..models import Model
from ..processes.parameters import to_forces
from ..schedules import Schedule
from ._axes import draw_curve, finished, get_axes, literal, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def schedule(
    forces: Schedule | Mapping[str, Any],
    ts: ArrayLike,
    *,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot a schedule, or each schedule in a dict of forces.

    Args:
        forces: A schedule or a dict. Constants are drawn only if it has no schedule.
        ts: Times. The plot runs from the least of them to the greatest.
        ax: The axes to draw on. The default is those of a new figure.
        **style: Passed to matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> forces = {"mu": dme.Step(1.0, 0.0, 2.0), "beta": 1.0}
        >>> dme.plot.schedule(forces, [0.0, 2.0]).get_ylabel()
        'mu'
    """
    ax = get_axes(ax)
    times = np.linspace(np.min(ts), np.max(ts), 2001)
    labelled = by_label(forces, "forces")
    named: dict = labelled if isinstance(labelled, dict) else {"value": forces}
    moving = {name: a for name, a in named.items() if isinstance(a, Schedule)}
    for name, value in (moving or named).items():
        values = value(times) if moving else np.full_like(times, value)
        ax.plot(times, values, **dict[str, Any](label=literal(name)) | style)
    ylabel = literal(*moving) if len(moving) == 1 else "value"
    return finished(ax, ylabel, legend=len(moving or named) > 1)


def effective_forces(
    solution: Solution,
    names: Sequence[str] | None = None,
    *,
    flow: Forces | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot the path of DME's effective forces in the plane of two, starting at a dot.

    Args:
        solution: One solution. If it is not by DME, its `dme` is drawn.
        names: The two parameters. The default is the model's first two.
        flow: The true forces. Arrows then show how DME moves in the plane at the last
            time, with any other effective force at its true value. They fill the axes as
            they are, so pass `flow` with the last of several paths.
        label: The path's name in a legend.
        ax: The axes to draw on. The default is those of a new figure.
        **style: Passed to matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> solution = dme.solve(model, forces, [0.0, 1.0, 2.0], dme.Point(0.0))
        >>> ax = dme.plot.effective_forces(solution)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('effective mu', 'effective beta')
    """
    solution, path = _by_dme(solution)
    names = list(path)[:2] if names is None else list(names)
    if len(names) != 2 or not set(names) <= set(path):
        choices = suggest("", path)
        raise ValueError(f"names must be two parameters, not {names}. {choices}")
    ax = get_axes(ax)
    x, y = (np.asarray(path[name]) for name in names)
    legend = None if label is None else literal(label)
    ax.plot(x[0], y[0], "o", color=draw_curve(ax, x, y, label=legend, **style))
    ax.locator_params(nbins=5)  # Small forces have long labels.
    if flow is not None:
        if solution.family is not None:
            raise ValueError("flow is for a model in its own family. Leave it out.")
        _draw_flow(ax, solution, standard_forces(solution.model, flow), tuple(names))
    xlabel, ylabel = (literal(f"effective {name}") for name in names)
    return finished(ax, ylabel, xlabel, legend=label is not None)


def forces(
    solution: Solution,
    true: Forces | None = None,
    names: Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot DME's effective forces through time.

    Args:
        solution: One solution. If it is not by DME, its `dme` is drawn.
        true: The true forces, by name. Each is drawn dashed, beside its effective one.
        names: The parameters to draw. The default is all of them.
        ax: The axes to draw on. The default is those of a new figure.
        **style: Passed to matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> forces = {"mu": dme.Step(1.0, 0.0, 1.0), "beta": 1.0}
        >>> solution = dme.solve(dme.OrnsteinUhlenbeck(1.0), forces, [0.0, 1.0, 2.0])
        >>> [line.get_label() for line in dme.plot.forces(solution, forces, ["mu"]).lines]
        ['effective mu', 'true mu']
    """
    solution, path = _by_dme(solution)
    given = {} if true is None else by_label(true, "true")
    ax = get_axes(ax)
    ts = np.asarray(solution.ts)
    for name in path if names is None else names:
        if name not in path:
            raise ValueError(f"There is no parameter {name!r}. {suggest(name, path)}")
        label = literal(f"effective {name}")
        colour = draw_curve(ax, ts, path[name], label=label, **style)
        if isinstance(given, dict) and name in given:
            value = given[name]
            values = value(ts) if callable(value) else np.full_like(ts, value)
            draw_curve(ax, ts, values, ls="--", c=colour, label=literal(f"true {name}"))
    return finished(ax, "force")


def _by_dme(solution: Solution) -> tuple[DMESolution, dict]:
    """DME's solution of the same problem, and its effective parameters by name."""
    require_single(solution)
    if not isinstance(found := solution.dme, DMESolution):
        raise TypeError(
            "DME has no effective forces for this model of several variables. Plot its "
            "`moments`."
        )
    return found, (found.family or found.model).parameters(found.effective_forces)


def _draw_flow(ax: "Axes", solution: DMESolution, forces: Any, names: tuple) -> None:
    """Fill the axes with arrows that show which way DME moves the two parameters `names`.

    The axes have unlike units, so lengths are measured as shares of their spans. Every
    arrow then looks equally long.
    """
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    spans = np.ptp(limits, axis=1)
    grid = np.meshgrid(*(np.linspace(low, high, 17)[1:-1] for low, high in limits))
    points = np.stack(grid, axis=-1).reshape(-1, 2)
    velocity = np.asarray(_velocities(solution, forces, names, as_float(points)))
    velocity = velocity / spans
    length = np.hypot(*velocity.T)[:, None]
    arrows = velocity / np.where(length > 0, length, np.nan) * spans / 24
    in_data_units: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
    ax.quiver(*points.T, *arrows.T, color="0.75", zorder=0, **in_data_units)
    ax.set(xlim=limits[0], ylim=limits[1])


@cache.small_jit
def _velocities(
    solution: DMESolution, forces: Any, names: tuple, points: jax.Array
) -> jax.Array:
    """The rate of change of the two parameters, where they have each of `points`.

    DME's equation moves the natural forces η = s·α. A model's named parameters are
    functions of those, so their rates follow by the chain rule.
    """
    forcing = Forcing(solution.model, forces, solution.ts[-1])
    model, alpha = forcing.at(0.0)
    assert isinstance(model, Model)
    field = ForceEquation(forcing, solution.closure, None)

    def in_plane(eta: jax.Array) -> jax.Array:
        """The two named parameters, as a function of the natural forces."""
        parameters = model.parameters(eta / model.scale)
        return jnp.stack([parameters[name] for name in names])

    def at(point: jax.Array) -> jax.Array:
        """The velocity at one point, with every other parameter at its true value."""
        moved = model.parameters(alpha) | dict(zip(names, point, strict=True))
        eta = model.scale * to_forces(model, moved)
        rate = field(as_float(0.0), eta, forcing.start())[0]
        return jax.jvp(in_plane, (eta,), (rate,))[1]

    return jax.vmap(at)(points)
