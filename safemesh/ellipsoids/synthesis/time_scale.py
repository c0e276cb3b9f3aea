"""How fast an agent's state can move in each direction, which keeps stiff plants well scaled.

Air warms in minutes and a floor slab in weeks. With one rate for both, the slab's whole decay is
smaller than the solver's error. So each block of an LMI, and its margin, is scaled by direction.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from safemesh.conic.affine import Affine
from safemesh.model import Array

_SPREAD = 30.0
"""A direction counts as fast up to this far below the rate. Most agents then have one speed."""
_STIFFEST = 1e-8


@dataclass(frozen=True, eq=False)
class TimeScale:
    """The matrix R = directions · diag(speeds) · directions', in the agent's frame."""

    directions: Array
    speeds: Array

    @classmethod
    def even(cls, states: int, speed: float) -> Self:
        return cls(np.eye(states), np.full(states, speed))

    @classmethod
    def of(cls, pushes: Array, rate: float) -> Self:
        """From a matrix whose columns are all that moves the state in a step."""
        if np.isfinite(pushes).all():
            directions, sizes, _ = np.linalg.svd(pushes, full_matrices=False)
            if _SPREAD * sizes.min() < rate:
                return cls(directions, np.clip(_SPREAD * sizes, _STIFFEST * rate, rate))
        return cls.even(len(pushes), rate)

    @property
    def slowest(self) -> float:
        return float(self.speeds.min())

    @cached_property
    def root(self) -> Array:
        return self._with(self.speeds**0.5)

    @cached_property
    def inverse_root(self) -> Array:
        return self._with(self.speeds**-0.5)

    def margin_of(self, E: Affine, margin: float, least: float) -> Affine:
        """E times `margin` · R, or times `least` in the directions where that is more."""
        root = self._with(np.maximum(margin * self.speeds, least) ** 0.5)
        return root @ E @ root

    def _with(self, values: Array) -> Array:
        return (self.directions * values) @ self.directions.T
