"""Stochastic processes whose stationary law is exp(s α·A) times a baseline."""

from .base import Model
from .cox_ingersoll_ross import CoxIngersollRoss
from .custom import CustomSDE
from .diffusion import Diffusion
from .island import Island
from .law import Law
from .ornstein_uhlenbeck import OrnsteinUhlenbeck
from .wright_fisher import WrightFisher

__all__ = [
    "CoxIngersollRoss",
    "CustomSDE",
    "Diffusion",
    "Island",
    "Law",
    "Model",
    "OrnsteinUhlenbeck",
    "WrightFisher",
]
