"""What one agent keeps of a set that the fleet has found. It is also the agent's checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from safemesh.ellipsoids.parts import SetPart
from safemesh.model import Array, Plain


@dataclass(frozen=True, eq=False)
class FoundSet:
    """One agent's part of a verified set, and how it was found.

    Attributes
    ----------
    reached
        Whether the set meets its region. The same on every agent.
    notes
        What this agent has to tell the user about the set.
    warm_start
        Where the iteration stood when it ended. Only set 0 has one: later sets start from it.
    """

    part: SetPart
    neighbour_P: Mapping[str, Array]
    iterations: int
    reached: bool = True
    notes: tuple[str, ...] = ()
    warm_start: Plain | None = None

    def to_plain(self) -> Plain:
        return {
            "part": self.part.to_plain(),
            "neighbour_P": {name: P.tolist() for name, P in self.neighbour_P.items()},
            "iterations": self.iterations,
            "reached": self.reached,
            "notes": list(self.notes),
            "warm_start": self.warm_start,
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        return cls(
            SetPart.from_plain(plain["part"]),
            {name: np.array(P, dtype=float) for name, P in plain["neighbour_P"].items()},
            plain["iterations"],
            plain["reached"],
            tuple(plain["notes"]),
            plain["warm_start"],
        )
