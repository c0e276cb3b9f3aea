"""The continuous network over a stretch of time in which nothing switches."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply

from safemesh.model import Array
from safemesh.plant.terms import Case, Terms

_DENSE_UP_TO = 150


class Flow:
    """With z = (x, 1), dx/dt = A x + b is dz/dt = M z, so that z(t) = exp(M t) z(0)."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._A = terms.matrix(terms.nominal[0])[:, : terms.states]
        # Balanced, small entries stay accurate when the states' units differ widely.
        self._scales = linalg.matrix_balance(self._A, permute=False, separate=True)[1][0]

    def __call__(self, case: Case, x: Array, u: Array, seconds: float) -> Array:
        n, scales = len(x), self._scales
        b = self._terms.apply(case, np.zeros(n), u) / scales * seconds
        size = np.abs(b).max() or 1.0
        if not np.isfinite(size):
            return np.full(n, np.inf)
        M = np.zeros((n + 1, n + 1))
        M[:n, :n] = self._terms.matrix(case[0])[:, :n] * (seconds * scales / scales[:, None])
        M[:n, n] = b / size
        z = np.append(x / scales, size)
        moved = linalg.expm(M) @ z if n <= _DENSE_UP_TO else expm_multiply(sparse.csr_array(M), z)
        return np.asarray(moved[:n] * scales)

    def transition(self, seconds: float) -> Array:
        """exp(A t), at nominal parameters."""
        return balanced_exponential(self._A * seconds)


def balanced_exponential(M: Array) -> Array:
    """exp(M), with small entries kept accurate when the states' units differ widely."""
    balanced, (scales, _) = linalg.matrix_balance(M, permute=False, separate=True)
    exponential: Array = scales[:, None] * linalg.expm(balanced) / scales
    return exponential
