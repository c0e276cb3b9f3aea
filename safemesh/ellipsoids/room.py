"""How much room a certificate leaves, in the user's own units."""

import math
from dataclasses import dataclass

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.model import Array, Limits


@dataclass(frozen=True)
class Room:
    """One state can go `reach` to either side of `centre`, within its limits `low` and `high`."""

    agent: str
    state: str
    centre: float
    reach: float
    low: float
    high: float

    @property
    def share(self) -> float | None:
        """The reach as a share of the way to the nearer limit, if there is one."""
        distance = min(self.centre - self.low, self.high - self.centre)
        return self.reach / distance if math.isfinite(distance) else None


def rooms(certificate: Certificate) -> list[Room]:
    """Each state's farthest reach in any set, √(P⁻¹)_kk, in the order of a flat state."""
    found = []
    for name, model in certificate.network.agents.items():
        E = shape_matrices(certificate, name)
        reaches = np.sqrt(np.diagonal(E, axis1=1, axis2=2).max(axis=0))
        columns = np.column_stack(
            [model.operating_state, reaches, bounds(model.state_limits, model.operating_state)]
        )
        rows = zip(model.states, columns.tolist(), strict=True)
        found += [Room(name, state, *row) for state, row in rows]
    return found


def shape_matrices(certificate: Certificate, agent: str) -> Array:
    """E = P⁻¹ of one agent in each set, inverted with a unit diagonal so that units do no harm."""
    P = np.array([parts[agent].P for parts in certificate.sets])
    scale = np.sqrt(np.diagonal(P, axis1=1, axis2=2))[:, :, None]
    return np.asarray(np.linalg.inv(P / scale / scale.mT) / scale / scale.mT)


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
