"""The backup that needs no message."""

import numpy as np

from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.inputs import project_input
from safemesh.model import AgentModel, Array

HUGE = 1e100


def own_state_backup(model: AgentModel, share: EllipsoidShare, own_state: Array) -> Array:
    """u = F x, projected onto the input limits. It is safe under a lossy certificate only."""
    F = share.parts[0].gain(model)[:, model.blocks[model.name]]
    return project_input(model, model.operating_input + F @ tame(own_state - model.operating_state))


def tame(deviation: Array) -> Array:
    """Put NaN at the operating point and cut huge entries, so that a backup is always finite."""
    tamed: Array = np.where(np.isnan(deviation), 0.0, deviation).clip(-HUGE, HUGE)
    return tamed
