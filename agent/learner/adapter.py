"""Keeps a learner at arm's length: it sees copies, and all that it returns or raises is checked."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

from safemesh.agent.learner.user_code import describe
from safemesh.filters.inputs import usable_input
from safemesh.learning import Learner, Observation, Transition
from safemesh.model import AgentModel, Array
from safemesh.options import Reason
from safemesh.protocol.messages import Tick

_MAX_UNTOLD = 1000  # transitions kept for a learner that is busy


@dataclass(frozen=True, slots=True)
class Answer:
    """A learner's checked proposal for a step, and what went wrong, if anything did."""

    step: int
    proposal: Array | None
    problem: str | None = None


class LearnerAdapter:
    """`ask` and `tell` call the learner, and may run on another thread; the rest does not."""

    def __init__(self, model: AgentModel, learner: Learner) -> None:
        self._model = model
        self._learner = learner
        self._observation: Observation | None = None
        self._untold: deque[Transition] = deque(maxlen=_MAX_UNTOLD)

    def observe(self, tick: Tick, neighbours: Mapping[str, Array]) -> Observation:
        copies = {
            name: neighbours[name].copy() for name in self._model.neighbours if name in neighbours
        }
        self._observation = Observation(self._model.name, tick.step, tick.state.copy(), copies)
        return self._observation

    def conclude(self, tick: Tick, proposed: Array | None) -> None:
        """Note what came of the last observation, if `tick` is the one that follows it."""
        observation, self._observation = self._observation, None
        if observation is not None and observation.step == tick.step - 1:
            reason = cast(Reason, tick.reason)
            proposed = None if proposed is None else proposed.copy()
            self._untold.append(
                Transition(observation, proposed, tick.applied.copy(), reason, tick.state.copy())
            )

    def tell(self) -> str | None:
        """Hand the learner its transitions. Returns what went wrong, if anything did."""
        problem = None
        while self._untold:
            try:
                self._learner.learn(self._untold.popleft())
            except BaseException as error:
                problem = _describe("learn", error)
        return problem

    def ask(self, observation: Observation) -> Answer:
        problem = self.tell()
        try:
            proposal = usable_input(self._model, self._learner.propose(observation))
        except BaseException as error:
            return Answer(observation.step, None, _describe("propose", error))
        if proposal is None:
            problem = f"the learner's input is not {len(self._model.inputs)} finite number(s)"
        return Answer(observation.step, proposal, problem)


def _describe(method: str, error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):  # the user's, when the fleet runs in one process
        raise error
    return f"the learner's {method} raised {describe(error)}"
