"""The paper's problem with its corrections, in plain cvxpy with vertex lists: the baseline.

It covers what the paper does: a union for reliable links, with no disturbance.
"""

from itertools import product

import cvxpy as cp
import numpy as np

from safemesh import Network
from safemesh.model import AgentModel, Array

DECAY = 0.999


def vertex_models(model: AgentModel) -> list[tuple[Array, Array]]:
    """The agent's (A, B) at each vertex of its parameters."""
    vertices = model.vertices
    if vertices is None:
        vertices = np.array(list(product([-1.0, 1.0], repeat=len(model.parameters))))
    weights = np.hstack([np.ones((len(vertices), 1)), vertices])
    A, B = np.tensordot(weights, model.A, 1), np.tensordot(weights, model.B, 1)
    return list(zip(A, B, strict=True))


def invariant_set(network: Network) -> tuple[dict[str, cp.Variable], list[cp.Constraint]]:
    """Each agent's E, and the constraints that make them one invariant set within the limits."""
    models = network.agents
    sizes = {name: len(model.states) for name, model in models.items()}
    E = {name: cp.Variable((n, n), symmetric=True) for name, n in sizes.items()}
    S = {
        (name, other): cp.Variable((sizes[other],) * 2, symmetric=True)
        for name, model in models.items()
        for other in model.blocks
    }
    constraints: list[cp.Constraint] = []
    for name, model in models.items():
        E_N = _block_diagonal([E[other] for other in model.blocks])
        Y = cp.Variable((len(model.inputs), E_N.shape[0]))
        own = DECAY * E[name] + S[name, name]
        M = _block_diagonal([own, *(S[name, other] for other in model.neighbours)])
        for A, B in vertex_models(model):
            C = A @ E_N + B @ Y
            constraints.append(cp.bmat([[M, C.T], [C, E[name]]]) >> 0)
        constraints.append(sum(S[other, name] for other in model.blocks) << 0)
        H, h = model.state_limits.H, model.state_limits.h
        constraints.append(cp.diag(H @ E_N @ H.T) <= h**2)
        for row, bound in zip(model.input_limits.H, model.input_limits.h, strict=True):
            used = row[None] @ Y
            constraints.append(cp.bmat([[np.array([[bound**2]]), used], [used.T, E_N]]) >> 0)
    return E, constraints


def solve_set(network: Network, point: dict[str, Array] | None) -> dict[str, Array]:
    """Each agent's E in the largest set, or in the one that is stretched toward `point`."""
    E, constraints = invariant_set(network)
    objective = sum(cp.log_det(block) for block in E.values())
    for name, target in (point or {}).items():
        reach = cp.Variable()
        constraints.append(E[name] >> reach * np.outer(target, target))
        objective += len(target) * cp.log(reach)
    problem = cp.Problem(cp.Maximize(objective), constraints)
    problem.solve(solver=cp.CLARABEL)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(f"the baseline's problem ended as {problem.status}")
    return {name: np.asarray(block.value) for name, block in E.items()}


def _block_diagonal(blocks: list[cp.Expression]) -> cp.Expression:
    return cp.bmat(
        [
            [
                row if i == j else np.zeros((row.shape[0], column.shape[1]))
                for j, column in enumerate(blocks)
            ]
            for i, row in enumerate(blocks)
        ]
    )
