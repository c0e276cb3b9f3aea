"""The Voronoi regions over which a union's sets are spread. Each agent works on its own slice.

Set 0 is the largest set. Set j > 0 belongs to the region of a random point p, and is stretched
toward it: it maximises Σ_i (log det E_i + STRETCH · n_i · log s_i) with E_i ⪰ s_i p_i p_i'.
"""

import math

import numpy as np

from safemesh.ellipsoids.synthesis.scaling import invert_frame
from safemesh.filters.nearest import nearest_in_polytope
from safemesh.model import AgentModel, Array

STRETCH = 1
"""The weight of the stretch beside the volume, for each state. A whole number."""

_CANDIDATES = 256


def region_points(model: AgentModel, index: int, P: Array, seed: int, sets: int) -> Array:
    """The agent's slice of each region's point, of shape (sets, n). Row 0 is not used.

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
    """The agent's terms for `is_reached`, which the fleet adds up. P is set `region`'s block.

    Distance is measured in set 0's metric, which has no units. Region j is then the polytope
    a_k'x ≤ b_k, with a_k = 2 P_0 (p_k - p_j) and b_k = p_k'P_0 p_k - p_j'P_0 p_j. The terms are b
    and the products a_k'E a_l.
    """
    squares = np.einsum("ki,ij,kj->k", points, P_0, points)
    normals = 2 * (points[1:] - points[region]) @ P_0
    products = normals @ invert_frame(P) @ normals.T
    return np.concatenate([squares[1:] - squares[region], products.ravel()])


def is_reached(sums: Array, region: int) -> bool:
    """Whether the set meets its region: whether the least level there is at most 1."""
    count = math.isqrt(len(sums))  # there are count + count² sums
    b, products = sums[:count], sums[count:].reshape(count, count)
    if (b >= 0).all():
        return True
    values, vectors = np.linalg.eigh(products)
    normals = vectors * np.sqrt(np.maximum(values, 0.0))  # in coordinates where the set is a ball
    others = np.arange(1, count + 1) != region
    found = nearest_in_polytope(np.zeros(count), normals[others], b[others])
    return found is not None and bool(found[0] @ found[0] <= 1)
