"""E dx/dt = A x + B u + G w, solved for dx/dt with no entry filled in that need not be."""

from typing import Any

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Plain
from safemesh.network.entries import Effect, as_sparse
from safemesh.reading import limits, values
from safemesh.reading.tables import by_name
from safemesh.reading.wording import at, require_at_most

_MAX_CONDITION = 1e10


def is_identity(value: object) -> bool:
    matrix = as_sparse(value)
    n = matrix.shape[0]
    return bool(matrix.shape[1] == matrix.count_nonzero() == n and (matrix.diagonal() == 1).all())


def without_mass_matrix(A: object, B: object, options: Plain) -> tuple[object, object, Plain]:
    """A, B and the options of `Network.from_matrices`, each multiplied by the inverse of E."""
    with at("A"):
        n = as_sparse(A).shape[0]
    with at("mass_matrix"):
        inverse = _inverse(as_sparse(options["mass_matrix"], n, n))

    def solved(table: Plain) -> Plain:
        result = dict(table)
        for key in ("A", "B", "G", "A_radius", "B_radius"):
            if not values.is_absent(table.get(key)):
                with at(key):
                    matrix = as_sparse(table[key], rows=n)
                if key.endswith("radius") and matrix.min() < 0:
                    raise InputError(f"{key}: expected 0 or more, found {matrix.min():g}")
                # A radius must cover every sign of the errors that it now sums.
                result[key] = (abs(inverse) if key.endswith("radius") else inverse) @ matrix
        return result

    result = solved({**options, "A": A, "B": B})
    with at("uncertainty"):
        effects = options.get("uncertainty", {})
        result["uncertainty"] = by_name(effects, lambda each: solved(Effect.known_keys(each)))
    return result.pop("A"), result.pop("B"), result


def _inverse(E: Any) -> Any:
    """Block by block, so that states which E does not join stay exactly uncoupled."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    E = E.tocsr()
    _, labels = connected_components(E != 0, directed=False)
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    require_at_most(int(sizes @ sizes), limits.GLOBAL_NONZEROS, "entries of its inverse")
    blocks = []
    for group in np.split(order, np.cumsum(sizes)[:-1]):
        block = E[group][:, group].toarray()
        scaled = block / np.abs(block).max(axis=1, keepdims=True, initial=1e-300)
        scaled /= np.abs(scaled).max(axis=0, initial=1e-300)  # units play no part in the condition
        if not np.linalg.cond(scaled) < _MAX_CONDITION:
            raise InputError(
                f"it is singular at state {group[0] + 1}, so some equations are algebraic; "
                "eliminate those first"
            )
        blocks.append(np.linalg.inv(block))
    back = np.argsort(order)
    return sparse.csr_array(sparse.block_diag(blocks))[back][:, back]
