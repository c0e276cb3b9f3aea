"""What a learner is told, and what it must offer. States and inputs are in absolute units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from safemesh.model import Array
from safemesh.options import Reason


@dataclass(frozen=True, eq=False)
class Observation:
    """One agent's view of a step. A neighbour that was not heard in time is absent."""

    agent: str
    step: int
    state: Array
    neighbours: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Transition:
    """What came of an observation. `applied` is the input that reached the plant."""

    observation: Observation
    proposed: Array | None
    applied: Array
    reason: Reason
    next_state: Array


class Learner(Protocol):
    """An agent's policy. Nothing that it returns or raises is trusted."""

    def propose(self, observation: Observation) -> object:
        """Return the input that the learner wants."""

    def learn(self, transition: Transition) -> None:
        """Take in an earlier step. Called before the next `propose`."""
