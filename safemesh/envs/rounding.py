"""Casts inputs into an action space of less precision, with a bound on the error."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from safemesh.certificate.certificate import Certificate
from safemesh.envs.ranges import input_bounds, input_range
from safemesh.filters.inputs import within_input_limits
from safemesh.model import Array


def precision(dtype: np.dtype[Any]) -> float:
    """A bound on the relative error of a cast from float64."""
    return float(np.finfo(dtype).eps) / 2 if dtype.kind == "f" and dtype.itemsize < 8 else 0.0


class InputCast:
    """Casts one agent's input into an action space, within its limits and by at most `error`."""

    def __init__(self, certificate: Certificate, agent: str, box: spaces.Box) -> None:
        self._model = model = certificate.network.agents[agent]
        self._box = box
        reach = np.abs(input_range(model) - model.operating_input).max(axis=0)
        is_limited = np.isfinite(input_bounds(model)).all(axis=0)
        backup = certificate.geometry.largest_backup(agent)
        reach = np.where(is_limited, reach, np.maximum(reach, backup))
        spacing = 2 * precision(box.low.dtype) * (np.abs(model.operating_input) + reach)
        limits = model.input_limits
        self._retreat = float(np.max(np.abs(limits.H) @ spacing / limits.h, initial=0.0))
        self.error: Array = spacing + self._retreat * reach

    def __call__(self, u: Array) -> NDArray[Any] | None:
        """None if `u` is too large for the bound, as only an input with no limit can be."""
        model, low, high = self._model, self._box.low, self._box.high
        with np.errstate(over="ignore"):
            cast = u.astype(low.dtype)
            if not within_input_limits(model, cast.astype(float)):
                cast = (u - self._retreat * (u - model.operating_input)).astype(low.dtype)
        cast = cast.clip(low, high)
        is_close = np.all(np.abs(cast - u) <= self.error)
        return cast if is_close and within_input_limits(model, cast.astype(float)) else None
