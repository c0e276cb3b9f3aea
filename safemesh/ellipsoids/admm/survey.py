"""The one fleet-wide agreement that follows every few iterations: where does the search stand?"""

import math
from dataclasses import dataclass

import numpy as np

from safemesh.collective import Program, agree
from safemesh.ellipsoids.admm.candidate import Claim, FleetClaim
from safemesh.ellipsoids.admm.local import Task
from safemesh.ellipsoids.admm.objective import degree_of, worth
from safemesh.ellipsoids.admm.owner import Residuals
from safemesh.ellipsoids.admm.state import State
from safemesh.model import Array


@dataclass(frozen=True)
class Symptoms:
    """Signs of trouble: one agent's, or the fleet's worst.

    Attributes
    ----------
    disagreement
        The largest entry of a copy's error, where E is near I.
    motion
        The largest |log| of an eigenvalue of E: how far it has moved since the frame last did.
    thinness
        The logarithm of how many times shorter the shortest axis is than the first scale.
    flatness
        The logarithm of the longest axis over the shortest, each state scaled to its extent.
    price
        The multiplier of the budget or of the allotments, whichever is larger.
    """

    disagreement: float
    motion: float
    thinness: float
    flatness: float
    price: float

    @classmethod
    def of(cls, state: State, claim: Claim, scale: Array) -> "Symptoms":
        E = state.ellipsoid.E
        values, vectors = np.linalg.eigh(E)
        values = np.maximum(values, 1e-30)
        axes = state.frame @ vectors * np.sqrt(values)
        shortest = np.linalg.svd(axes / scale[:, None], compute_uv=False)[-1]
        shape = np.linalg.svd(axes / np.linalg.norm(axes, axis=1)[:, None], compute_uv=False)
        return cls(
            disagreement=max(float(np.abs(copy.E - E).max()) for copy in claim.iterate.copies),
            motion=float(np.abs(np.log(values)).max()),
            thinness=-math.log(max(shortest, 1e-300)),
            flatness=-math.log(max(shape[-1] / shape[0], 1e-300)),
            price=max(state.allotments.price(), state.budget.price),
        )


@dataclass(frozen=True)
class Survey:
    """The fleet's totals. Only `own` differs from one agent to the next.

    Attributes
    ----------
    size
        The geometric mean semi-axis of the agreed set.
    agreed, claimed
        The objective of the agreed set and of the claimed one, on the scale of log(size).
    residuals
        The fleet's, for each state.
    unsolved
        How many agents' solvers failed in the last iteration.
    """

    fleet: FleetClaim
    size: float
    agreed: float
    claimed: float
    residuals: Residuals
    unsolved: int
    worst: Symptoms
    own: Symptoms


def survey(
    task: Task, state: State, claim: Claim, residuals: Residuals, scale: Array, point: Array | None
) -> Program[Survey]:
    """`scale` is the agent's first scale, and `point` its region's, in the frame."""
    E, own = state.ellipsoid.E, Symptoms.of(state, claim, scale)
    frame = 2 * np.linalg.slogdet(state.frame)[1]
    claimed = claim.iterate.E[task.model.name] if claim.M else E
    beta, least = claim.terms()
    sums, minima = yield from agree(
        [
            len(E),
            frame + worth(E, None),
            frame + worth(E, point),
            frame + worth(claimed, point),
            residuals.primal,
            residuals.dual,
            not claim.iterate.projection.solved,
            beta,
        ],
        [*least, *(-symptom for symptom in vars(own).values())],
    )
    states, volume, agreed, claimed_worth, primal, dual, unsolved, beta = sums.tolist()
    fleet = FleetClaim.of(task, beta, minima[: len(least)])
    degree = 2 * states * degree_of(point)
    return Survey(
        fleet=fleet,
        size=math.exp(volume / (2 * states)),
        agreed=agreed / degree,
        claimed=claimed_worth / degree + math.log(fleet.shrink) / 2,
        residuals=Residuals(primal / states, dual / states),
        unsolved=int(unsolved),
        worst=Symptoms(*(-minima[len(least) :]).tolist()),
        own=own,
    )
