"""Reading a learner's input, and keeping inputs within their limits. All in absolute units."""

from weakref import WeakKeyDictionary

import numpy as np

from safemesh.filters.choice import Flags
from safemesh.filters.nearest import draw_in, nearest_in_polytope
from safemesh.model import AgentModel, Array

_FAR = 1e6
"""Targets are drawn in to this many times the size of the limits, to keep their digits."""


class InputSet:
    """An agent's input limits: a box, and the rows H (u - centre) ≤ h that mix inputs."""

    def __init__(self, model: AgentModel) -> None:
        self.centre = model.operating_input
        self.H, self.h = model.input_limits.H, model.input_limits.h
        self.lower = np.full(len(self.centre), -np.inf)
        self.upper = np.full(len(self.centre), np.inf)
        entries = np.count_nonzero(self.H, axis=1)
        for row, h in zip(self.H[entries == 1], self.h[entries == 1], strict=True):
            k = int(np.flatnonzero(row)[0])
            bound = _absolute_bound(float(row[k]), float(h), float(self.centre[k]))
            if row[k] > 0:
                self.upper[k] = min(self.upper[k], bound)
            else:
                self.lower[k] = max(self.lower[k], bound)
        self._mixed_H, self._mixed_h = self.H[entries > 1], self.h[entries > 1]
        self.is_box = not len(self._mixed_h)

    def contains(self, u: Array) -> Flags:
        """Test each input along the last axis, with no tolerance."""
        inside: Flags = np.logical_and.reduce(
            np.isfinite(u) & (self.lower <= u) & (u <= self.upper), axis=-1
        )
        if self.is_box:
            return inside
        with np.errstate(all="ignore"):
            # Not a matrix product, whose rounding would depend on the size of the batch.
            loads = sum(
                (u[..., k, None] - centre) * self._mixed_H[:, k]
                for k, centre in enumerate(self.centre)
            )
        inside &= np.all(loads <= self._mixed_h, axis=-1)
        return inside

    def project(self, u: Array) -> Array:
        """The nearest input within the limits, for each finite input along the last axis."""
        projected: Array = np.minimum(np.maximum(u, self.lower), self.upper)
        if not self.is_box:
            # The box's nearest point is the answer wherever it meets the other rows too.
            for index in np.argwhere(~self.contains(projected)):
                projected[tuple(index)] = self._project_one(u[tuple(index)])
        return projected

    def _project_one(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            size = np.max(self.h[:, None] / np.abs(self.H), where=self.H != 0, initial=0)
            found = nearest_in_polytope(draw_in(u - self.centre, _FAR * size), self.H, self.h)
        if found is not None:
            # Rounding can leave the point just outside. The centre is strictly inside.
            for shrink in (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-3):
                point: Array = np.clip(
                    self.centre + (1 - shrink) * found[0], self.lower, self.upper
                )
                if self.contains(point):
                    return point
        return self.centre


_INPUT_SETS: WeakKeyDictionary[AgentModel, InputSet] = WeakKeyDictionary()


def input_set(model: AgentModel) -> InputSet:
    """The model's input limits, worked out once."""
    if model not in _INPUT_SETS:
        _INPUT_SETS[model] = InputSet(model)
    return _INPUT_SETS[model]


def project_input(model: AgentModel, u: Array) -> Array:
    """The input nearest `u` that passes `within_input_limits`."""
    return input_set(model).project(u)


def within_input_limits(model: AgentModel, u: Array) -> bool:
    """Whether `u` meets every input limit, with no tolerance."""
    return bool(input_set(model).contains(u))


def usable_input(model: AgentModel, value: object) -> Array | None:
    """A copy of `value` if it is a vector or a column of a finite number for each input.

    An agent with no input needs no proposal, so it gets an empty one whatever `value` is.
    """
    if not model.inputs:
        return np.zeros(0)
    u = real_array(value)
    if (
        u is None
        or u.shape[1:] not in ((), (1,))
        or u.size != len(model.inputs)
        or not np.isfinite(u).all()
    ):
        return None
    return u.reshape(-1)


def real_array(value: object) -> Array | None:
    """A float64 copy of `value` if it holds real numbers only, and otherwise None."""
    try:
        array = np.array(value)
    except Exception:  # converting runs the caller's own code, which may raise anything
        return None
    if array.dtype == np.float64:
        return array
    if array.dtype.kind not in "fiu":
        return None
    with np.errstate(all="ignore"):
        return array.astype(np.float64)


def _absolute_bound(coefficient: float, h: float, centre: float) -> float:
    """The u at which coefficient · (u - centre) = h.

    Adding the centre back can miss the user's bound in its last digit, on either side. Of the
    numbers that give this same h, the user's is the one with the fewest digits.
    """
    bound = centre + h / coefficient
    for digits in range(17):
        short = float(f"{bound:.{digits}e}")
        if coefficient * (short - centre) == h:
            return short
    while coefficient * (bound - centre) > h:
        bound = float(np.nextafter(bound, centre))
    return bound
