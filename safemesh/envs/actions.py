"""Action spaces, and the inputs that their actions stand for."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from safemesh.envs.ranges import input_range
from safemesh.errors import InputError
from safemesh.filters.inputs import real_array
from safemesh.model import AgentModel, Array
from safemesh.options import require_choice, require_count

ActionKind = Literal["continuous", "discrete", "multidiscrete"]

_MAX_LEVELS = 10_000
_MAX_DISCRETE = 2**53  # whole numbers are exact in float64 up to here


class Actions:
    """The actions of one learner, which sets every input of `models`."""

    def __init__(
        self, models: Sequence[AgentModel], kind: ActionKind, levels: int, normalize: bool
    ) -> None:
        require_choice("actions", kind, ActionKind)
        require_count("levels", levels, 2, _MAX_LEVELS)
        self._kind, self._levels, self._normalize = kind, int(levels), normalize
        self._rest = np.concatenate([model.operating_input for model in models])
        self._low, self._high = np.hstack([input_range(model) for model in models])
        self.space = self._make_space(len(self._rest))

    def to_input(self, action: object) -> Array:
        """The input in absolute units. It is NaN where the action is none of this space's kind."""
        size = len(self._rest)
        values = as_numbers(action, 1 if self._kind == "discrete" else size)
        if self._kind == "continuous":
            return self._stretch(values) if self._normalize else values
        if self._kind == "discrete":
            values = self._digits(values[0])
        is_level = (values >= 0) & (values < self._levels) & (values == np.round(values))
        return self._stretch(np.where(is_level, 2 * values / (self._levels - 1) - 1, np.nan))

    def _make_space(self, size: int) -> spaces.Space[Any]:
        if self._kind == "multidiscrete":
            return spaces.MultiDiscrete(np.full(size, self._levels))
        if self._kind == "discrete":
            if self._levels**size > _MAX_DISCRETE:
                raise InputError(
                    f"{self._levels} levels for each of {size} inputs are too many actions to "
                    'number: use actions="multidiscrete", or ParallelNetworkEnv'
                )
            return spaces.Discrete(self._levels**size)
        if self._normalize:
            return spaces.Box(-1, 1, (size,), np.float32)
        low, high = (_round_inward(end, self._rest) for end in (self._low, self._high))
        return spaces.Box(low, high, dtype=np.float32)

    def _digits(self, number: float) -> Array:
        """One level for each input, the last input counting fastest."""
        size = len(self._rest)
        if not 0 <= number < self._levels**size or number != int(number):
            return np.full(size, np.nan)
        powers = self._levels ** np.arange(size - 1, -1, -1, dtype=np.int64)
        return np.asarray(int(number) // powers % self._levels, dtype=float)

    def _stretch(self, shares: Array) -> Array:
        """Map -1, 0 and 1 to exactly the lowest, the operating and the highest input."""
        size, ends = np.abs(shares), np.where(shares < 0, self._low, self._high)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray((1 - size) * self._rest + size * ends)


def as_numbers(action: object, size: int, shape: tuple[int, ...] = ()) -> Array:
    """A learner's action as `size` floats of our own, or NaNs if it is no vector nor of `shape`."""
    values = real_array(action)
    if (
        values is not None
        and values.size == size
        and (values.shape == shape or size in (1, *values.shape))
    ):
        return values.reshape(size)
    if action is not None:
        warnings.warn(f"an action is not {size} number(s), so it counts as invalid", stacklevel=2)
    return np.full(size, np.nan)


def _round_inward(end: Array, inside: Array) -> NDArray[np.float32]:
    """Cast a bound to float32 so that it does not widen."""
    rounded = end.astype(np.float32)
    widens = (rounded - end) * (end - inside) > 0
    return np.where(widens, np.nextafter(rounded, inside.astype(np.float32)), rounded)
