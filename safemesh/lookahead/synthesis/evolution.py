"""A minimiser that needs no gradient, and whose every agent takes the same steps."""

import math
from collections.abc import Callable

import numpy as np

from safemesh.collective import Program
from safemesh.model import Array

_AIMED_SUCCESS = 2 / 11
_WORTH = 1e-3


def minimise(
    loss: Callable[[Array], Program[float]], start: Array, step: float, evaluations: int, seed: int
) -> Program[Array]:
    """The (1+1) evolution strategy with covariance adaptation (Igel, Suttorp and Hansen, 2006).

    It is written out because each value of `loss` is a consensus, which no library can wait for.
    """
    rng, size = np.random.default_rng(seed), len(start)
    best, least = start, (yield from loss(start))
    covariance, path, success = np.eye(size), np.zeros(size), _AIMED_SUCCESS
    marked, marked_at = least, 0
    for count in range(evaluations):
        move = np.linalg.cholesky(covariance) @ rng.standard_normal(size)
        value = yield from loss(best + step * move)
        success += ((value < least) - success) / 12
        if value < least:
            best, least = best + step * move, value
            memory, rate = 2 / (size + 2), 2 / (size**2 + 6)
            path = (1 - memory) * path + math.sqrt(memory * (2 - memory)) * move
            covariance = (1 - rate) * covariance + rate * np.outer(path, path)
        step *= math.exp((success - _AIMED_SUCCESS) / (1 - _AIMED_SUCCESS) / (1 + size / 2))
        if least < marked - _WORTH:
            marked, marked_at = least, count
        if count - marked_at > 16 + 3 * size:
            break
    return best
