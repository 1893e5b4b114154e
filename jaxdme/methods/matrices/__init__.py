"""The whole law of one variable as masses on nodes, which matrices move through time.

`spacing`, `basis` and `nodes` make the nodes, and `placement` says where they go. `generator`
is the Fokker-Planck equation on them. `fixed`, `cycles` and `stepped` are the filters that
solve it, and `law` turns masses back into a density. `method` chooses among all these.
`product` builds the method for several variables from the same nodes.
"""

from .method import NodeMethod, TransitionMatrices, is_shared
from .path_integral import PathIntegral
