"""Stochastic processes: a drift, a variance, a domain and named parameters."""

from .base import Process, coefficients_of, has_one_variable, interval_of
from .domain import Interval
from .parameters import as_field, parameter_status
from .splitting import Part, Splitting
