"""From an iterate, whose copies still disagree, to a set that the verifier accepts.

An agent's projection proves V_i+ ≤ Σ_j x_j'Γ_ij x_j + Σβw², with Γ_ij = Ẽ_j⁻¹ M_ij Ẽ_j⁻¹ from its
own copies Ẽ_j. That holds whatever the other agents think. So each agent keeps its own copy of
E_i, and the only thing that the disagreement can spoil is the budget.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from safemesh.certificate.parts import SetPart
from safemesh.certificate.verifier import check_allotments, check_budget, check_part
from safemesh.collective import Program, agree
from safemesh.model import Array
from safemesh.synthesis.admm_iteration import Iterate, swap
from safemesh.synthesis.admm_local import Task
from safemesh.synthesis.lmis import margin_per_step

_ROOM = 1e-6
_HOPELESS = 1e12


@dataclass(frozen=True, eq=False)
class Verified:
    """An agent's part of a set that every agent has checked."""

    part: SetPart
    neighbour_P: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Claim:
    """What one agent's projection says of the set made of everybody's own copies.

    Attributes
    ----------
    M
        The agent's blocks, moved from its copies to the owners' E.
    decay
        The least λ, or Σμ, that the agent can prove.
    shrink
        The largest c for which cE meets the agent's limits.
    """

    iterate: Iterate
    M: Mapping[str, Array]
    decay: float
    beta: float
    shrink: float

    @property
    def hopeless(self) -> bool:
        return self.decay >= _HOPELESS


def make_claim(task: Task, iterate: Iterate) -> Claim:
    projection, E = iterate.projection, iterate.E
    beta = float(projection.lmis.beta.value(projection.x).sum())
    room = margin_per_step(projection.lmis.scaled, _ROOM)
    try:
        with np.errstate(all="raise", under="ignore"):
            M = {name: _moved(M, projection.pairs[name].E, E[name]) for name, M in projection.M.items()}
            if task.shape == "product":
                decay = sum(_shares(M, E).values())
            else:
                own = E[task.model.name]
                allotted = sum(_moved(copy.S, copy.E, own) for copy in iterate.copies if copy.S.any())
                decay = max(_ratio(iterate.decay * own + allotted, own), 0.0)
            shrink = _largest_shrink(task, iterate)
    except (np.linalg.LinAlgError, FloatingPointError):
        return Claim(iterate, {}, _HOPELESS, 0.0, 1.0)
    return Claim(iterate, M, min(decay + room, _HOPELESS), beta, shrink)


def certify(task: Task, claim: Claim, decay: float, shrink: float) -> Program[Verified | None]:
    """Build the set for the fleet's `decay` and `shrink`, and have every agent verify its part."""
    model, projection, E = task.model, claim.iterate.projection, claim.iterate.E
    if task.shape == "product":
        part = projection.lmis.part(projection.x, mu=_shares(claim.M, E), shrink=shrink)
    else:
        S = {**claim.M, model.name: claim.M[model.name] - decay * E[model.name]}
        part = projection.lmis.part(projection.x, decay=decay, S=S, shrink=shrink)
    outgoing = {name: [part.P, part.witness.S.get(name, np.zeros_like(E[name]))] for name in model.blocks}
    heard = yield from swap(model, outgoing, 1)
    neighbour_P = {name: heard[name][0].copy() for name in model.neighbours}
    failures = check_part(model, task.shape, part, neighbour_P)
    if task.shape == "union":
        failures += check_allotments(model, part.P, [S for _, S in heard.values()])
    (failed, beta), _ = yield from agree([len(failures), part.witness.beta.sum()])
    if failed or (task.shape == "union" and check_budget(decay, beta)):
        return None
    return Verified(part, neighbour_P)


def _moved(M: Array, copy: Array, E: Array) -> Array:
    """The block that stands, beside E, for the same quadratic form as M does beside `copy`."""
    np.linalg.cholesky(copy)
    change = np.linalg.solve(copy, E)
    return np.asarray(change.T @ M @ change)


def _ratio(M: Array, E: Array) -> float:
    """The least μ with M ⪯ μE."""
    inverse = np.linalg.inv(np.linalg.cholesky(E))
    return float(np.linalg.eigvalsh(inverse @ M @ inverse.T)[-1])


def _shares(M: Mapping[str, Array], E: Mapping[str, Array]) -> dict[str, float]:
    return {name: max(_ratio(block, E[name]), 0.0) for name, block in M.items()}


def _largest_shrink(task: Task, iterate: Iterate) -> float:
    lmis, x = iterate.projection.lmis, iterate.projection.x
    scaled = lmis.scaled
    reaches = []
    for name, block in task.model.blocks.items():
        K = np.zeros((scaled.O.shape[1], block.stop - block.start))
        if name in lmis.Y:
            K = np.linalg.solve(iterate.projection.pairs[name].E, lmis.Y[name].value(x).T).T
        rows = np.vstack([scaled.H[:, block], scaled.O @ K])
        reaches.append(np.linalg.norm(rows @ np.linalg.cholesky(iterate.E[name]), axis=1))
    reach = np.linalg.norm(reaches, 1 if task.shape == "product" else 2, axis=0)
    return (1 - _ROOM) / float(reach.max(initial=1e-3)) ** 2
