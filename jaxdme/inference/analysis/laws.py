"""Which method gives the laws after a fit. Transition matrices give only a likelihood."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...methods import DME, FokkerPlanck
from ..data import TimeSeries
from ..likelihood.evaluate import DME_OFF, evaluate, next_default
from ..likelihood.setup import Setup


class ForLaws(NamedTuple):
    """A fit's setup, with a method whose laws can be trusted."""

    accurate: Setup
    # DME, if it was passed over for being this far off in log-likelihood.
    by_dme: Setup | None = None
    difference: float = 0.0

    def setup_for(self, group: Any) -> Setup:
        """The law of a new population stays DME's, since users read its effective forces."""
        data = self.accurate.data
        is_one = isinstance(data, TimeSeries) and len(data.labels) == 1
        if self.by_dme is None or group is not None or is_one:
            return self.accurate
        warnings.warn(
            "This prediction is by DME, which is a poor approximation here: its "
            f"log-likelihood is {self.difference:+.2g} from the fit's. For an accurate one, "
            "use solve(fit.model, fit.forces, ts, fit.initial, FokkerPlanck()).",
            RuntimeWarning,
            stacklevel=3,
        )
        return self.by_dme


def for_laws(setup: Setup, log_likelihood: float) -> ForLaws:
    other = next_default(setup.method)
    if other is None:
        return ForLaws(setup)
    setup = setup._replace(method=other)
    if not isinstance(other, DME):
        return ForLaws(setup)
    difference = float(evaluate(setup).value) - log_likelihood
    if abs(difference) <= DME_OFF:
        return ForLaws(setup)
    on_a_grid = setup._replace(method=FokkerPlanck())
    return ForLaws(on_a_grid, setup if np.isfinite(difference) else None, difference)
