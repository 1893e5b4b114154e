"""The contract of a likelihood."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._core.devices import Devices
from .._core.precision import at_full_precision
from .._core.status import Status, fail_unless, first_failure
from ..data.rows import with_members
from .setup import Outcome, Setup, combined


class Likelihood(eqx.Module):
    """One way to score one kind of data.

    Its fields are what can be worked out from the data alone, before anything is compiled.
    The parameters come in the `setup` of each call, so that one program serves a whole fit.
    A subclass defines `of_groups`, which must work under `jit`, `vmap` and `grad`.
    """

    @abc.abstractmethod
    def of_groups(self, setup: Setup) -> Outcome:
        """An outcome for each group of the data, in order. Any padding follows, as zeros."""

    @at_full_precision
    def total(self, setup: Setup) -> Outcome:
        """The sum over the groups. A failure gives −inf, and its derivatives may be NaN."""
        value, status, reached, variance = combined(self.of_groups(setup))
        is_finite = fail_unless(jnp.isfinite(value), Status.BAD_DATA)
        status = first_failure(status, is_finite)
        value = jnp.where(status == 0, value, -jnp.inf)
        return Outcome(value, status, *lax.stop_gradient((reached, variance)))

    def shares(self, devices: Devices) -> list | None:
        """Parts of the work, all of one shape, for the cores or devices to take.

        The list is empty if the work is best done whole. None means that the caller may
        divide the groups as it likes, and a share is then some rows of their `members_of`.
        """
        return None

    def divided(self, count: int) -> list | None:
        """As `shares`, but in `count` parts if there can be so many."""
        return None

    def with_share(self, setup: Setup, share: Any) -> tuple["Likelihood", Setup]:
        """The likelihood and the setup of one share. Their totals add up to the whole."""
        return self, setup._replace(data=with_members(setup.data, share))
