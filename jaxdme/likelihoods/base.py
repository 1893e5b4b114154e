"""The contract of a likelihood."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._core.arrays import rounded_up
from .._core.devices import Devices
from .._core.precision import at_full_precision
from .._core.status import Status, fail_unless, first_failure
from ..data.rows import device_members, with_members
from ..data.series import group_numbers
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
        parts = self.of_groups(setup)
        whole = combined(parts)
        is_finite = fail_unless(jnp.isfinite(whole.value), Status.BAD_DATA)
        status = first_failure(whole.status, is_finite)
        terms = jnp.pad(
            parts.value, (0, rounded_up(len(parts.value)) - len(parts.value))
        )
        value, terms = (
            jnp.where(status == 0, a, -jnp.inf) for a in (whole.value, terms)
        )
        return lax.stop_gradient(whole)._replace(
            value=value, status=status, terms=terms
        )

    def groups_of_rows(self, setup: Setup) -> tuple[Any, int]:
        """The place in `of_groups` of each row's group, and the number of those places."""
        return group_numbers(setup.data), len(device_members(setup.data))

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
