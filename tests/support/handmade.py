"""Models and parts that are small enough to prove with pencil and paper."""

import numpy as np

from safemesh.ellipsoids.parts import SetPart, Witness
from safemesh.model import AgentModel, Limits


def limits(rows, columns):
    """From rows of the form (*H, h)."""
    table = np.array(rows, dtype=float).reshape(-1, columns + 1)
    return Limits(table[:, :-1], table[:, -1], tuple(f"row {k}" for k in range(len(table))))


def model(name, sizes, A, B=None, G=None, state_limits=(), input_limits=(), vertices=None):
    """`sizes` gives the agent's number of states, then each neighbour's."""
    A = np.array(A, dtype=float)
    B, G = (np.zeros((*A.shape[:2], 0)) if M is None else np.array(M, dtype=float) for M in (B, G))
    return AgentModel(
        name=name,
        states=tuple(f"x{k}" for k in range(A.shape[1])),
        inputs=tuple(f"u{k}" for k in range(B.shape[2])),
        operating_states={agent: np.zeros(size) for agent, size in sizes.items()},
        operating_input=np.zeros(B.shape[2]),
        A=A,
        B=B,
        G=G,
        parameters=tuple(f"p{k}" for k in range(len(A) - 1)),
        nominal=np.zeros(len(A) - 1),
        vertices=None if vertices is None else np.array(vertices, dtype=float),
        disturbance_range=np.tile([-1.0, 1.0], (G.shape[2], 1)),
        state_limits=limits(state_limits, A.shape[2]),
        input_limits=limits(input_limits, B.shape[2]),
    )


def part(P=1.0, K=None, beta=(), decay=None, S=None, mu=None, X=None):
    """A bare number stands for a 1x1 matrix."""

    def matrix(value):
        return np.array(value, dtype=float, ndmin=2)

    def blocks(named):
        return {name: matrix(block) for name, block in (named or {}).items()}

    X = None if X is None else tuple(map(matrix, X))
    witness = Witness(np.array(beta, dtype=float), decay, blocks(S), mu or {}, X)
    return SetPart(matrix(P), blocks(K), witness)
