"""Methods that hold the probability of every cell or state.

Each makes the process a Markov chain that jumps between neighbouring nodes, and solves that
chain's master equation. There are three kinds of `Chain`: `Line` has moving nodes for one
variable, `Lattice` has fixed nodes for two, and `Counts` has a node for each whole number. A
`Plane` is a `Lattice` with fluxes that suit a process in detailed balance.

A `Line` is the largest. `mesh` says where its nodes should be, `placement` puts them there at
the start and after a sharp observation, `motion` moves them during a step, and `rates` gives
the jumps between them.
"""

from .method import BirthDeath, FokkerPlanck
