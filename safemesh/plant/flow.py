"""The continuous network over a stretch of time in which nothing switches."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply

from safemesh.model import Array
from safemesh.plant.terms import Case, Terms

_DENSE_UP_TO = 100
_KEPT = 64  # exponentials, since parameters often stay as they are


class Flow:
    """With z = (x, b), dx/dt = A x + b is dz/dt = M z, so that z(t) = exp(M t) z(0)."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._kept: dict[tuple[bytes, float], Array] = {}
        self._A = terms.matrix(terms.nominal[0])[:, : terms.states]
        # Balanced, small entries stay accurate when the states' units differ widely.
        self._scales = linalg.matrix_balance(self._A, permute=False, separate=True)[1][0]

    def __call__(self, case: Case, x: Array, u: Array, seconds: float) -> Array:
        n, scales, key = len(x), self._scales, (case[0].tobytes(), seconds)
        b = self._terms.apply(case, np.zeros(n), u)
        z = np.concatenate([x / scales, b * seconds / scales])
        if key not in self._kept:
            M = np.eye(2 * n, k=n)
            M[:n, :n] = self._terms.matrix(case[0])[:, :n] * (seconds * scales / scales[:, None])
            if n > _DENSE_UP_TO:
                return np.asarray(expm_multiply(sparse.csr_array(M), z)[:n] * scales)
            if len(self._kept) == _KEPT:
                self._kept.clear()
            self._kept[key] = linalg.expm(M)[:n]
        return np.asarray(self._kept[key] @ z * scales)

    def transition(self, seconds: float) -> Array:
        """exp(A t), at nominal parameters."""
        return balanced_exponential(self._A * seconds)


def balanced_exponential(M: Array) -> Array:
    """exp(M), with small entries kept accurate when the states' units differ widely."""
    balanced, (scales, _) = linalg.matrix_balance(M, permute=False, separate=True)
    exponential: Array = scales[:, None] * linalg.expm(balanced) / scales
    return exponential
