"""One agent's part of a look-ahead certificate, in deviations and the file's units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Self

import numpy as np

from safemesh.model import Array, Plain

MAX_STEPS = 8000
"""The longest horizon, and the longest settling time."""


@dataclass(frozen=True, eq=False)
class Part:
    """The agent's backup, and the terminal box with which it answers for its own limits.

    ξ_j is agent j's extended state: its state, and then its past inputs with the newest first.
    Making a part copies its numbers, and they cannot be changed afterwards.

    Attributes
    ----------
    F
        The backup u = Σ_j F[j] ξ_j. An absent block is zero.
    radius
        The agent's region is all agents within this many hops, or with None the whole graph. They
        are also its grantors.
    terminal_box
        |ξ_j| ≤ terminal_box[j], for each agent of the region.
    horizon, settling
        The steps within which the backup must reach the box, and come back into it.
    promise
        |x| ≤ promise, which others may assume. It is infinite where nobody needs one.
    noise, input_error
        By how much each reading, and each input that acts, may be off.
    scale
        A typical size of each state and then each input. Any positive numbers are sound.
    """

    F: Mapping[str, Array]
    radius: int | None
    terminal_box: Mapping[str, Array]
    horizon: int
    settling: int
    promise: Array
    noise: Array
    input_error: Array
    scale: Array

    def __post_init__(self) -> None:
        for key in ("promise", "noise", "input_error", "scale"):
            object.__setattr__(self, key, _read_only(getattr(self, key)))
        for key in ("F", "terminal_box"):
            blocks = {name: _read_only(block) for name, block in sorted(getattr(self, key).items())}
            kept = {name: block for name, block in blocks.items() if block.size}
            object.__setattr__(self, key, MappingProxyType(kept))

    def __reduce__(self) -> tuple[object, tuple[Plain]]:
        return type(self).from_plain, (self.to_plain(),)

    @property
    def region(self) -> tuple[str, ...]:
        return tuple(self.terminal_box)

    @property
    def terminal(self) -> tuple[object, ...]:
        """Equal for agents whose limits can be judged together."""
        box = tuple((name, sides.tobytes()) for name, sides in self.terminal_box.items())
        return box, self.horizon, self.settling

    def to_plain(self) -> Plain:
        return {
            "F": {name: block.tolist() for name, block in self.F.items()},
            "radius": self.radius,
            "horizon": self.horizon,
            "settling": self.settling,
            "promise": [None if math.isinf(bound) else bound for bound in self.promise.tolist()],
            "noise": self.noise.tolist(),
            "input_error": self.input_error.tolist(),
            "scale": self.scale.tolist(),
            "terminal_box": {name: sides.tolist() for name, sides in self.terminal_box.items()},
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        promise = [math.inf if bound is None else bound for bound in plain["promise"]]
        fields: Plain = plain | {"promise": promise}
        return cls(**fields)


def _read_only(values: object) -> Array:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array
