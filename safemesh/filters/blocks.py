"""One matrix for each agent, applied to all agents at once in the quickest way for its size."""

from collections.abc import Callable
from functools import partial

import numpy as np

from safemesh.filters.choice import Indices
from safemesh.model import Array

_DENSE_UP_TO = 2**14
_SPARSE_FROM = 2**15


def block_product(M: Array) -> Callable[[Array], Array]:
    """For M (agents, rows, columns), the map from (columns, agents, k) to (rows, agents, k)."""
    agents, rows, columns = M.shape
    if agents * M.size <= _DENSE_UP_TO or (agents == 1 and not _is_sparse(M)):
        whole = np.zeros((rows, agents, columns, agents))
        whole[:, np.arange(agents), :, np.arange(agents)] = M
        return partial(_dense, whole.reshape(rows * agents, columns * agents), (rows, agents, -1))
    if not _is_sparse(M):
        return partial(_stacked, M)
    # A hub's matrix has a row and a column for each link, and few entries in most rows.
    M = M.swapaxes(0, 1)
    stored = M != 0
    stored[:, :, 0] = True  # reduceat needs an entry in every row
    _, agent, column = np.nonzero(stored)
    counts = stored.sum(axis=2).ravel()
    return partial(_sparse, M[stored][:, None], column * agents + agent, counts.cumsum() - counts)


def _is_sparse(M: Array) -> bool:
    return bool(M[0].size >= _SPARSE_FROM and np.count_nonzero(M) <= M.size / 20)


def _dense(whole: Array, shape: tuple[int, int, int], z: Array) -> Array:
    product: Array = whole.dot(z.reshape(-1, z.shape[2])).reshape(shape)
    return product


def _stacked(M: Array, z: Array) -> Array:
    product = np.empty((M.shape[1], *z.shape[1:]))
    np.matmul(M, z.swapaxes(0, 1), out=product.swapaxes(0, 1))
    return product


def _sparse(values: Array, entries: Indices, row_starts: Indices, z: Array) -> Array:
    products = values * z.reshape(-1, z.shape[2]).take(entries, axis=0)
    return np.add.reduceat(products, row_starts).reshape(-1, *z.shape[1:])
