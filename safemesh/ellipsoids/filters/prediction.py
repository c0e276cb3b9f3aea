"""An agent's possible next states, as a few corners and a few leftover terms.

With z = (x_N, 1), the next state is a centre plus one term for each parameter and disturbance,
each times an unknown in [-1, 1]. A norm is convex in each unknown, so it peaks at a corner ::

    ‖x+‖ ≤ max over corners ‖y_v‖ + Σ over leftovers ‖y_t‖,    y = Q f(z) + B u

and with no leftover this is exact. Terms that always point along one line add up to one term, of
length Σ|r_k z|. So a mass on any number of uncertain springs has two corners.
"""

from dataclasses import dataclass

import numpy as np

from safemesh.filters.choice import Flags
from safemesh.filters.indexing import MAX_CORNERS, box_corners
from safemesh.model import AgentModel, Array

_CORNERS_BESIDE_LEFTOVERS = 2**6
_PARALLEL = 1e-12


@dataclass(frozen=True, eq=False)
class Prediction:
    """The features are f = R z, with the absolute value taken on the rows marked `unsigned`.

    `Q` is (points, n, features) and `B` is (points, n, m). The first `corners` points are corners,
    and the rest are leftovers.
    """

    R: Array
    unsigned: Flags
    Q: Array
    B: Array
    corners: int


@dataclass(frozen=True, eq=False)
class _Term:
    """The vector Q f + B u, for the features f = R z or |R z|."""

    R: Array
    unsigned: bool
    Q: Array
    B: Array


def common_line(M: Array, W: Array) -> Array | None:
    """The line along which every column of M ≠ 0 lies, as l with ‖W l‖ = 1, if there is one."""
    columns = M[:, M.any(axis=0)]
    white = W @ columns
    lengths = np.sqrt((white * white).sum(axis=0))
    longest = lengths.argmax()
    unit = white[:, longest] / lengths[longest]
    if not (np.abs(white - np.outer(unit, unit @ white)) <= _PARALLEL * lengths).all():
        return None
    line: Array = columns[:, longest] / lengths[longest]
    return line


def predict(model: AgentModel, W: Array) -> Prediction:
    """Describe the model's next states. W'W is a set's P, which gives directions a unit."""
    terms, weights, leftovers = _exact(model, W) or _bounded(model, W)
    everything = terms + leftovers
    points = np.zeros((len(weights) + len(leftovers), len(everything)))
    points[: len(weights), : len(terms)] = weights
    points[len(weights) :, len(terms) :] = np.eye(len(leftovers))
    return Prediction(
        R=np.concatenate([term.R for term in everything]),
        unsigned=np.concatenate([np.full(len(term.R), term.unsigned) for term in everything]),
        Q=np.concatenate(
            [points[:, k, None, None] * term.Q for k, term in enumerate(everything)], axis=2
        ),
        B=np.tensordot(points, np.array([term.B for term in everything]), axes=1),
        corners=len(weights),
    )


_Plan = tuple[list[_Term], Array, list[_Term]]
"""Terms, each one's weight at each corner, and the leftover terms."""


def _exact(model: AgentModel, W: Array) -> _Plan | None:
    """Every corner, or None if there are too many."""
    # Where G is uncertain, the weight of a product δ_k w_l follows from those of its factors.
    crossed = model.G[1:].any(axis=(0, 1))
    tied = model.G[1:].any(axis=(1, 2)) | (model.vertices is not None)
    tied_k, tied_l = np.flatnonzero(tied), np.flatnonzero(crossed)
    free = _merge(
        [_parameter_term(model, int(k) + 1) for k in np.flatnonzero(~tied)]
        + [_constant_term(model, g) for g in model.G[0].T[~crossed]],
        W,
    )
    count = 2 ** len(tied_k) if model.vertices is None else len(model.vertices)
    if count * 2 ** (len(tied_l) + len(free)) > MAX_CORNERS:
        return None
    deltas = box_corners(len(tied_k)) if model.vertices is None else model.vertices
    weights = _all_pairs(_with_one(deltas), box_corners(len(tied_l) + len(free)))
    ks = [0, *(tied_k + 1)]
    delta, w, signs = np.split(weights, [len(ks), len(ks) + len(tied_l)], axis=1)
    products = (delta[:, :, None] * w[:, None]).reshape(len(weights), -1)
    terms = [_parameter_term(model, k) for k in ks]
    terms += [_constant_term(model, model.G[k, :, column]) for k in ks for column in tied_l]
    return terms + free, np.hstack([delta, products, signs]), []


def _bounded(model: AgentModel, W: Array) -> _Plan:
    """Corners for the largest terms only. Each product δ_k w_l counts as an unknown of its own."""
    parameters = [_parameter_term(model, k) for k in range(len(model.A))]
    if model.vertices is None:
        tied, free, deltas = parameters[:1], parameters[1:], np.ones((1, 1))
        reach = np.ones(len(parameters))
    else:
        tied, free, deltas = parameters, [], _with_one(model.vertices)
        reach = np.abs(deltas).max(axis=0)
    free += [_constant_term(model, g) for G in reach[:, None, None] * model.G for g in G.T]
    free = _merge(free, W)
    # Terms that depend on the input come first: the local filter solves for corners only.
    free.sort(key=lambda term: (not term.B.any(), -np.abs(W @ term.Q @ term.R).sum()))
    kept = min(len(free), max(0, (_CORNERS_BESIDE_LEFTOVERS // len(deltas)).bit_length() - 1))
    return tied + free[:kept], _all_pairs(deltas, box_corners(kept)), free[kept:]


def _parameter_term(model: AgentModel, k: int) -> _Term:
    n = len(model.states)
    return _Term(np.hstack([model.A[k], np.zeros((n, 1))]), False, np.eye(n), model.B[k])


def _constant_term(model: AgentModel, vector: Array) -> _Term:
    R = np.zeros((1, model.A.shape[2] + 1))
    R[0, -1] = 1
    return _Term(R, False, vector[:, None], np.zeros_like(model.B[0]))


def _merge(terms: list[_Term], W: Array) -> list[_Term]:
    """Drop the terms that are zero, and join those that share a line and ignore the input."""
    apart: list[_Term] = []
    lines: list[tuple[Array, list[Array]]] = []
    for term in terms:
        M = term.Q @ term.R
        if term.B.any():
            apart.append(term)
        elif M.any():
            line = common_line(M, W)
            if line is None:
                apart.append(term)
            else:
                _rows_along(line, lines, W).append((W @ line) @ W @ M)
    return apart + [
        _Term(np.array(rows), True, np.outer(line, np.ones(len(rows))), np.zeros_like(terms[0].B))
        for line, rows in lines
    ]


def _rows_along(line: Array, lines: list[tuple[Array, list[Array]]], W: Array) -> list[Array]:
    for known, rows in lines:
        if min(np.abs(W @ (line - known)).max(), np.abs(W @ (line + known)).max()) <= _PARALLEL:
            return rows
    lines.append((line, []))
    return lines[-1][1]


def _with_one(deltas: Array) -> Array:
    return np.hstack([np.ones((len(deltas), 1)), deltas])


def _all_pairs(left: Array, right: Array) -> Array:
    return np.hstack([np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))])
