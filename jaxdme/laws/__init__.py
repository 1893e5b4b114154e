"""One probability distribution, however it was computed."""

from .base import Law, compiled, expectation
from .beta import Beta
from .discrete import Point, Samples, WeightedStates, law_of, marginal_of
from .normal import Normal
