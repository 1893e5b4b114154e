"""Stochastic dynamics in a changing environment, by Dynamic Maximum Entropy."""

from . import extend, plot
from ._core.status import SolveError, Status
from .data import (
    BinomialNoise,
    GaussianNoise,
    LogNormalNoise,
    Moments,
    NegativeBinomialNoise,
    PoissonNoise,
    Snapshots,
    StudentNoise,
    TimeSeries,
)
from .fitting.comparison import likelihood_ratio_test
from .fitting.design import optimise_schedule
from .fitting.fit import fit
from .fitting.likelihood import log_likelihood
from .fitting.result import Fit, load
from .fitting.scans.fit_each import fit_each
from .io import read_schedule, read_series, read_snapshots, read_sync
from .laws import Beta, Normal, Point, Samples
from .methods import (
    DME,
    BirthDeath,
    Ensemble,
    FokkerPlanck,
    PathIntegral,
    Solution,
    TransitionMatrices,
    ode_term,
)
from .models import (
    SDE,
    CoupledDiffusion,
    CoxIngersollRoss,
    CustomSDE,
    Diffusion,
    EcoEvolution,
    Family,
    GeometricBrownian,
    Island,
    Law,
    Logistic,
    Metapopulation,
    Model,
    OrnsteinUhlenbeck,
    Polygenic,
    WrightFisher,
)
from .processes import Interval
from .schedules import (
    ByGroup,
    Function,
    Periodic,
    PiecewiseConstant,
    PiecewiseLinear,
    Random,
    Response,
    Schedule,
    Sinusoid,
    Spline,
    Step,
)
from .solving.compare import compare
from .solving.first_passage import first_passage
from .solving.simulate import simulate
from .solving.solve import solve
from .solving.sweep import sweep

__version__ = "0.1.0"

__all__ = [
    "DME",
    "SDE",
    "Beta",
    "BinomialNoise",
    "BirthDeath",
    "ByGroup",
    "CoupledDiffusion",
    "CoxIngersollRoss",
    "CustomSDE",
    "Diffusion",
    "EcoEvolution",
    "Ensemble",
    "Family",
    "Fit",
    "FokkerPlanck",
    "Function",
    "GaussianNoise",
    "GeometricBrownian",
    "Interval",
    "Island",
    "Law",
    "LogNormalNoise",
    "Logistic",
    "Metapopulation",
    "Model",
    "Moments",
    "NegativeBinomialNoise",
    "Normal",
    "OrnsteinUhlenbeck",
    "PathIntegral",
    "Periodic",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Point",
    "PoissonNoise",
    "Polygenic",
    "Random",
    "Response",
    "Samples",
    "Schedule",
    "Sinusoid",
    "Snapshots",
    "Solution",
    "SolveError",
    "Spline",
    "Status",
    "Step",
    "StudentNoise",
    "TimeSeries",
    "TransitionMatrices",
    "WrightFisher",
    "compare",
    "extend",
    "first_passage",
    "fit",
    "fit_each",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "ode_term",
    "optimise_schedule",
    "plot",
    "read_schedule",
    "read_series",
    "read_snapshots",
    "read_sync",
    "simulate",
    "solve",
    "sweep",
]
