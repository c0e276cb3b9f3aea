"""The paper's consensus: Metropolis averaging, then max- and min-consensus."""

from collections.abc import Sequence

import numpy as np

from safemesh.collective import Program, exchange
from safemesh.filters.choice import Flags
from safemesh.model import Array, Place

MAX_ROUNDS = 100


def bound_sums(
    terms: Array, ranking: Flags, neighbours: Sequence[str], place: Place
) -> Program[Array]:
    """An upper bound on the fleet's sum of each term, and an estimate for those marked `ranking`.

    Averaging keeps the fleet's mean, so after any number of rounds the largest local value bounds
    that mean from above. Max-consensus spreads it over the whole diameter. Min-consensus does the
    same for the distances, whose least entry is then b*.
    """
    if not neighbours:
        return terms
    # Averaging slows with the square of the diameter. Fewer rounds only loosen the bound.
    rounds = min(10 + 4 * place.diameter**2, MAX_ROUNDS)
    degrees = yield from _swap(np.array([float(len(neighbours))]), neighbours)
    weights = 1 / (1 + np.maximum(len(neighbours), degrees[:, 0]))
    values = terms
    for _ in range(rounds):
        values = (1 - weights.sum()) * values + weights @ (yield from _swap(values, neighbours))
    signs = np.where(ranking, -1.0, 1.0)
    values = signs * values
    for _ in range(place.diameter):
        values = np.maximum(values, (yield from _swap(values, neighbours)).max(axis=0))
    # All values are positive, so each round loses at most this fraction of the mean to rounding.
    rounding = 4 * (place.fleet_size + 2) ** 2 * np.finfo(float).eps
    return np.asarray(np.ceil(signs * values * place.fleet_size * (1 + rounds * rounding)))


def _swap(values: Array, neighbours: Sequence[str]) -> Program[Array]:
    sizes = dict.fromkeys(neighbours, len(values))
    heard = yield from exchange(dict.fromkeys(neighbours, values), sizes)
    return np.array([heard[peer] for peer in neighbours])
