"""One agent as the look-ahead set sees it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from safemesh.model import AgentModel, Array, Plain


@dataclass(frozen=True, eq=False)
class Member:
    """An agent's model, with the sizes that every region must agree on.

    Its *extended state* is its state and then its past inputs, newest first, as many as a delay or
    a rate limit needs.

    Attributes
    ----------
    dt
        The seconds in a step if `model` is continuous, and None if it is discrete.
    scale
        A typical size of each state and then each input. Bounds are worked out in these units.
    noise, input_error
        By how much each reading, and each input that acts, may be off.
    """

    model: AgentModel
    dt: float | None
    scale: Array
    noise: Array
    input_error: Array

    @property
    def extended_size(self) -> int:
        return len(self.model.states) + self.model.memory * len(self.model.inputs)

    @property
    def input_rounding(self) -> Array:
        """What the actuator's own error leaves of `input_error`."""
        bounds = self.model.input_error
        return self.input_error - (0 if bounds is None else np.abs(bounds).max(axis=1))

    def to_plain(self) -> Plain:
        sizes = [self.scale, self.noise, self.input_error]
        return {"model": self.model.to_plain(), "dt": self.dt, "sizes": [v.tolist() for v in sizes]}

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        sizes = (np.array(values, dtype=float) for values in plain["sizes"])
        return cls(AgentModel.from_plain(plain["model"]), plain["dt"], *sizes)
