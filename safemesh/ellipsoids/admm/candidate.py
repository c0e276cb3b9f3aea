"""From an iterate, whose copies still disagree, to a set that the verifier accepts.

An agent's projection proves V_i+ ≤ Σ_j x_j'Γ_ij x_j + Σβw², with Γ_ij = Ẽ_j⁻¹ M_ij Ẽ_j⁻¹ from its
own copies Ẽ_j. That holds whatever the other agents think. So each agent keeps its own copy of
E_i, one common factor fits the set to the limits, and disagreement can only overdraw the budget.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from safemesh.collective import Program, agree
from safemesh.ellipsoids.admm.iteration import Iterate
from safemesh.ellipsoids.admm.links import swap
from safemesh.ellipsoids.admm.local import Task
from safemesh.ellipsoids.admm.state import State
from safemesh.ellipsoids.parts import SetPart
from safemesh.ellipsoids.synthesis.lmis import margin_per_step
from safemesh.ellipsoids.verifier.checks import check_allotments, check_budget, check_part
from safemesh.model import Array

_ROUNDING = 1e-8
"""For the verifier's allowance for rounding, as a fraction of the rate."""
_HOPELESS = 1e12


@dataclass(frozen=True, eq=False)
class Verified:
    """An agent's part of a set that every agent has checked."""

    part: SetPart
    neighbour_P: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Claim:
    """What one agent can prove of the set made of everybody's own copies.

    Attributes
    ----------
    M
        The agent's blocks, moved from its copies to the owners'. Empty if it can prove nothing.
    decay
        The least λ, or Σμ, that will do.
    shrink
        The largest c for which cE meets the agent's limits.
    """

    iterate: Iterate
    M: Mapping[str, Array]
    decay: float = _HOPELESS
    beta: float = 0.0
    shrink: float = 1.0

    def terms(self) -> tuple[float, list[float]]:
        """The agent's term of one sum and of three minima, for `FleetClaim.of`."""
        cover = (1 - self.decay) / max(self.beta, 1 / _HOPELESS)
        return self.beta, [self.shrink, -self.decay, cover]


@dataclass(frozen=True)
class FleetClaim:
    """The fleet's claims together. The set is invariant if `slack`, of the budget, is positive."""

    decay: float
    shrink: float
    slack: float

    @classmethod
    def of(cls, task: Task, beta: float, minima: Array) -> "FleetClaim":
        shrink, decay, cover = float(minima[0]), -float(minima[1]), float(minima[2])
        if task.shape == "union":
            return cls(decay, shrink, 1 - decay - beta / shrink)
        # Each agent has a budget of its own, and this bounds the slack of them all from below.
        return cls(decay, shrink, (1 - decay) * (1 - 1 / (cover * shrink) if cover > 0 else 1))


def make_claim(task: Task, iterate: Iterate) -> Claim:
    if iterate.projection.solved:
        try:
            with np.errstate(all="raise", under="ignore"):
                return _claim(task, iterate)
        except (np.linalg.LinAlgError, FloatingPointError):
            pass  # early on, a copy can be singular
    return Claim(iterate, {})


def _claim(task: Task, iterate: Iterate) -> Claim:
    projection, E = iterate.projection, iterate.E
    M = {name: _moved(M, projection.copies[name].E, E[name]) for name, M in projection.M.items()}
    if task.shape == "product":
        decay = sum(_multipliers(M, E).values())
    else:
        own = E[task.model.name]
        allotted = sum(_moved(copy.S, copy.E, own) for copy in iterate.copies if copy.S.any())
        decay = max(_ratio(iterate.decay * own + allotted, own), 0.0)
    decay = min(decay + margin_per_step(projection.lmis.scaled, _ROUNDING), _HOPELESS)
    beta = max(float(projection.lmis.beta.value(projection.x).sum()), 0.0)
    return Claim(iterate, M, decay, beta, _largest_shrink(task, iterate))


def certify(task: Task, state: State, claim: Claim, fleet: FleetClaim) -> Program[Verified | None]:
    """Build the set, and have every agent run the verifier on its part. None if any refuses.

    The claims were good, so a refusal means an inexact solve. That agent then leaves more slack.
    """
    model, part = task.model, _part(task, claim, fleet)
    outgoing = {
        name: [part.P, part.witness.S.get(name, np.zeros_like(E))]
        for name, E in claim.iterate.E.items()
    }
    heard = yield from swap(model, outgoing, on_sender=1)
    neighbour_P = {name: heard[name][0] for name in model.neighbours}
    failures = check_part(model, task.shape, part, neighbour_P)
    if task.shape == "union":
        failures += check_allotments(model, part.P, [S for _, S in heard.values()])
    if failures:
        state.widen_solver_margin()
    (failed, beta), _ = yield from agree([len(failures), part.witness.beta.sum()])
    if failed or (task.shape == "union" and check_budget(fleet.decay, beta)):
        return None
    return Verified(part, neighbour_P)


def _part(task: Task, claim: Claim, fleet: FleetClaim) -> SetPart:
    projection, E, own = claim.iterate.projection, claim.iterate.E, task.model.name
    if task.shape == "product":
        return projection.lmis.part(projection.x, mu=_multipliers(claim.M, E), shrink=fleet.shrink)
    S = {**claim.M, own: claim.M[own] - fleet.decay * E[own]}
    return projection.lmis.part(projection.x, decay=fleet.decay, S=S, shrink=fleet.shrink)


def _moved(M: Array, copy: Array, E: Array) -> Array:
    """The block that stands, beside E, for the same quadratic form as M does beside `copy`."""
    change = np.linalg.solve(copy, E)
    return np.asarray(change.T @ M @ change)


def _ratio(M: Array, E: Array) -> float:
    """The least μ with M ⪯ μE."""
    inverse = np.linalg.inv(np.linalg.cholesky(E))
    return float(np.linalg.eigvalsh(inverse @ M @ inverse.T)[-1])


def _multipliers(M: Mapping[str, Array], E: Mapping[str, Array]) -> dict[str, float]:
    return {name: max(_ratio(block, E[name]), 0.0) for name, block in M.items()}


def _largest_shrink(task: Task, iterate: Iterate) -> float:
    projection = iterate.projection
    scaled, Y = projection.lmis.scaled, projection.lmis.Y
    reaches = []
    for name, block in task.model.blocks.items():
        K = np.zeros((scaled.O.shape[1], block.stop - block.start))
        if name in Y:
            K = np.linalg.solve(projection.copies[name].E, Y[name].value(projection.x).T).T
        rows = np.vstack([scaled.H[:, block], scaled.O @ K])
        reaches.append(np.linalg.norm(rows @ np.linalg.cholesky(iterate.E[name]), axis=1))
    reach = np.linalg.norm(reaches, 1 if task.shape == "product" else 2, axis=0)
    return (1 - margin_per_step(scaled, 100 * _ROUNDING)) / float(reach.max(initial=1e-3)) ** 2
