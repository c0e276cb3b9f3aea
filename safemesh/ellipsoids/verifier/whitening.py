"""Coordinates in which an ellipsoid is the unit ball, so that no check depends on units."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from safemesh.certificate.failure import Failure
from safemesh.ellipsoids.verifier.form import check_finite
from safemesh.model import AgentModel, Array

ROUNDING = 4 * float(np.finfo(float).eps)
"""The relative error that is allowed for, for each term of a sum and each row of a matrix."""
ASYMMETRY = 1e-9
"""How far from symmetric a matrix may be, beside its size. Its symmetric part is what is proved."""


@dataclass(frozen=True, eq=False)
class Frame:
    """P = L L' and W = L'⁻¹, so that z = L'x and x = W z. The first axis counts the sets.

    `error` bounds ‖W'PW - I‖. It grows with the condition of P once its diagonal is scaled to 1.
    """

    L: Array
    W: Array
    error: Array


def whiten(agent: str, P: Array) -> Frame | list[Failure]:
    """The frame of each P in a stack, or why some P is no ellipsoid."""
    if failures := check_finite(agent, {"P": P}):
        return failures
    diagonal = np.diagonal(P, axis1=1, axis2=2)
    scale = np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1.0))[:, :, None]
    # Beyond ±1 the matrix is indefinite already; clipping keeps it so, and finite.
    scaled = np.clip(P / scale / scale.mT, -2.0, 2.0)
    skew = np.abs(scaled - scaled.mT).max(axis=(1, 2))
    values, vectors = np.linalg.eigh(symmetric(scaled))
    noise = P.shape[1] * (ROUNDING * values[:, -1] + skew)
    margins = values[:, 0] - 1e3 * np.abs(noise)
    for index, (asymmetry, margin) in enumerate(zip(skew.tolist(), margins.tolist(), strict=True)):
        if asymmetry > ASYMMETRY:
            failures.append(Failure(agent, "P", "is not symmetric", -asymmetry, index))
        elif not margin > 0:
            failures.append(Failure(agent, "P", "is not positive definite", margin, index))
    if failures:
        return failures
    root = np.sqrt(values)[:, None, :]
    return Frame(scale * vectors * root, vectors / root / scale, noise / values[:, 0])


def neighbourhood(model: AgentModel, frames: Mapping[str, Frame]) -> Frame:
    """The block diagonal frame of x_N."""
    n_N = model.A.shape[2]
    L, W = np.zeros((2, len(frames[model.name].L), n_N, n_N))
    for name, block in model.blocks.items():
        L[:, block, block] = frames[name].L
        W[:, block, block] = frames[name].W
    return Frame(L, W, np.max([frames[name].error for name in model.blocks], axis=0))


def symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def norms(stack: Array) -> Array:
    """The Frobenius norm of all that each set holds. It bounds the spectral norm."""
    flat = stack.reshape(len(stack), -1)
    return np.asarray(np.sqrt(np.vecdot(flat, flat)))


def least_eigenvalues(matrices: Array) -> Array:
    """The least eigenvalue of each symmetric matrix, or -inf where forming it overflowed."""
    finite = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    values = np.linalg.eigvalsh(np.where(finite[..., None, None], matrices, 0.0))
    return np.where(finite, values[..., 0], -np.inf)
