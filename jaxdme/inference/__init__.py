"""From data back to forces."""

from .comparison import likelihood_ratio_test
from .data import TimeSeries
from .design import optimise_schedule
from .fitting import fit
from .likelihood import log_likelihood
from .noise import BinomialNoise, GaussianNoise, LogNormalNoise, Noise, PoissonNoise
from .populations import Moments, Snapshots
from .result import Fit, load
from .simulate import simulate

__all__ = [
    "BinomialNoise",
    "Fit",
    "GaussianNoise",
    "LogNormalNoise",
    "Moments",
    "Noise",
    "PoissonNoise",
    "Snapshots",
    "TimeSeries",
    "fit",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "optimise_schedule",
    "simulate",
]
