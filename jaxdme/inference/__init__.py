"""From data back to forces."""

from .data import TimeSeries
from .fitting import fit
from .likelihood import log_likelihood
from .noise import BinomialNoise, GaussianNoise, Noise, PoissonNoise
from .result import Fit
from .simulate import simulate

__all__ = [
    "BinomialNoise",
    "Fit",
    "GaussianNoise",
    "Noise",
    "PoissonNoise",
    "TimeSeries",
    "fit",
    "log_likelihood",
    "simulate",
]
