"""Quadrature over one locus, whose law is ∝ exp(σ p − c p q) p^(a−1) q^(b−1).

Here p is an allele's frequency, q = 1 − p, σ is the `selection` and c the `barrier`. The
nodes are those of `quadrature.rule` in y = log(p/q), placed in closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.precision import by_precision
from ..._core.types import Points, Scalar
from ...quadrature.rule import around, make_rule
from ...quadrature.search import WIDEST_MAPPED, WIDTH_IN_SD


class Locus(NamedTuple):
    """The nodes of one locus. The weights sum to 1, and `log_mass` is the normaliser."""

    y: Points  # the logit of p
    log_p: Points
    log_q: Points
    log_density: Points  # in y, normalised
    log_weights: Points
    log_mass: Scalar

    @property
    def weights(self) -> Points:
        return jnp.exp(self.log_weights)


def locus_nodes(
    selection: Scalar,
    barrier: Scalar,
    a: Scalar,
    b: Scalar,
    count: int,
    singular: bool = False,
    margin: Scalar | float = 0.0,
) -> Locus:
    """The law of one locus on `count` nodes.

    `a` and `b` are the scaled rates at which the two alleles arrive, by mutation or
    migration. With `singular` the nodes reach far enough to average 1/p and 1/q too.
    With a `margin` they still cover the law if σ changes by that much.
    """
    s, c, up, down = lax.stop_gradient((selection, barrier, a, b))
    # The centre is the mode of pq times the density in y, which is the bulk between the
    # ends even if a and b are small.
    odds = modal_odds(s, up + 1, down + 1)
    curvature = ((down + 1) * odds**2 + up + 1) / (1 + odds) ** 2
    curvature += jnp.maximum(-c, 0) / 8  # −pq has this curvature in y, at p = 1/2.
    width = jnp.minimum(WIDTH_IN_SD / jnp.sqrt(curvature), WIDEST_MAPPED)
    # How far the log density must fall. A barrier lowers the centre by up to c/4.
    depth = by_precision(26, 17) + jnp.maximum(c, 0) / 4 + margin

    def reach(rate: Scalar, odds: Scalar, pull: Scalar) -> Scalar:
        """How far the nodes go in y from the centre towards p = 0.

        There the density falls as p^rate. `odds` is p/q at the centre, and `pull` bounds
        the slope in p with which the other factors rise towards that end. For the side of
        p = 1, p and q swap.
        """
        level = depth + jnp.log1p(1 / rate)
        # What the other factors can add on the way, beyond their value at the centre.
        gain = jnp.maximum(pull * odds / (1 + odds), 0)
        by_rate = (level + gain) / rate + 2
        by_curvature = 4 * level / jnp.minimum(rate, curvature)
        return jnp.minimum(by_rate, by_curvature + 2 * jnp.sqrt(level / curvature))

    growth = float(
        singular
    )  # the power of p by which the integrand outgrows the density
    low = reach(up - growth, odds, -s + down * jnp.log1p(odds) * (1 + 1 / odds))
    high = reach(down - growth, 1 / odds, s + up * jnp.log1p(1 / odds) * (1 + odds))
    rule = make_rule(around(jnp.log(odds), width, -low, high), count)
    y = rule.origin + rule.offsets
    log_p = jax.nn.log_sigmoid(y)
    log_q = jax.nn.log_sigmoid(-y)
    exponent = jnp.exp(log_p) * (selection - barrier * jnp.exp(log_q))
    height = exponent + a * log_p + b * log_q
    log_steps = jnp.log(rule.weights)
    log_mass = jax.nn.logsumexp(height + log_steps)
    log_density = height - log_mass
    return Locus(y, log_p, log_q, log_density, log_density + log_steps, log_mass)


def modal_odds(selection: Scalar, up: Scalar, down: Scalar) -> Scalar:
    """The p/q at which exp(selection·p) p^up q^down peaks."""
    tilt = selection + up - down
    root = jnp.sqrt(tilt**2 + 4 * up * down)
    # Two forms of one root of a quadratic, so that neither cancels.
    return jnp.where(tilt > 0, (tilt + root) / (2 * down), 2 * up / (root - tilt))


def inflows(migration: Scalar, logit: Points) -> tuple[Points, Points]:
    """The exponents a and b, under migration from a mainland whose frequency has this
    `logit`.
    """
    return migration * jax.nn.sigmoid(logit), migration * jax.nn.sigmoid(-logit)
