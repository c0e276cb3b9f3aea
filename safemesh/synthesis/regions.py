"""The Voronoi regions over which a union's sets are spread. Each agent works on its own slice.

Set 0 belongs to the origin's region. Set j > 0 belongs to that of a random point p, and is
stretched toward it: it maximises Σ_i (log det E_i + STRETCH · n_i · log s_i) with E_i ⪰ s_i p_i p_i'.
"""

import numpy as np

from safemesh.model import AgentModel, Array
from safemesh.synthesis.scaling import invert_frame

STRETCH = 1
"""The weight of the stretch beside the volume, for each state. A whole number."""

_CANDIDATES = 256


def region_points(model: AgentModel, index: int, P: Array, seed: int, sets: int) -> Array:
    """The agent's slice of each region's point, of shape (sets, n). Row 0 is the origin.

    `index` is the agent's place in the fleet and P its block of set 0. Points are uniform within
    the agent's own limits, and within set 0's extent along a state that no limit touches. Point j
    does not depend on the number of sets.
    """
    n = len(model.states)
    limits = model.state_limits
    H = limits.H[:, :n] / limits.h[:, None]
    tightest = np.abs(H).max(axis=0, initial=0.0)
    extent = np.sqrt(np.diag(invert_frame(P)))
    box = np.divide(1.0, tightest, out=extent, where=tightest > 0)
    points = np.zeros((sets, n))
    for j in range(1, sets):
        candidates = np.random.default_rng([seed, index, j]).uniform(-1, 1, (_CANDIDATES, n)) * box
        load = (candidates @ H.T).max(axis=1, initial=0.0)
        first = np.argmax(load <= 1)
        points[j] = candidates[first] / max(1.0, load[first])
    return points


def reach_terms(points: Array, P_0: Array, P: Array, region: int) -> Array:
    """The agent's terms for `is_reached`, none negative. The fleet adds them up.

    Distance is measured in set 0's metric, which has no units. P is the block of set `region`.
    """
    own = points[region]
    return np.concatenate(
        [
            [own @ P @ own],
            np.einsum("ki,ij,kj->k", points, P_0, points),
            np.einsum("ki,ij,kj->k", points - own, P_0, points - own),
        ]
    )


def is_reached(sums: Array, region: int) -> bool:
    """Whether the set's farthest point toward its region's point lies in that region."""
    if region == 0:
        return True
    squares, distances = np.split(sums[1:], 2)
    products = (squares + squares[region] - distances) / 2
    t = 1 / np.sqrt(max(sums[0], 1.0))
    return bool(np.argmin(squares - 2 * t * products) == region)
