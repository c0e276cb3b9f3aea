"""The objective's proximal step, which an owner applies to the average of its copies."""

import numpy as np

from safemesh.ellipsoids.synthesis.regions import STRETCH
from safemesh.model import Array

_NEWTON_STEPS = 30


def enlarge(V: Array, rho: float) -> Array:
    """The E that minimises ρ/2 ‖E - V‖² - log det E. It has V's eigenvectors."""
    values, vectors = np.linalg.eigh(V)
    root = np.sqrt(values**2 + 4 / rho)
    # Both are the positive root of e² - ve - 1/ρ; each is the one that does not cancel.
    axes = np.where(values > 0, (root + values) / 2, 2 / rho / (root + np.abs(values)))
    return np.asarray((vectors * axes) @ vectors.T)


def stretch(V: Array, rho: float, point: Array, start: Array) -> Array:
    """The same with STRETCH · n · log p'E⁻¹p added, by damped Newton steps from `start`."""
    n, E = len(V), start
    weight = STRETCH * n
    for _ in range(_NEWTON_STEPS):
        P = np.linalg.inv(E)
        normal = P @ point
        Q = np.outer(normal, normal) / (point @ normal)
        gradient = (rho * (E - V) - P - weight * Q).ravel()
        curvature = np.einsum("ik,jl->ijkl", P, P + weight * Q)
        curvature += weight * np.einsum("ik,jl->ijkl", Q, P - Q)
        step = np.linalg.solve(rho * np.eye(n * n) + curvature.reshape(n * n, n * n), gradient)
        decrement = np.sqrt(max(step @ gradient, 0.0))
        # A step shorter than 1 in this norm keeps E positive definite.
        step = step.reshape(n, n) / (1 + decrement if decrement > 0.3 else 1)
        E = E - (step + step.T) / 2
        if decrement < 1e-2:
            break
    return E


def worth(E: Array, point: Array | None) -> float:
    """The objective that the two steps above maximise."""
    volume = float(np.linalg.slogdet(E)[1])
    if point is None:
        return volume
    return volume - STRETCH * len(E) * float(np.log(point @ np.linalg.solve(E, point)))


def degree_of(point: Array | None) -> int:
    """Multiplying E by c adds this many times n log c to its `worth`."""
    return 1 if point is None else 1 + STRETCH
