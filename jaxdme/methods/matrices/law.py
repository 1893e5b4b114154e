"""The law that masses on nodes stand for.

Beside an end of the domain, the mass within a distance d goes as dᵖ. So the density in the
nodes' coordinate u is written as

    w(u) Σⱼ sⱼ Kⱼ(u),   w = sin(πu/2)^(2p₀ − 1) cos(πu/2)^(2p₁ − 1),

where the sum is smooth. The *heights* s are those that give each node its mass. That is
Galerkin's method, whose equations are symmetric and well conditioned.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision, float_type
from ..._core.trees import replaced, select, without_gradient
from ..._core.types import Flag, Pair, Points, Scalar, Values
from ...laws import Law, compiled
from .basis import DEPTH, Basis, basis_of, interpolation
from .exponential import product
from .nodes import Flags, Masses
from .spacing import Spacing

# The equations for the heights are solved to this, in float64 and in float32.
_RESIDUAL = 1e-11, 1e-7
_MOST_ITERATIONS = 60
# The search for a posterior's range narrows this many times. The range is then widened by
# this share on each side.
_ZOOMS = 4
_MARGIN = 0.1
# At an artificial edge a posterior's density may be this share of its highest.
_MOST_CUT = 1e-4
# A quantile is sought down to exp(−this) gaps from an edge.
_DEEPEST = 300.0, 35.0


class NodeLaw(Law):
    """Masses on nodes that are evenly spaced over `span`.

    Attributes:
        span: The first and the last node, in the coordinate z of the `spacing`.
        masses: One for each node, of which some may be negative. With `held` they sum to 1.
        held: The mass on each end of the domain that the nodes have left behind.
        powers: p₀ and p₁, less a whole number, whose factor is smooth.
        absorbs: Whether each end may have an atom.
    """

    spacing: Spacing
    span: Pair
    masses: Masses
    held: Pair
    powers: Pair
    absorbs: Flags

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        """The mean and the variance. They are right even for a law narrower than a gap."""
        x = self.spacing.states(self.span, self.basis.places)[0]
        x, weights = self._with_ends(x, self.masses, self.held)
        # Measured from the heaviest node, a small spread keeps its digits.
        origin = lax.stop_gradient(x[jnp.argmax(weights)])
        shift = jnp.sum(weights * (x - origin))
        variance = jnp.sum(weights * (x - origin - shift) ** 2)
        return origin + shift, jnp.maximum(variance, 0)

    def atoms(self) -> Pair:
        """The mass on each end of the domain."""
        return jnp.clip(self.held + self.on_edges(), 0, 1)

    def nodes(self) -> tuple[Points, Points]:
        """A quadrature rule with no negative weights: the samples, and the two ends."""
        basis = self.basis
        weights = self._weights() * self._at_samples(self._heights())
        # An outermost sample stands for all beyond it, so it moves to their mean logarithm.
        ratio = jnp.exp(-2 * self.powers * basis.step)
        beyond = basis.samples[0] * jnp.exp(-basis.step * ratio / (1 - ratio))
        u = jnp.concatenate([beyond[:1], basis.samples[1:-1], 1 - beyond[1:]])
        x = self.spacing.interval.inside(self.spacing.states(self.span, u)[0])
        x, weights = self._with_ends(x, weights, self.atoms())
        return x, weights / jnp.sum(weights)

    @compiled
    def density(self, x: Any) -> Values:
        """Zero beyond the nodes. It leaves out the atoms."""
        u, is_inside = self._share(x.ravel())
        u = jnp.where(is_inside, u, 0.5)
        slope = self.spacing.states(self.span, u)[1]
        value = safe_divide(self._in_u(self._heights(), u, 1 - u), jnp.abs(slope))
        return jnp.where(is_inside, value, 0).reshape(x.shape)

    @compiled
    def cdf(self, x: Any) -> Values:
        """P(X ≤ x), with the atoms. It is interpolated in the samples' variable v."""
        u, _ = self._share(x)
        last = len(self.masses) - 1
        # The inverse of the samples' u(v).
        gaps = last * jnp.stack([u, 1 - u])
        least = by_precision(1e-300, 1e-36)
        below, above = jnp.log(-jnp.expm1(-jnp.maximum(gaps, least)))
        value = self._running()(gaps[0] + below - above)
        low, high = self.spacing.interval
        value = jnp.where(x == low, self.atoms()[0], value)
        return jnp.where(x < low, 0, jnp.where(x >= high, 1, value))

    @compiled
    def quantile(self, q: Any) -> Values:
        """By bisection of the cdf, in the samples' variable v."""
        running = self._running()
        last = len(self.masses) - 1
        deepest = by_precision(*_DEEPEST)

        def halve(_: Any, bracket: tuple) -> tuple:
            low, high = bracket
            middle = (low + high) / 2
            return select(running(middle) < q, (middle, high), (low, middle))

        widest = jnp.full_like(q, -deepest), jnp.full_like(q, last + deepest)
        v = lax.stop_gradient(lax.fori_loop(0, 44, halve, widest)[1])
        # Bisection has no derivative. Two steps of Newton's leave its root where it is,
        # and give that root its first two derivatives.
        missed = lax.stop_gradient(running(v) - q)
        for _ in range(2):
            value, slope = jax.jvp(running, (v,), (jnp.ones_like(v),))
            slope = jnp.where(slope > by_precision(1e-100, 1e-15), slope, 0)
            v -= safe_divide(value - q - missed, slope)
        u = (jax.nn.softplus(v) - jax.nn.softplus(v - last)) / last
        x = self.spacing.states(self.span, jnp.minimum(u, 1))[0]
        lower, upper = self.atoms()
        low, high = self.spacing.interval
        x = jnp.where((q > 1 - upper) & (upper > 0), high, x)
        return jnp.where((q <= lower) & (lower > 0), low, x)

    def log_likelihood(self, x: Scalar) -> Scalar:
        """The log of the atom if `x` is an end of the domain, and else of the density."""
        on_end = x == as_float([*self.spacing.interval])
        atom = jnp.sum(jnp.where(on_end, self.atoms(), 0))
        return jnp.log(jnp.where(on_end.any(), atom, self.density(x)))

    def given(
        self, log_likelihood: Callable[[Points], Points], faintest: Scalar
    ) -> tuple["NodeLaw", Scalar, Flag]:
        """Bayes' rule, with the posterior on new nodes that span only the range it fills.

        That range ends where the density is the share `faintest` of its highest.

        Returns:
            The posterior, log p(y), and whether the posterior lies within the old nodes.
        """
        heights = self._heights()
        window, is_held = without_gradient(
            lambda: self._window(heights, log_likelihood, faintest)
        )
        span = (1 - window) * self.span[0] + window * self.span[1]
        basis = self.basis
        # The prior's mass at each sample of the new nodes, with the atoms at both ends.
        width = window[1] - window[0]
        u = window[0] + width * basis.samples
        rest = 1 - window[1] + width * basis.samples[::-1]
        prior = width * self._in_u(heights, u, rest)
        # The outermost samples stand for all that lies beyond them.
        prior *= basis.widths * self._weights() / self._measure()
        x = self.spacing.states(span, basis.samples)[0]
        x, prior = self._with_ends(x, prior, self.atoms())
        logs = log_likelihood(self.spacing.interval.inside(x))
        logs = jnp.where(prior > 0, logs, -jnp.inf)
        top = lax.stop_gradient(jnp.max(logs))
        joint = prior * jnp.exp(logs - top)
        total = jnp.sum(joint)
        # An atom joins the masses if a new edge lies on its end, and is otherwise held.
        atoms = jnp.stack([joint[0], joint[-1]]) / total
        held = jnp.where(self.spacing.on_ends(span), 0, atoms)
        masses = product(joint[1:-1], basis.at_samples) / total
        masses += product(atoms - held, basis.edges)
        posterior = replaced(self, span=span, masses=masses, held=held)
        return posterior, jnp.log(total) + top, is_held

    def _window(
        self, heights: Masses, log_likelihood: Callable, faintest: Scalar
    ) -> tuple[Pair, Flag]:
        """The range of u that the posterior fills, and whether no artificial edge cuts it.

        A posterior may be far narrower than a gap. So it is looked for on an even grid,
        which is then laid again over the part where it was found.
        """
        count = len(self.masses)
        shares = (np.arange(count, dtype=float_type()) + 0.5) / count

        def closer(window: Pair, _: None) -> tuple[Pair, Pair]:
            """A narrower window, and the log density at the old one's edges, over its top."""
            gap = (window[1] - window[0]) / count
            u = window[0] + gap * count * shares
            x = self.spacing.states(self.span, u)[0]
            logs = jnp.log(self._in_u(heights, u, 1 - u) + by_precision(1e-300, 1e-36))
            logs += log_likelihood(self.spacing.interval.inside(x))
            logs -= jnp.max(logs)
            counts = logs > jnp.log(faintest)
            low = jnp.min(u, where=counts, initial=1.0) - gap
            high = jnp.max(u, where=counts, initial=0.0) + gap
            return jnp.clip(jnp.stack([low, high]), 0, 1), logs[np.array([0, -1])]

        window, at_edges = lax.scan(closer, as_float([0, 1]), length=_ZOOMS)
        on_ends = self.spacing.on_ends(self.span)
        is_cut = (window == as_float([0, 1])) & (at_edges[-1] > np.log(_MOST_CUT))
        # The window gets margins, and an edge that is then near an end goes onto it.
        margin = _MARGIN * (window[1] - window[0])
        window += as_float([-1, 1]) * margin
        is_near = on_ends & (jnp.abs(window - as_float([0, 1])) < margin)
        window = jnp.where(is_near, as_float([0, 1]), jnp.clip(window, 0, 1))
        return window, ~jnp.any(is_cut & ~on_ends)

    def _in_u(self, heights: Masses, u: Points, rest: Points) -> Points:
        """The density per unit of u, for these `heights`.

        `rest` is 1 − u. It is given apart because a subtraction would lose it near u = 1.
        """
        last = len(self.masses) - 1
        kernels = interpolation(last * u, self.basis.numbers, last, jnp)
        distances = jnp.sin(np.pi / 2 * jnp.stack([u, rest]))
        weight = jnp.prod(distances ** (2 * self.powers[:, None] - 1), axis=0)
        return jnp.maximum(product(kernels, heights), 0) * weight

    @property
    def basis(self) -> Basis:
        return basis_of(len(self.masses), float_type())

    def _with_ends(self, x: Points, weights: Points, on_ends: Pair) -> tuple:
        """`x` and `weights`, with the two ends and their masses `on_ends` around them.

        An infinite end has no mass, and repeats the nearest of `x`.
        """
        ends = np.array([*self.spacing.interval], float_type())
        ends = jnp.where(np.isfinite(ends), ends, jnp.stack([x[0], x[-1]]))
        return (
            jnp.concatenate([ends[:1], x, ends[1:]]),
            jnp.concatenate([on_ends[:1], weights, on_ends[1:]]),
        )

    def on_edges(self) -> Pair:
        """The part of each end's atom that is among the masses, and is not `held`."""
        has_atom = self.absorbs & self.spacing.on_ends(self.span)
        return jnp.where(has_atom, product(self.basis.to_atoms, self.masses), 0)

    def _share(self, x: Values) -> tuple[Values, Values]:
        """The u of each state, clipped to [0, 1], and whether the state is within the nodes."""
        interval = self.spacing.interval
        low, high = self.span
        u = (self.spacing.to_z(interval.inside(x), jnp) - low) / (high - low)
        is_inside = interval.contains(x) & (u >= 0) & (u <= 1)
        return jnp.clip(u, 0, 1), is_inside

    def _measure(self) -> Float[Array, " q"]:
        """The weight w du of each sample, where w has the density's powers at the edges."""
        basis = self.basis
        return jnp.exp(product(2 * self.powers - 1, basis.log_distances)) * basis.widths

    def _weights(self) -> Float[Array, " q"]:
        """`_measure`, with each outermost sample standing for the geometric series beyond it."""
        series = -1 / jnp.expm1(-2 * self.powers * self.basis.step)
        inner = jnp.ones(len(self.basis.samples) - 2)
        return self._measure() * jnp.concatenate([series[:1], inner, series[1:]])

    def _heights(self) -> Masses:
        """Solve Σⱼ (∫ Kᵢ w Kⱼ du) sⱼ = pᵢ for s, where p is the masses less the atoms.

        The solver is conjugate gradients, on equations scaled to a diagonal of 1.
        """
        basis = self.basis
        weights = self._weights()
        scale = lax.stop_gradient(product(weights, basis.at_samples**2) ** -0.5)

        def masses_of(scaled: Masses) -> Masses:
            at_samples = product(basis.at_samples, scale * scaled)
            return scale * product(weights * at_samples, basis.at_samples)

        masses = self.masses - product(self.on_edges(), basis.edges)
        # A derivative's right-hand side may be zero, which only `atol` ends safely.
        limits = {"tol": by_precision(*_RESIDUAL), "atol": by_precision(1e-100, 1e-16)}
        found, _ = cg(masses_of, scale * masses, maxiter=_MOST_ITERATIONS, **limits)
        return scale * found

    def _at_samples(self, heights: Masses) -> Float[Array, " q"]:
        """The smooth factor Σⱼ sⱼ Kⱼ of the density, at each sample."""
        return jnp.maximum(product(self.basis.at_samples, heights), 0)

    def _running(self) -> Any:
        """The cdf as a function of the samples' variable v.

        It is a cubic between the samples. Beyond them the mass goes as a power of the
        distance, which is an exponential in v. The whole is scaled to lie between the atoms.
        """
        step = self.basis.step
        rises = self._measure() * self._at_samples(self._heights())
        rates = 2 * self.powers * step
        beyond = jnp.stack([rises[0], rises[-1]]) / rates
        # The trapezoid rule with Euler and Maclaurin's correction.
        bends = jnp.asarray(jnp.gradient(rises))
        cells = (rises[1:] + rises[:-1]) / 2 - jnp.diff(bends) / 12
        totals = beyond[0] + jnp.pad(jnp.cumsum(jnp.maximum(cells, 0)), (1, 0))
        lower, upper = self.atoms()
        unit = safe_divide(jnp.maximum(1 - lower - upper, 0), totals[-1] + beyond[1])

        def running(v: Values) -> Values:
            place = (v + DEPTH) / step
            past = place - (len(rises) - 1)
            cell = jnp.clip(jnp.floor(place), 0, len(rises) - 2)
            s = jnp.clip(place - cell, 0, 1)
            i = cell.astype(jnp.int32)
            # Hermite's cubic, at the share s of the way across the cell.
            rise = totals[i + 1] - totals[i]
            tilt = (1 - s) * (rises[i] - rise) - s * (rises[i + 1] - rise)
            value = totals[i] + s * rise + s * (1 - s) * tilt
            value += beyond[0] * jnp.expm1(rates[0] * jnp.minimum(place, 0))
            value -= beyond[1] * jnp.expm1(-rates[1] * jnp.maximum(past, 0))
            return jnp.clip(lower + unit * value, 0, 1)

        return running
