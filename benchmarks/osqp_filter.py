"""The usual alternative: a quadratic program that keeps the next state within its limits.

It looks one step ahead, so unlike safemesh it can run out of feasible inputs.
"""

from itertools import product

import numpy as np
import osqp
from scipy import sparse

import safemesh
from safemesh.model import Array


class OneStepFilter:
    """Minimises ‖u - proposed‖² subject to the limits, for every vertex of the parameters.

    It is written for speed, for plants with a certain B, an operating point at zero and limits on
    each agent's own state: one row for each limit, with the worst vertex taken in numpy.
    """

    def __init__(self, network: safemesh.Network) -> None:
        agents, states = network.agents.values(), np.eye(len(network.operating_state))
        most = 2 ** max(len(model.parameters) for model in agents)
        drifts, gains = [], []
        for model in agents:
            H = model.state_limits.H[:, : len(model.states)]
            to_neighbourhood = np.vstack([states[network.state_slices[j]] for j in model.blocks])
            corners = [(1, *signs) for signs in product((-1, 1), repeat=len(model.parameters))]
            drift = H @ np.tensordot(corners, model.A, 1) @ to_neighbourhood
            drifts.append(np.resize(drift, (most, *drift.shape[1:])))
            gains.append(H @ model.B[0])
        self._drift = sparse.csr_array(np.concatenate(drifts, axis=1).reshape(-1, len(states)))
        self._room = np.concatenate([model.state_limits.h for model in agents])
        self._upper = np.concatenate([self._room, *[model.input_limits.h for model in agents]])
        input_rows = sparse.block_diag([model.input_limits.H for model in agents])
        rows = sparse.vstack([sparse.block_diag(gains), input_rows])
        self._solver = osqp.OSQP()
        self._solver.setup(
            P=sparse.csc_matrix(sparse.identity(rows.shape[1])),
            q=np.zeros(rows.shape[1]),
            A=sparse.csc_matrix(rows),
            l=np.full(len(self._upper), -np.inf),
            u=self._upper,
            warm_starting=True,
            verbose=False,
        )

    def filter(self, state: Array, proposed: Array) -> Array:
        limits = len(self._room)
        self._upper[:limits] = self._room - (self._drift @ state).reshape(-1, limits).max(axis=0)
        self._solver.update(q=-proposed, u=self._upper)
        return self._solver.solve(raise_error=True).x
