"""The continuous network itself, to try a certificate on what its discrete model leaves out."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply

from safemesh.errors import InputError
from safemesh.filters.layout import flat_indices
from safemesh.model import Array

if TYPE_CHECKING:
    from safemesh.network.network import Network

_DENSE_UP_TO = 1000


class ExactMove:
    """Integrates dx/dt = A x + B u + G w over one step, at nominal parameters and a held input.

    With z = (x, u, 1) that is dz/dt = M z, so z+ = exp(M dt) z. The disturbance is the one nearest
    to none.
    """

    def __init__(self, network: Network) -> None:
        if network.continuous is None:
            raise InputError(
                "the exact plant integrates a continuous model, and this network has "
                'time = "discrete"; use the nominal plant'
            )
        self._states = len(network.operating_state)
        size = self._states + len(network.operating_input) + 1
        M = sparse.lil_array((size, size))
        for name, model in network.continuous.items():
            weights = np.concatenate([[1], model.nominal])
            A, B, G = (np.tensordot(weights, terms, 1) for terms in (model.A, model.B, model.G))
            load = G @ np.clip(0, *model.disturbance_range.T)
            states = flat_indices([network.state_slices[other] for other in model.blocks])
            inputs = self._states + flat_indices([network.input_slices[name]])
            columns = np.concatenate([states, inputs, [size - 1]])
            M[np.ix_(states[: len(A)], columns)] = network.dt * np.column_stack([A, B, load])
        self._M = M.tocsr()
        self._step = _balanced_exponential(M.toarray()) if size <= _DENSE_UP_TO else None

    def __call__(self, x: Array, u: Array, step: int) -> Array:
        z = np.concatenate([x, u, [1.0]])
        moved: Array = expm_multiply(self._M, z) if self._step is None else self._step @ z
        return moved[: self._states]


def _balanced_exponential(M: Array) -> Array:
    """exp(M), with small entries kept accurate when the states' units differ widely."""
    balanced, (scales, _) = linalg.matrix_balance(M, permute=False, separate=True)
    exponential: Array = scales[:, None] * linalg.expm(balanced) / scales
    return exponential
