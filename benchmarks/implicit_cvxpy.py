"""The paper's implicit filter as one parametrised cvxpy problem, compiled once: the baseline."""

import cvxpy as cp
import numpy as np

from benchmarks.plain_cvxpy import invariant_set, vertex_models
from safemesh import Network
from safemesh.model import Array


class ImplicitInCvxpy:
    """For a network whose operating point is the origin."""

    def __init__(self, network: Network) -> None:
        self._x = cp.Parameter(len(network.operating_state))
        self._proposed = cp.Parameter(len(network.operating_input))
        self._u = cp.Variable(len(network.operating_input))
        E, constraints = invariant_set(network)
        shares = {name: cp.Variable((1, 1)) for name in network.agents}
        for name, model in network.agents.items():
            x_N = cp.hstack([self._x[network.state_slices[other]] for other in model.blocks])
            u = self._u[network.input_slices[name]]
            constraints.append(model.input_limits.H @ u <= model.input_limits.h)
            for A, B in vertex_models(model):
                following = cp.reshape(A @ x_N + B @ u, (len(A), 1), order="C")
                constraints.append(
                    cp.bmat([[shares[name], following.T], [following, E[name]]]) >> 0
                )
        constraints.append(sum(shares.values()) <= 1)
        objective = cp.Minimize(cp.sum_squares(self._u - self._proposed))
        self._problem = cp.Problem(objective, constraints)

    def filter(self, state: Array, proposed: Array) -> Array:
        self._x.value, self._proposed.value = state, proposed
        self._problem.solve(solver=cp.CLARABEL, enforce_dpp=True)
        if self._problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"the baseline's problem ended as {self._problem.status}")
        return np.asarray(self._u.value)
