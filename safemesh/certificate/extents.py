"""How far a certificate lets each state go, in the user's own units."""

import math
from dataclasses import dataclass

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.model import Array, Limits


@dataclass(frozen=True)
class Extent:
    """One state can go `down` and `up` from `centre`, within its limits `low` and `high`."""

    agent: str
    state: str
    centre: float
    down: float
    up: float
    low: float
    high: float

    @property
    def fraction(self) -> float | None:
        """How much of the way to the nearer limit that is, if there is one."""
        way, extent = min((self.centre - self.low, self.down), (self.high - self.centre, self.up))
        return extent / way if math.isfinite(way) else None


def extents(certificate: Certificate) -> list[Extent]:
    """In the order of a flat state."""
    network, both_ways = certificate.network, certificate.geometry.extents().T
    found = []
    for name, model in network.agents.items():
        centre, own = model.operating_state, both_ways[network.state_slices[name]]
        columns = np.column_stack([centre, own, bounds(model.state_limits, centre)])
        rows = zip(model.states, columns.tolist(), strict=True)
        found += [Extent(name, state, *row) for state, row in rows]
    return found


def bounds(limits: Limits, centre: Array) -> Array:
    """[low, high] for each entry of `centre`, in absolute units, from limits on it alone."""
    found = np.tile([-math.inf, math.inf], (len(centre), 1))
    for row, h in zip(limits.H, limits.h, strict=True):
        (columns,) = np.nonzero(row)
        if len(columns) == 1 and (k := columns[0]) < len(centre):
            bound = centre[k] + h / row[k]
            if row[k] > 0:
                found[k, 1] = min(found[k, 1], bound)
            else:
                found[k, 0] = max(found[k, 0], bound)
    return found
