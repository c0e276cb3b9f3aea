"""Any filter of the ellipsoids, for a network with a delay: it sees the queues as state."""

from dataclasses import replace

import numpy as np

from safemesh.collective import Program, exchange
from safemesh.ellipsoids.delay import Queues
from safemesh.filters.choice import Choice
from safemesh.filters.past import warn_of_missing_past
from safemesh.interfaces import AgentFilter, Decided, Geometry, NetworkFilter, Sample
from safemesh.model import AgentModel, Array


def own_queue(model: AgentModel, previous: Array) -> Array:
    return (previous[: model.memory] - model.operating_input).ravel()


class DelayedNetwork(NetworkFilter):
    """`decide` remembers the inputs that it gave. A batch has no such past."""

    def __init__(self, inner: NetworkFilter, queues: Queues, operating_input: Array) -> None:
        self._inner, self._queues, self._rest = inner, queues, operating_input
        self.reset()

    def reset(self) -> None:
        self._inner.reset()
        self._past = np.zeros((self._queues.memory, len(self._rest)))

    def decide_batch(self, states: Array, proposed: Array, previous: Array | None) -> Decided:
        past = None if previous is None else previous - self._rest
        decided = self._inner.decide_batch(self._queues.joined(states, past), proposed, None)
        warn_of_missing_past(previous, len(self._past))
        return decided

    def decide(self, state: Array, proposed: Array, previous: Array | None) -> Decided:
        if previous is not None:
            self._past[: len(previous)] = previous[: len(self._past)] - self._rest
        [joined] = self._queues.joined(state[None], self._past[None])
        decided = self._inner.decide(joined, proposed, None)
        self._past = np.concatenate([decided.applied - self._rest, self._past[:-1]])
        return decided

    def level(self, geometry: Geometry, state: Array) -> float:
        deviation = state - geometry.network.operating_state
        return float(geometry.levels_after(deviation[None], self._past[None])[0])


class DelayedAgent(AgentFilter):
    """A neighbour's queue moves no state but its own, so only a backup can depend on it.

    With `swaps` the agents tell each other their queues, which needs reliable links. Otherwise
    zeros stand in. `sizes` holds the size of each neighbour's.
    """

    def __init__(
        self, inner: AgentFilter, model: AgentModel, sizes: dict[str, int], swaps: bool
    ) -> None:
        self._inner, self._model, self._sizes, self._swaps = inner, model, sizes, swaps
        self.states_due, self.learner_due = inner.states_due, inner.learner_due

    def choose(self, sample: Sample) -> Program[Choice]:
        own = own_queue(self._model, sample.previous)
        queues = {name: np.zeros(size) for name, size in self._sizes.items()}
        if self._swaps:
            outgoing = dict.fromkeys(queues, own) if own.size else {}
            queues |= yield from exchange(
                outgoing, {j: q.size for j, q in queues.items() if q.size}
            )
        neighbours = {name: np.append(x, queues[name]) for name, x in sample.neighbours.items()}
        joined = replace(sample, state=np.append(sample.state, own), neighbours=neighbours)
        return (yield from self._inner.choose(joined))
