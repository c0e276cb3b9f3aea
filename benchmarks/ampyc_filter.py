"""ampyc's predictive safety filter on a network's nominal model, which knows no uncertainty."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from ampyc.controllers import PSF
from scipy.linalg import block_diag, solve_discrete_are

from safemesh import Network
from safemesh.model import Array

HORIZON = 30


class AmpycFilter:
    """Its terminal set is the largest level set of the whole network's LQR within the limits.

    Where it finds no plan that LQR stands in, and `unsolved` counts the step.
    """

    def __init__(self, network: Network) -> None:
        self.unsolved, self._network = 0, network
        models, identity = network.agents.values(), np.eye(len(network.operating_state))
        near = [identity[np.r_[tuple(network.state_slices[j] for j in m.blocks)]] for m in models]
        A = np.vstack([m.A[0] @ to_x_N for m, to_x_N in zip(models, near, strict=True)])
        B = block_diag(*[m.B[0] for m in models])
        limits = zip((m.state_limits for m in models), near, strict=True)
        on_x = np.vstack([one.H / one.h[:, None] @ to_x_N for one, to_x_N in limits])
        self._on_u = block_diag(*[m.input_limits.H / m.input_limits.h[:, None] for m in models])
        R = self._on_u.T @ self._on_u
        P = solve_discrete_are(A, B, on_x.T @ on_x, R)
        self._K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        rows = np.vstack([on_x, self._on_u @ self._K])
        P *= np.einsum("ki,ij,kj->k", rows, np.linalg.inv(P), rows).max()
        X, U = (SimpleNamespace(A=H, b=np.ones(len(H))) for H in (on_x, self._on_u))
        system = SimpleNamespace(n=len(A), m=len(R), A=A, B=B, X=X, U=U)
        self._psf = PSF(system, SimpleNamespace(N=HORIZON), (P + P.T) / 2, solver="CLARABEL")

    def filter(self, state: Array, proposed: Array) -> Array:
        x, rest = state - self._network.operating_state, self._network.operating_input
        plan = self._psf.solve(x, {"u_L": proposed - rest})[0]
        self.unsolved += plan is None
        u = self._K @ x if plan is None else plan[:, 0]
        return rest + u / max(1.0, (self._on_u @ u).max())

    def how_far(self, direction: Array) -> float:
        """The largest t for which it has a plan from t times this deviation."""
        t, way = cp.Variable(), self._psf.x[:, 0]
        problem = cp.Problem(
            cp.Maximize(t), [way == t * direction, *self._psf.prob.constraints[1:]]
        )
        return float(problem.solve(solver="CLARABEL"))
