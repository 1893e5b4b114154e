"""The coefficients of three Runge-Kutta pairs.

    kᵢ = f(t + cᵢh, y + h Σⱼ aᵢⱼ kⱼ),   y ← y + h Σᵢ bᵢ kᵢ

They are those of diffrax's `Tsit5`, `Kvaerno3` and the implicit half of `KenCarp4`, since
diffrax takes half a second to import.

References:
    Tsitouras (2011), "Runge–Kutta pairs of order 5 (4) satisfying only the first column
    simplifying assumption". Kværnø (2004), "Singly diagonally implicit Runge–Kutta methods
    with an explicit first stage". Kennedy and Carpenter (2003), "Additive Runge–Kutta schemes
    for convection–diffusion–reaction equations".
"""

from typing import NamedTuple

import numpy as np


class Tableau(NamedTuple):
    """A Butcher tableau, with the weights that estimate a step's error."""

    a: np.ndarray  # its last row is b
    error: np.ndarray  # b, less the weights of a method of one order lower
    order: int

    @property
    def c(self) -> np.ndarray:
        return np.round(self.a.sum(axis=1), 13)


def _square(rows: list[list[float]]) -> np.ndarray:
    return np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])


# fmt: off
EXPLICIT = Tableau(
    _square([
        [0.0],
        [0.161],
        [-0.008480655492356989, 0.335480655492357],
        [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
        [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
        [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
         -0.028269050394068383],
        [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742,
         -3.290069515436081, 2.324710524099774],
    ]),
    np.array([
        0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994,
        0.1447110071732629, -0.5823571654525552, 0.45808210592918686, -1 / 66,
    ]),
    order=5,
)
# Its interpolant: the weights of θ⁴, θ³, θ² and θ on each stage, at a share θ of the step.
INTERPOLANT = np.array([
    [-1.053088497729022, 2.913255461821913, -2.763706197274826, 0.9999999999999998],
    [0.1017, -0.2234, 0.1317, 0.0],
    [2.490627285651253, -5.941033872131505, 3.930296236894751, 0.0],
    [-16.5481028892449, 30.33818863028232, -12.41107716693368, 0.0],
    [47.37952196281928, -88.1789048947664, 37.50931341651104, 0.0],
    [-34.87065786149661, 65.09189467479368, -27.89652628919729, 0.0],
    [2.5, -4.0, 1.5, 0.0],
]).T
# fmt: on

GAMMA = 0.43586652150
_THIRD = [
    (6 * GAMMA - 4 * GAMMA**2 - 1) / (4 * GAMMA),
    (1 - 2 * GAMMA) / (4 * GAMMA),
    GAMMA,
]
_FOURTH = [
    (6 * GAMMA - 1) / (12 * GAMMA),
    1 / ((12 - 24 * GAMMA) * GAMMA),
    (6 * GAMMA - 6 * GAMMA**2 - 1) / (6 * GAMMA - 3),
    GAMMA,
]
_STAGES = _square([[0.0], [GAMMA, GAMMA], _THIRD, _FOURTH])
# It is L-stable, so it damps whatever is too fast for its steps.
IMPLICIT = Tableau(_STAGES, _STAGES[3] - _STAGES[2], order=3)

# fmt: off
_SIX_STAGES = _square([
    [0.0],
    [1 / 4, 1 / 4],
    [8611 / 62500, -1743 / 31250, 1 / 4],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768,
     2285395 / 8070912, 1 / 4],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
])
_EMBEDDED = np.array([
    4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912,
    -3700637 / 11593932, 61727 / 225920,
])
# fmt: on
# It is L-stable too.
IMPLICIT_FOURTH = Tableau(_SIX_STAGES, _SIX_STAGES[-1] - _EMBEDDED, order=4)
