"""What a learner is told, and what it must offer. States and inputs are in absolute units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from safemesh.model import Array
from safemesh.options import Reason


@dataclass(frozen=True, eq=False)
class Observation:
    """One agent's view of a step, which a learner's `propose` gets in a fleet.

    Attributes
    ----------
    agent, step
        The agent's name, and the step's number.
    state
        Its own measurement, of shape (n_i,), in absolute units.
    neighbours
        Each neighbour's state, by name. One that was not heard in time is absent.

    Examples
    --------
    >>> def damp(observation):
    ...     return -0.5 * observation.state
    >>> damp(safemesh.Observation("a", 0, np.array([0.4]), {}))
    array([-0.2])
    """

    agent: str
    step: int
    state: Array
    neighbours: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Transition:
    """What came of an observation, which a learner's `learn` gets in a fleet.

    Attributes
    ----------
    observation, next_state
        Before and after one step.
    proposed
        What the learner asked for, of shape (m_i,), or None if that was late or not usable.
    applied, reason
        What reached the plant, and why. Learn the dynamics from `applied`.

    Examples
    --------
    >>> seen = safemesh.Observation("a", 0, np.array([0.5]), {})
    >>> step = safemesh.Transition(seen, np.ones(1), np.array([0.5]), "blended", np.ones(1))
    >>> (step.next_state - seen.state) / step.applied  # an estimate of B
    array([1.])
    """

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
