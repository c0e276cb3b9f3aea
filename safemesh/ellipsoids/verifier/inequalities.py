"""The margin of each inequality, for one agent and several sets at once.

Every margin is net of a bound on the rounding in its own computation, so that only a positive
one proves anything. An overflow gives NaN or -inf, and neither is positive.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from safemesh.ellipsoids.verifier.form import Stack
from safemesh.ellipsoids.verifier.whitening import (
    ROUNDING,
    Frame,
    least_eigenvalues,
    norms,
    symmetric,
)
from safemesh.model import AgentModel, Array
from safemesh.options import Shape

_ENTRIES_AT_ONCE = 2**21


def invariance_margins(model: AgentModel, stack: Stack, near: Frame, S: Array, X: Array) -> Array:
    """The least eigenvalue of the invariance inequality, over all parameters.

    In whitened coordinates, which `S` and `X` are given in, z+ = D(δ) v with v = (z_N, w), and ::

        [ M   D' ]
        [ D   I  ] ⪰ 0    ⇔    |z+|² ≤ v'Mv for every v.

    The matrix is affine in δ, so the vertices settle it. For a box, one matrix does too, since
    2 δ_k y'D_k v ≥ -y'X_k y - v'D_k' X_k⁻¹ D_k v for |δ_k| ≤ 1 and any X_k ≻ 0.
    """
    D, magnitude = _closed_loop(model, stack.K, near)
    count, _, n, width = D.shape
    sizes = [len(state) for state in model.operating_states.values()]
    diagonal = np.hstack([np.repeat(stack.mu, sizes, axis=1), stack.beta, np.ones((count, n))])
    base = diagonal[:, :, None] * np.eye(width + n)
    base[:, : S.shape[1], : S.shape[1]] += S

    reach = np.ones(D.shape[1])
    if model.vertices is not None:
        reach[1:] = np.abs(model.vertices).max(axis=0, initial=1.0)
    widest, magnitude = reach[:, None, None] * D, (reach[:, None, None] * magnitude).sum(axis=1)
    # Rounding acts on the terms before they cancel, and the frame's error on what is left of them.
    size, terms = norms(base) + norms(X), width + n + model.B.shape[2] + len(reach)
    allowance = ROUNDING * terms * (size + 2 * norms(magnitude))
    allowance += 2 * near.error * (size + 2 * norms(np.abs(widest).sum(axis=1)))

    # A row that is zero whatever the rounding, such as an uncoupled neighbour's, asks for nothing.
    sets, rows = np.nonzero(~(base[:, :width].any(axis=2) | magnitude.any(axis=1)))
    base[sets, rows, rows] = 1.0

    least, boxed = np.empty(count), np.array(stack.boxed)
    if boxed.any():
        least[boxed] = _least_over_box(base[boxed], widest[boxed], X[boxed])
    if not boxed.all():
        least[~boxed] = _least_over_vertices(model, base[~boxed], D[~boxed])
    return np.asarray(least - allowance)


def _closed_loop(model: AgentModel, K: Array, near: Frame) -> tuple[Array, Array]:
    """Whitened D_k = (A_k + B_k K, G_k), and the same sums with no term allowed to cancel."""
    n = model.A.shape[1]
    left, right, K = near.L[:, None, :n, :n].mT, near.W[:, None], K[:, None]

    def whitened(left: Array, A: Array, B: Array, K: Array, G: Array, right: Array) -> Array:
        return np.concatenate([left @ (A + B @ K) @ right, left @ G], axis=-1)

    factors = (left, model.A, model.B, K, model.G, right)
    return whitened(*factors), whitened(*map(np.abs, factors))


def _least_over_box(base: Array, D: Array, X: Array) -> Array:
    """Each X_k is used as its computed factors give it, so its condition adds no error."""
    count, _, _, width = D.shape
    values, vectors = np.linalg.eigh(X)
    turned = vectors.mT @ D[:, 1:]
    # Where X_k is not positive this gives NaN or infinity, unless the parameter has no effect.
    idle = ~D[:, 1:].any(axis=(2, 3), keepdims=True) & (values[..., None] == 0)
    scaled = np.where(idle, 0.0, turned / np.sqrt(values)[..., None]).reshape(count, -1, width)
    base[:, :width, :width] -= scaled.mT @ scaled
    base[:, width:, width:] -= X.sum(axis=1)
    base[:, width:, :width] = D[:, 0]
    return least_eigenvalues(base)  # reads the lower triangle only


def _least_over_vertices(model: AgentModel, base: Array, D: Array) -> Array:
    width = D.shape[3]
    least = np.full(len(base), np.inf)
    for vertices in _vertices(model, max(1, _ENTRIES_AT_ONCE // base.size)):
        matrices = np.repeat(base[:, None], len(vertices), axis=1)
        matrices[..., width:, :width] = D[:, :1] + np.einsum("vk,skij->svij", vertices, D[:, 1:])
        least = np.minimum(least, least_eigenvalues(matrices).min(axis=1))
    return least


def _vertices(model: AgentModel, at_once: int) -> Iterator[Array]:
    vertices, p = model.vertices, len(model.A) - 1
    if vertices is None or not len(vertices):
        vertices = 2.0 * ((np.arange(2**p)[:, None] >> np.arange(p)) & 1) - 1.0
    for start in range(0, len(vertices), at_once):
        yield vertices[start : start + at_once]


def limit_margins(model: AgentModel, shape: Shape, K: Array, near: Frame) -> Array:
    """The fraction of each state limit, and then of each input limit, that the set leaves unused.

    A row c on x_N reaches √(Σ_j c_j E_j c_j') on one ellipsoid, and Σ_j √(c_j E_j c_j') on a
    product. A row o on the input is the row o K on x_N.
    """
    states, inputs = model.state_limits, model.input_limits
    rows = np.concatenate([states.H @ near.W, inputs.H @ K @ near.W], axis=1)
    W = np.abs(near.W)
    magnitude = np.concatenate([np.abs(states.H) @ W, np.abs(inputs.H) @ np.abs(K) @ W], axis=1)
    starts = [block.start for block in model.blocks.values()] if shape == "product" else [0]
    reach = np.sqrt(np.add.reduceat(rows**2, starts, axis=2)).sum(axis=2)
    allowance = ROUNDING * sum(K.shape[1:]) * magnitude.sum(axis=2) + near.error[:, None] * reach
    h = np.concatenate([states.h, inputs.h])
    return np.where(h > 0, 1 - (reach + allowance) / h, -np.inf)


def allotment_margins(own: Frame, blocks: Sequence[Array]) -> Array:
    """The least eigenvalue of -Σ_r S_ri, whitened. The sum is exact before its one rounding."""
    entries = np.reshape([*blocks, *(block.mT for block in blocks)], (2 * len(blocks), -1))
    total: Array = np.reshape([math.fsum(entry) / 2 for entry in entries.T.tolist()], own.L.shape)
    # A row that is exactly zero asks for nothing: give it a diagonal entry of its state's scale.
    sets, rows = np.nonzero(~total.any(axis=2))
    total[sets, rows, rows] = -1 / (own.L[sets, rows] ** 2).sum(axis=1)
    magnitude = np.abs(own.L.mT) @ np.abs(total) @ np.abs(own.L)
    allowance = ROUNDING * total.shape[1] * norms(magnitude)
    return np.asarray(least_eigenvalues(symmetric(-own.L.mT @ total @ own.L)) - allowance)
