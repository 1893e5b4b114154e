"""Observations of a process, and the noise in them."""

from .heavy_noise import NegativeBinomialNoise, StudentNoise
from .noise import BinomialNoise, GaussianNoise, LogNormalNoise, Noise, PoissonNoise
from .populations import Moments, Snapshots
from .series import TimeSeries
