"""Stochastic dynamics in a changing environment, by Dynamic Maximum Entropy."""

from . import plot
from ._core.status import SolveError, Status
from .inference import (
    BinomialNoise,
    Fit,
    GaussianNoise,
    PoissonNoise,
    TimeSeries,
    fit,
    log_likelihood,
    simulate,
)
from .io import read_series
from .methods import (
    DME,
    BirthDeath,
    Ensemble,
    FokkerPlanck,
    Point,
    Samples,
    Solution,
    compare,
    solve,
)
from .models import (
    CoxIngersollRoss,
    CustomSDE,
    Diffusion,
    Island,
    Law,
    Model,
    OrnsteinUhlenbeck,
    WrightFisher,
)
from .schedules import (
    Function,
    Periodic,
    PiecewiseConstant,
    PiecewiseLinear,
    Schedule,
    Sinusoid,
    Spline,
    Step,
)

__version__ = "0.1.0"

__all__ = [
    "DME",
    "BinomialNoise",
    "BirthDeath",
    "CoxIngersollRoss",
    "CustomSDE",
    "Diffusion",
    "Ensemble",
    "Fit",
    "FokkerPlanck",
    "Function",
    "GaussianNoise",
    "Island",
    "Law",
    "Model",
    "OrnsteinUhlenbeck",
    "Periodic",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Point",
    "PoissonNoise",
    "Samples",
    "Schedule",
    "Sinusoid",
    "Solution",
    "SolveError",
    "Spline",
    "Status",
    "Step",
    "TimeSeries",
    "WrightFisher",
    "compare",
    "fit",
    "log_likelihood",
    "plot",
    "read_series",
    "simulate",
    "solve",
]
