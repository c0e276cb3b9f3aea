"""From continuous to discrete time, keeping the graph and staying affine in the parameters."""

from dataclasses import replace

import numpy as np

from safemesh.model import AgentModel, Array
from safemesh.network.schema import Discretization


def at_parameters(stack: Array, delta: Array) -> Array:
    """M(δ) = M[0] + Σ δ_k M[1 + k]."""
    return np.asarray(stack[0] + np.tensordot(delta, stack[1:], axes=1))


def hold_integral(A: Array, dt: float) -> Array:
    """Γ = ∫ exp(A s) ds over one step, which is a corner of the exponential of [[A, I], [0, 0]]."""
    from scipy.linalg import expm, matrix_balance

    n = len(A)
    if not np.isfinite(A * dt).all():
        return np.full((n, n), np.inf)
    # Balanced, the result does not depend on the units of the states.
    balanced, (scale, _) = matrix_balance(A * dt, permute=False, separate=True)
    corner = expm(np.block([[balanced, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
    # Where one state cannot reach another the entry is exactly zero, whatever the rounding.
    reaches = (A != 0) | np.eye(n, dtype=bool)
    for _ in range(n.bit_length()):
        reaches = reaches.astype(float) @ reaches > 0
    return np.asarray(dt * corner * reaches * scale[:, None] / scale)


def discretize(model: AgentModel, dt: float, method: Discretization) -> AgentModel:
    """x+ = x + Γ (A x_N + B u + G w), with Γ = dt I or the hold integral of the own block."""
    n = len(model.states)
    Gamma = dt * np.eye(n)
    if method != "euler":
        Gamma = hold_integral(at_parameters(model.A[:, :, :n], model.nominal), dt)
    A = Gamma @ model.A
    A[0, :, :n] += np.eye(n)
    return replace(model, A=A, B=Gamma @ model.B, G=Gamma @ model.G)
