"""The contracts that jaxdme is made of. Subclass one to add a part of your own.

| Contract | It knows |
|---|---|
| `Process` | A drift, a variance, a domain and named parameters |
| `Family` | The laws that DME projects a process on |
| `Law` | One probability distribution |
| `Method`, with its `Filter` | How to carry a law through time |
| `Noise` | How an observation differs from the state |
| `Schedule` | A value at each time, and where it jumps |

The other names are the arguments and results of their methods.
"""

from .data import Noise
from .families import Constraints, Family, Projection, Summary
from .laws import Law
from .methods import Filter, FilterState, Method, Observation
from .methods.problem import Problem
from .processes import Process
from .schedules import Schedule

__all__ = [
    "Constraints",
    "Family",
    "Filter",
    "FilterState",
    "Law",
    "Method",
    "Noise",
    "Observation",
    "Problem",
    "Process",
    "Projection",
    "Schedule",
    "Summary",
]
