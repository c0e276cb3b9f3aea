"""Uncertain parameters as channels: Σ δ_k Δ_k v = Σ_c L_c q_c, with |q_c| ≤ max |R_c v|."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from safemesh.model import Array

_NEGLIGIBLE = 1e-13
_PIVOT = 0.618  # of the largest entry: a share on which tidy numbers do not tie
_MOST_TERMS = 4  # in one channel, since each doubles its vertices
_MOST_VERTICES = 16


@dataclass(frozen=True, eq=False)
class Parameter:
    """One parameter's effect Δ. If it lies in an agent's polytope, its value at each vertex."""

    effect: Array
    polytope: str | None = None
    values: Array | None = None


def channels_of(parameters: Sequence[Parameter]) -> list[tuple[Array, Array]]:
    """Each channel's L, and its R with one row for each vertex.

    Terms that push the same way, as a spring and its damper do, share a channel. Their worst sum
    at each step is then less than the sum of their worst cases.
    """
    alike: dict[tuple[str | None, bytes], list[tuple[Array, Array, Parameter]]] = {}
    for parameter in parameters:
        for L, R in _rank_one_terms(parameter.effect):
            digits, exponents = np.frexp(L)
            key = parameter.polytope, (np.ldexp(digits.round(12), exponents) + 0.0).tobytes()
            alike.setdefault(key, []).append((L, R, parameter))
    channels = []
    for terms in alike.values():
        L, R = terms[0][0], np.array([R for _, R, _ in terms])
        if terms[0][2].values is not None:
            vertices = np.unique(np.array([one.values for _, _, one in terms]).T, axis=0)
            if len(vertices) <= _MOST_VERTICES:
                channels.append((L, vertices @ R))
                continue
        for start in range(0, len(R), _MOST_TERMS):
            rows = R[start : start + _MOST_TERMS]
            signs = [(1, *rest) for rest in itertools.product((1, -1), repeat=len(rows) - 1)]
            channels.append((L, np.array(signs) @ rows))
    return channels


def _rank_one_terms(effect: Array) -> Iterator[tuple[Array, Array]]:
    """Gaussian elimination: each pivot's column and row make one term.

    An entry is dropped only when it has cancelled. One that is merely small may still matter, to a
    state whose limit is small too.
    """
    sizes = np.abs(effect)
    while (largest := np.abs(effect).max(initial=0)) > 0:
        column = int((np.abs(effect).max(axis=0) >= _PIVOT * largest).argmax())
        entries = np.abs(effect[:, column])
        row = int((entries >= _PIVOT * entries.max()).argmax())
        L, R = effect[:, column] / effect[row, column], effect[row]
        yield L, R
        term = np.outer(L, R)
        effect, sizes = effect - term, sizes + np.abs(term)
        effect[np.abs(effect) <= _NEGLIGIBLE * sizes] = 0
