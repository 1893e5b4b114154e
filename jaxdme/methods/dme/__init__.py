"""Dynamic Maximum Entropy."""

from .method import DME
from .term import ode_term
