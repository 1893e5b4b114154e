"""The built-in models, and the classes from which users make their own."""

from ..laws import Law
from .base import Model
from .coupled import CoupledDiffusion
from .cox_ingersoll_ross import CoxIngersollRoss
from .custom import CustomSDE
from .diffusion import Diffusion
from .eco_evolution import EcoEvolution
from .general_process import GeneralProcess
from .geometric_brownian import GeometricBrownian
from .island import Island
from .logistic import Logistic
from .metapopulation import Metapopulation
from .ornstein_uhlenbeck import OrnsteinUhlenbeck
from .polygenic import Polygenic
from .sde import SDE
from .standard_families import Family
from .wright_fisher import WrightFisher
