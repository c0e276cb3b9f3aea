"""The continuous network itself, to try a certificate on what its discrete model leaves out."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply

from safemesh.errors import InputError
from safemesh.model import Array
from safemesh.network.accuracy import nominal_matrix
from safemesh.network.network import Network

_DENSE_UP_TO = 1000


class ExactMove:
    """Integrates dx/dt = A x + B u + G w over one step, at nominal parameters and a held input.

    With z = (x, u, w) that is dz/dt = M z, so z+ = exp(M dt) z. The disturbance is the one nearest
    to none.
    """

    def __init__(self, network: Network) -> None:
        if network.continuous is None:
            raise InputError(
                "the exact plant integrates a continuous model, and this network has "
                'time = "discrete"; use the nominal plant'
            )
        models = network.continuous
        rates = network.dt * nominal_matrix(network, models)
        states, size = rates.shape
        self._M = sparse.vstack([rates, sparse.csr_array((size - states, size))], format="csr")
        self._w = np.concatenate([np.clip(0, *one.disturbance_range.T) for one in models.values()])
        self._step = _balanced_exponential(self._M.toarray()) if size <= _DENSE_UP_TO else None

    def __call__(self, x: Array, u: Array, step: int) -> Array:
        z = np.concatenate([x, u, self._w])
        moved: Array = expm_multiply(self._M, z) if self._step is None else self._step @ z
        return moved[: len(x)]


def _balanced_exponential(M: Array) -> Array:
    """exp(M), with small entries kept accurate when the states' units differ widely."""
    balanced, (scales, _) = linalg.matrix_balance(M, permute=False, separate=True)
    exponential: Array = scales[:, None] * linalg.expm(balanced) / scales
    return exponential
