"""A user's Python learner, a function or a class, as a `Learner`."""

import hashlib
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from safemesh.agent.learner.user_code import blaming, load_object
from safemesh.errors import InputError
from safemesh.filters.inputs import input_set
from safemesh.learning import Observation, Transition
from safemesh.model import AgentModel, Array


@dataclass(frozen=True, eq=False)
class LearnerSetup:
    """What a learner is told once about its agent, in absolute units.

    Attributes
    ----------
    states, inputs
        The names of the entries of the agent's state and input.
    neighbours
        Each neighbour's operating state.
    input_low, input_high
        Each input's own bounds, infinite where it has none.
    seed
        Below 2^32, and fixed by the run's seed and the agent's name.
    """

    agent: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    neighbours: Mapping[str, Array]
    operating_state: Array
    operating_input: Array
    input_low: Array
    input_high: Array
    seed: int

    @classmethod
    def of(cls, model: AgentModel, run_seed: int) -> Self:
        limits = input_set(model)
        digest = hashlib.sha256(f"{run_seed} {model.name}".encode()).digest()
        return cls(
            agent=model.name,
            states=model.states,
            inputs=model.inputs,
            neighbours={name: model.operating_states[name].copy() for name in model.neighbours},
            operating_state=model.operating_state.copy(),
            operating_input=model.operating_input.copy(),
            input_low=limits.lower.copy(),
            input_high=limits.upper.copy(),
            seed=int.from_bytes(digest[:4]),
        )


class UserLearner:
    """Loads MODULE:NAME. A class is given the setup if its constructor takes an argument."""

    def __init__(self, spec: str, setup: LearnerSetup) -> None:
        policy: Any = load_object(spec, "--learner")
        if isinstance(policy, type):
            with blaming(f"--learner {spec}: making one for agent {setup.agent} raised"):
                policy = policy(setup) if inspect.signature(policy).parameters else policy()
        self._propose = getattr(policy, "propose", policy)
        if not callable(self._propose):
            raise InputError(
                f"--learner {spec} must be a function of the observation, "
                "or a class with a method propose(observation)"
            )
        # A callable such as a trained model may have a `learn` that means something else.
        self._object = policy if hasattr(policy, "propose") else None

    def propose(self, observation: Observation) -> object:
        return self._propose(observation)

    def learn(self, transition: Transition) -> None:
        if learn := getattr(self._object, "learn", None):
            learn(transition)

    def close(self) -> None:
        if close := getattr(self._object, "close", None):
            close()
