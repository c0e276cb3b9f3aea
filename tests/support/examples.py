"""The example networks and their certificates, made once for each test process."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

import safemesh

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
REFERENCE = {
    "chain3": {"reliable": 0.7305, "lossy": 0.4550, "product": 0.3821},
    "chain25": {"reliable": 0.6228, "lossy": 0.3479, "product": 0.3023},
    "plane3": {"reliable": 7.336, "lossy": 6.892, "product": 5.306},
    "power4": {"reliable": 4.646, "lossy": 4.461, "product": 2.501},
    "microgrid6": {"reliable": 2.031, "lossy": 2.031, "product": 2.030},
    "platoon7": {"reliable": 1.667, "lossy": 1.578, "product": 0.3354},
}
"""The size of set 0, found separately with cvxpy."""


@cache
def network(name):
    return safemesh.load_network(EXAMPLES / f"{name}.toml")


@cache
def certificate(name, sets=3, shape="union", links="reliable"):
    return safemesh.synthesize(network(name), sets=sets, shape=shape, links=links)


@cache
def lookahead(name, links="lossy"):
    return safemesh.synthesize(network(name), shape="lookahead", links=links)


def moderate_run(network, steps, seed=0):
    """An unfiltered run that just reaches 70% of a limit: a whole-network LQR with exploration."""
    models, rng = network.agents.values(), np.random.default_rng(seed)
    A = np.zeros((len(network.operating_state),) * 2)
    H, h = [], []
    for name, model in network.agents.items():
        columns = np.r_[tuple(network.state_slices[j] for j in model.blocks)]
        A[network.state_slices[name], columns] = model.A[0]
        H.append(model.state_limits.H @ np.eye(len(A))[columns])
        h.append(model.state_limits.h)
    B, on_x = block_diag(*[m.B[0] for m in models]), np.vstack(H) / np.hstack(h)[:, None]
    on_u = block_diag(*[m.input_limits.H / m.input_limits.h[:, None] for m in models])
    R = on_u.T @ on_u
    P = solve_discrete_are(A, B, on_x.T @ on_x, R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    x, u = np.zeros((steps + 1, len(A))), rng.uniform(-1, 1, (steps, len(R))) / np.sqrt(np.diag(R))
    for t in range(steps):
        u[t] -= K @ x[t]
        x[t + 1] = A @ x[t] + B @ u[t]
    share = 0.7 / max((x @ on_x.T).max(), (u @ on_u.T).max())
    return network.operating_state + share * x[:-1], network.operating_input + share * u
