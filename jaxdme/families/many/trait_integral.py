"""The polygenic partition function and its moments, from sums over loci.

With ζ = z − z₀, the Hubbard-Stratonovich identity exp(−η₁ζ²) = ⟨exp(wζ)⟩ averages over a
normal w of variance −2η₁: imaginary under stabilising selection, real under disruptive.
Given w the loci are independent, so their cumulants add. z₀ is the saddle point, which
keeps the terms from cancelling. The average over w is by the trapezoid rule.

References:
    Hubbard (1959), "Calculation of partition functions".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._core.precision import by_precision, float_type
from ..._core.types import Flag, Pair, Scalar, Vector
from ...quadrature.rule import well_resolved
from .interpolation import FEW_LOCI
from .locus import Locus, locus_nodes
from .rules import Rule

Fields = Complex[Array, " J"]

# The saddle point only centres the terms, so a coarse rule finds it, to within a tenth
# of a standard deviation.
_SADDLE_NODES = 32
_SQUARED_MISS = 0.01
_MOST_STEPS = 60
# The values of w reach far enough if the outermost term is under this share of the total.
_END_SHARE = 1e-5
# Disruptive selection may make a second peak at −z₀. Its height is exp(−2η₀z₀) times that of
# the peak at z₀, so it is ignored if η₀z₀ is above this.
_MIRROR_DEPTH = 12.0


class Contour(NamedTuple):
    """The J evenly spaced values of w, as `fields`, with their spacing and their log
    weights.
    """

    centre: Scalar  # z₀
    fields: Fields
    step: Complex[Array, ""]
    log_weights: Float[Array, " J"]


class Sums(NamedTuple):
    """Cumulants κ given each of the J values of w, summed over the loci.

    f stands for each of three sums over loci: the genetic variance v, U = 2 Σ log pq and
    W = Σ (pq)². They are measured from their `means` with no tilt.

    Attributes:
        log_constant: log Z of the loci with no tilt, kept apart so that it costs no digits.
        log_mass: log ⟨exp(wζ)⟩.
        trait: The first four cumulants of ζ.
        with_trait: κ(f), κ(f, ζ) and κ(f, ζ, ζ).
        pairs: κ(f, f).
        flows: κ(C) and κ(C, ζ), for C = Σ pq z′ f′.
        exchanges: κ(Σ pq f′ f′).
        means: ⟨f⟩ with no tilt.
        unresolved: The number of loci whose quadrature was too coarse.
    """

    log_constant: Scalar
    log_mass: Fields
    trait: Complex[Array, "4 J"]
    with_trait: Complex[Array, "3 3 J"]
    pairs: Complex[Array, "3 3 J"]
    flows: Complex[Array, "2 3 J"]
    exchanges: Complex[Array, "3 3 J"]
    means: Float[Array, " 3"]
    unresolved: Scalar


def locus(
    eta: Vector,
    effect: Scalar,
    centre: Scalar,
    count: int,
    singular: bool = False,
    fields: Fields | float = 0.0,
) -> Locus:
    """The nodes of a locus given z₀ = `centre`, wide enough for a tilt by any `fields`."""
    margin = lax.stop_gradient(2 * jnp.abs(effect) * jnp.max(jnp.abs(fields.real)))
    selection = 2 * effect * (eta[0] - 2 * eta[1] * centre)
    barrier = 2 * eta[2] * effect**2
    inflow = 2 * eta[3]
    return locus_nodes(selection, barrier, inflow, inflow, count, singular, margin)


def contour(eta: Vector, rule: Rule, extent: Scalar, count: int) -> Contour:
    """`count` evenly spaced values of w, on the real axis or the imaginary.

    `extent` is the largest that z can be. The spacing adapts to `eta` and the count does
    not, so one program serves stabilising and disruptive selection.
    """
    centre, spread = _saddle(lax.stop_gradient(eta), rule, extent)
    # Everything is even in √η₁, so a tiny η₁ stands in for zero, gradient and all.
    least = by_precision(1e-11, 1e-5) / spread
    strength = eta[1] + lax.stop_gradient(jnp.where(jnp.abs(eta[1]) < least, least, 0))
    sd = jnp.sqrt(2 * jnp.abs(strength))
    stabilising = strength > 0
    # The nodes are placed in ξ = |w|/sd. An imaginary w needs only ξ > 0, by symmetry. Its
    # sum is then a Fourier series, whose period must exceed the range of z.
    unit = lax.stop_gradient(sd)
    largest = (extent + jnp.abs(centre)) * unit
    deviations = 3.5 + count**0.5
    if_normal = deviations * jnp.sqrt(1 + spread * unit**2)
    period = jnp.minimum(largest + deviations, if_normal)
    # A real w must cover a normal that ζ shifts by up to `largest`, or else widens.
    reach = largest + 7
    width = 1 / jnp.sqrt(jnp.maximum(1 - spread * unit**2, 1e-6))
    if count < 32:  # So few values can cover only one peak.
        reach = jnp.minimum(reach, (deviations - 1) * width)
    elif rule.is_of_many:
        # With many loci the whole range of z is so wide that its nodes would step over
        # the peak. So they cover only the peak, and its mirror image at −z₀ if that counts.
        has_mirror = jnp.abs(lax.stop_gradient(eta[0]) * centre) < _MIRROR_DEPTH
        to_mirror = jnp.where(has_mirror, 2 * jnp.abs(centre) * unit, 0)
        wanted = jnp.maximum(to_mirror + (deviations - 1) * width, count / 2)
        reach = jnp.minimum(reach, wanted)
    spacing = jnp.where(stabilising, 2 * np.pi / period, 2 * reach / count)
    first = jnp.where(stabilising, 0.5, 0.5 - count / 2)
    xi = spacing * (np.arange(count, dtype=float_type()) + first)
    weight = jnp.where(stabilising, 2, 1) * spacing / (2 * np.pi) ** 0.5

    def field(xi: Array) -> Array:
        real = jnp.where(stabilising, 0, sd * xi)
        return lax.complex(real, jnp.where(stabilising, sd * xi, 0))

    return Contour(centre, field(xi), field(spacing), jnp.log(weight) - xi**2 / 2)


class _Bracket(NamedTuple):
    """The search for z₀, which lies between `low` and `high`. `spread` is Var(z) at
    `centre`.
    """

    steps: Array | int
    centre: Scalar
    low: Scalar
    high: Scalar
    spread: Scalar
    go_on: Array | bool


def _saddle(eta: Vector, rule: Rule, most: Scalar) -> tuple[Scalar, Scalar]:
    """The saddle point z₀, and the variance of z there if the loci were independent.

    At z₀, selection on the trait has the slope η₀ − 2η₁z₀. The saddle point is the z₀
    that equals the mean of z under that slope. Newton's method finds it within ±`most`,
    guarded by bisection.
    """

    def moments(effect: Scalar, centre: Scalar) -> Pair:
        nodes = locus(eta, effect, centre, _SADDLE_NODES)
        z = effect * jnp.tanh(nodes.y / 2)
        mean = nodes.weights @ z
        return jnp.stack([mean, nodes.weights @ (z - mean) ** 2])

    def improve(state: _Bracket) -> _Bracket:
        centre = state.centre
        mean, spread = rule.plain_sum(jax.vmap(lambda effect: moments(effect, centre)))
        low = jnp.where(mean > centre, centre, state.low)
        high = jnp.where(mean > centre, state.high, centre)
        newton = centre + (mean - centre) / (1 + 2 * eta[1] * spread)
        # Every fourth step bisects, so that the bracket is sure to shrink.
        usable = (newton > low) & (newton < high) & (state.steps % 4 < 3)
        settled = (mean - centre) ** 2 < _SQUARED_MISS * spread
        centre = jnp.where(settled, centre, jnp.where(usable, newton, (low + high) / 2))
        go_on = ~settled & (state.steps < _MOST_STEPS)
        return _Bracket(state.steps + 1, centre, low, high, spread, go_on)

    optimum = jnp.clip(eta[0] / (2 * eta[1]), -most / 2, most / 2)
    start = _Bracket(0, jnp.where(eta[1] > 0, optimum, 0), -most, most, most, True)
    found = lax.while_loop(lambda state: state.go_on, improve, start)
    return found.centre, found.spread


def tilts(path: Contour, values: Float[Array, " n"]) -> Complex[Array, "J n"]:
    """exp(w · values) for every w. Each row is the last times a ratio, which spares
    exponentials.
    """
    values = _as_complex(values)
    ratio = jnp.exp(path.step * values)
    first = jnp.exp(path.fields[0] * values)
    return lax.scan(lambda a, _: (a * ratio, a), first, length=len(path.fields))[1]


def terms_of(
    eta: Vector, effect: Scalar, path: Contour, loci: int, count: int, singular: bool
) -> Sums:
    """What one of the `loci` adds to each sum, by quadrature on `count` nodes.

    The moments under each tilt exp(wz) are computed about the means with no tilt, and then
    turned into cumulants. `singular` also integrates 1/pq, which the paper's closure needs.
    """
    nodes = locus(eta, effect, path.centre, count, singular, path.fields)
    weights = nodes.weights
    log_pq = nodes.log_p + nodes.log_q
    pq = jnp.exp(log_pq)
    q_minus_p = -jnp.tanh(nodes.y / 2)
    z_mean = -effect * (weights @ q_minus_p)
    z = -effect * q_minus_p - z_mean
    f = jnp.stack([2 * effect**2 * pq, 2 * log_pq, pq**2])
    means = f @ weights
    f = f - means[:, None]
    # For each f, pq f′ is 2(q − p) times its row of `slopes`. Likewise f′ is 2(q − p) times
    # its row of `gradients`, which also carry the weights.
    slopes = jnp.stack([effect**2 * pq, jnp.ones_like(pq), pq**2])
    over_pq = jnp.exp(nodes.log_weights - log_pq) if singular else jnp.zeros_like(pq)
    gradients = jnp.stack([effect**2 * weights, over_pq, pq * weights])
    exchanges = 4 * q_minus_p[None, None] ** 2 * slopes[:, None] * gradients[None, :]
    # pq f′ U′ has no 1/pq if U supplies the slope, so those entries are taken from the
    # transpose. Only U with U is singular.
    regular = np.arange(3)[:, None, None] != 1
    swapped = regular & ~regular.swapaxes(0, 1)
    flow = 4 * effect * q_minus_p[None] * slopes
    powers = jnp.stack([z**k for k in range(5)]) * weights[None]
    integrands = [
        powers,
        f[None] * powers[:3, None],
        f[None] * f[:, None] * weights[None, None],
        flow[None] * powers[:2, None],
        jnp.where(swapped, exchanges.swapaxes(0, 1), exchanges),
    ]
    mass, (m, fz, ff, cz, exchanged) = _tilted_averages(integrands, tilts(path, z))

    log_mass = jnp.log(mass)
    if float_type() == np.float32 and loci > FEW_LOCI:
        # A mass is nearly 1, and its rounding would be multiplied by the number of loci.
        excess = jnp.expm1(path.fields[:, None] * _as_complex(z)[None])
        excess = excess @ _as_complex(weights)
        is_near = jnp.abs(excess) < 0.5
        precise = jnp.log1p(jnp.where(is_near, excess, 0))
        log_mass = jnp.where(is_near, precise, log_mass)

    # From moments to cumulants.
    second = m[2] - m[1] ** 2
    third = m[3] - 3 * m[1] * m[2] + 2 * m[1] ** 3
    central_fourth = m[4] - 4 * m[1] * m[3] + 6 * m[1] ** 2 * m[2] - 3 * m[1] ** 4
    with_z = fz[1] - fz[0] * m[1][None]
    with_zz = fz[2] - 2 * with_z * m[1][None] - fz[0] * m[2][None]
    shift = _as_complex(z_mean - path.centre / loci)
    # The locus's law was tilted by 2γp, where z has γ(2p − 1).
    constant = nodes.log_mass - effect * (eta[0] - 2 * eta[1] * path.centre)
    return Sums(
        log_constant=constant,
        log_mass=log_mass + path.fields * shift,
        trait=jnp.stack([m[1] + shift, second, third, central_fourth - 3 * second**2]),
        with_trait=jnp.stack([fz[0], with_z, with_zz]),
        pairs=ff - fz[0][:, None] * fz[0][None, :],
        flows=jnp.stack([cz[0], cz[1] - cz[0] * m[1][None]]),
        exchanges=exchanged,
        means=means,
        unresolved=jnp.where(well_resolved(weights), 0.0, 1.0),
    )


def _tilted_averages(integrands: list[Array], factors: Array) -> tuple[Fields, list]:
    """The total mass under each tilt, and the average of each integrand under it.

    The last axis of each integrand runs over the nodes, and carries their weights.
    `factors` has a row of exp(wz) for each w. The first row of the first integrand must
    be the weights alone.
    """
    blocks = [a.reshape(-1, a.shape[-1]) for a in integrands]
    table = jnp.concatenate(blocks)  # so that one matrix product serves them all
    sums = lax.complex(table @ factors.real.T, table @ factors.imag.T)
    parts = jnp.split(sums / sums[:1], np.cumsum([len(a) for a in blocks[:-1]]))
    pairs = zip(parts, integrands, strict=True)
    return sums[0], [part.reshape(*a.shape[:-1], -1) for part, a in pairs]


def mixture(path: Contour, sums: Sums) -> tuple[Fields, Scalar, Flag]:
    """The share of each w in the integral, the log of the integral, and whether it
    converged.

    On the imaginary axis the shares are complex, and only the real part of an average
    counts.
    """
    logs = sums.log_mass + _as_complex(path.log_weights)
    top = lax.stop_gradient(jnp.max(logs.real))
    terms = jnp.exp(logs - top.astype(logs.dtype))
    total = jnp.sum(terms.real)
    real = path.step.imag == 0
    ends = jnp.maximum(jnp.abs(terms[-1]), jnp.where(real, jnp.abs(terms[0]), 0))
    resolved = (~real | well_resolved(terms.real)) & (sums.unresolved == 0)
    converged = resolved & (ends < _END_SHARE * total)
    log_total = sums.log_constant + top + jnp.log(total)
    return terms / total.astype(logs.dtype), log_total, converged


def _as_complex(real: Array) -> Array:
    return lax.complex(real, 0 * real)
