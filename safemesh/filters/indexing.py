"""Entries of flat vectors, corners of boxes, and points in balls."""

from collections.abc import Sequence

import numpy as np

from safemesh.filters.choice import Indices
from safemesh.model import Array

MAX_CORNERS = 2**8


def flat_indices(slices: Sequence[slice]) -> Indices:
    """The indices that the slices cover, end to end."""
    return np.concatenate([np.arange(part.start, part.stop) for part in slices])


def box_corners(count: int) -> Array:
    """The 2^count corners of [-1, 1]^count, one a row."""
    return 2.0 * ((np.arange(2**count)[:, None] >> np.arange(count)) & 1) - 1


def in_ball(rng: np.random.Generator, size: int) -> Array:
    direction = rng.standard_normal(size)
    return direction * float(rng.random() ** (1 / size) / np.linalg.norm(direction))
