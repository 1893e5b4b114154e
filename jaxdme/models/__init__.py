"""Stochastic processes whose stationary law is exp(s α·A) times a baseline."""

from .base import Model
from .cox_ingersoll_ross import CoxIngersollRoss
from .custom import CustomSDE
from .diffusion import Diffusion
from .island import Island
from .law import Law
from .many import CoupledDiffusion, EcoEvolution, Polygenic
from .ornstein_uhlenbeck import OrnsteinUhlenbeck
from .wright_fisher import WrightFisher

__all__ = [
    "CoupledDiffusion",
    "CoxIngersollRoss",
    "CustomSDE",
    "Diffusion",
    "EcoEvolution",
    "Island",
    "Law",
    "Model",
    "OrnsteinUhlenbeck",
    "Polygenic",
    "WrightFisher",
]
