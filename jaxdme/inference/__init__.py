"""From data back to forces."""

from .comparison import likelihood_ratio_test
from .data import (
    BinomialNoise,
    GaussianNoise,
    LogNormalNoise,
    Moments,
    NegativeBinomialNoise,
    Noise,
    PoissonNoise,
    Snapshots,
    StudentNoise,
    TimeSeries,
)
from .design import optimise_schedule
from .each import Scan, fit_each
from .fitting import fit
from .likelihood.evaluate import log_likelihood
from .result import Fit, load
from .simulate import simulate

__all__ = [
    "BinomialNoise",
    "Fit",
    "GaussianNoise",
    "LogNormalNoise",
    "Moments",
    "NegativeBinomialNoise",
    "Noise",
    "PoissonNoise",
    "Scan",
    "Snapshots",
    "StudentNoise",
    "TimeSeries",
    "fit",
    "fit_each",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "optimise_schedule",
    "simulate",
]
