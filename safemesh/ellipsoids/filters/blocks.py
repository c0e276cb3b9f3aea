"""One matrix for each agent, applied to all agents at once in the quickest way for its size."""

from collections.abc import Callable
from functools import partial

import numpy as np

from safemesh.filters.choice import Indices
from safemesh.model import Array

_DENSE_UP_TO = 2**13
_SPARSE_FROM = 2**15

Step = Callable[[], object]


def block_product(M: Array) -> Callable[[Array, Array], Step]:
    """For M (agents, rows, columns), a maker of steps that write M z to `out`.

    z is (columns, agents, k) and `out` is (rows, agents, k), both contiguous.
    """
    agents, rows, columns = M.shape
    if _is_sparse(M):
        # A hub's matrix has a row and a column for each link, and few entries in most rows.
        stored = M.swapaxes(0, 1) != 0
        stored[:, :, 0] = True  # reduceat needs an entry in every row
        row, agent, column = np.nonzero(stored)
        counts = stored.sum(axis=2).ravel()
        values = M[agent, row, column, None]
        return partial(_sparse, values, column * agents + agent, counts.cumsum() - counts)
    if agents * M.size <= _DENSE_UP_TO or agents == 1:
        whole = np.zeros((rows, agents, columns, agents))
        whole[:, np.arange(agents), :, np.arange(agents)] = M
        return partial(_dense, whole.reshape(rows * agents, columns * agents))
    return partial(_stacked, M.mT.copy().mT)


def _is_sparse(M: Array) -> bool:
    return bool(M[0].size >= _SPARSE_FROM and np.count_nonzero(M) <= M.size / 20)


def _dense(whole: Array, z: Array, out: Array) -> Step:
    return partial(whole.dot, _flat(z), _flat(out))


def _stacked(M: Array, z: Array, out: Array) -> Step:
    return partial(np.matmul, M, z.swapaxes(0, 1), out.swapaxes(0, 1))


def _sparse(values: Array, entries: Indices, row_starts: Indices, z: Array, out: Array) -> Step:
    z, out = _flat(z), _flat(out)
    return lambda: np.add.reduceat(values * z.take(entries, axis=0), row_starts, out=out)


def _flat(array: Array) -> Array:
    return array.reshape(-1, array.shape[2])
