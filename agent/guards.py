"""How each kind of filter reaches its choice within a fleet.

Each guard imports its own filter when it is made, since an agent's memory counts.
"""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from safemesh.agent.brief import Brief
from safemesh.agent.programs import as_dialogue
from safemesh.ellipsoids.parts import Share
from safemesh.errors import FleetError, InputError
from safemesh.filters.choice import Choice
from safemesh.filters.suitability import require_suitable
from safemesh.model import AgentModel, Array
from safemesh.options import RunOptions
from safemesh.protocol.consensus import Engine, ExactEngine, IterativeEngine
from safemesh.protocol.conversation import Dialogue
from safemesh.protocol.messages import Tick


class Guard(Protocol):
    needs_every_neighbour: bool
    """False if it can choose, without consensus, from whichever states have come."""

    def choose(
        self, tick: Tick, neighbours: Mapping[str, Array], proposal: Array | None
    ) -> Dialogue[Choice]: ...


def make_guard(brief: Brief, run: RunOptions, share: Share | None) -> Guard:
    if run.filter == "none":
        return _NoGuard(brief.model)
    if share is None:
        raise InputError(f"the {run.filter} filter needs a certificate")
    in_real_time = run.period_s is not None
    require_suitable(share.shape, share.links, run.filter, run.intervention, in_real_time)
    if run.filter == "local":
        return _LocalGuard(brief.model, share)
    if run.filter == "implicit":
        return _ImplicitGuard(brief, share)
    return _ExplicitGuard(brief, run, share)


def _stack(model: AgentModel, tick: Tick, neighbours: Mapping[str, Array]) -> Array:
    return np.concatenate([tick.state, *[neighbours[name] for name in model.neighbours]])


class _ExplicitGuard:
    needs_every_neighbour = True

    def __init__(self, brief: Brief, run: RunOptions, share: Share) -> None:
        from safemesh.ellipsoids.filters.explicit import ExplicitFilter

        model, place = brief.model, brief.place
        self._model = model
        self._sets = range(len(share.parts))
        self._filter = ExplicitFilter(model, share, run.intervention)
        self._engine: Engine = (
            ExactEngine(place.parent, place.children)
            if run.consensus == "exact"
            else IterativeEngine(model.neighbours, place.fleet_size, place.diameter)
        )

    def choose(
        self, tick: Tick, neighbours: Mapping[str, Array], proposal: Array | None
    ) -> Dialogue[Choice]:
        offer = self._filter.offer(_stack(self._model, tick, neighbours), proposal)
        sums = yield from self._engine.total(offer.terms, self._filter.ranking)
        # An exact sum that confirms no set proves that the state is outside; a bound does not.
        keeps_set = not self._engine.is_exact and tick.vouched in self._sets
        return self._filter.decide(offer, sums, tick.vouched if keeps_set else None)


class _ImplicitGuard:
    needs_every_neighbour = True

    def __init__(self, brief: Brief, share: Share) -> None:
        from safemesh.ellipsoids.implicit.agent import ImplicitAgent

        self._brief = brief
        self._filter = ImplicitAgent(brief.model, share)
        self._held_at_step = {0: self._filter.first}

    def choose(
        self, tick: Tick, neighbours: Mapping[str, Array], proposal: Array | None
    ) -> Dialogue[Choice]:
        model, place = self._brief.model, self._brief.place
        held = self._held_at_step.get(tick.step)
        if held is None:
            who = "the plant" if tick.step < min(self._held_at_step) else "it"
            raise FleetError(
                f"{who} restarted and lost the implicit filter's present set; to ride out "
                "restarts, use the explicit or the local filter"
            )
        program = self._filter.choose(held, _stack(model, tick, neighbours), proposal)
        choice, next_held = yield from as_dialogue(program, place)
        # The switch counts only once the plant has moved on: it may issue this step again.
        self._held_at_step = {tick.step: held, tick.step + 1: next_held}
        return choice


class _LocalGuard:
    needs_every_neighbour = False

    def __init__(self, model: AgentModel, share: Share) -> None:
        from safemesh.ellipsoids.filters.local import LocalFilter

        self._filter = LocalFilter(model, share)

    def choose(
        self, tick: Tick, neighbours: Mapping[str, Array], proposal: Array | None
    ) -> Dialogue[Choice]:
        yield from ()
        return self._filter.decide(tick.state, neighbours, proposal)


class _NoGuard:
    needs_every_neighbour = False

    def __init__(self, model: AgentModel) -> None:
        self._at_rest = Choice(model.operating_input, "invalid", None)

    def choose(
        self, tick: Tick, neighbours: Mapping[str, Array], proposal: Array | None
    ) -> Dialogue[Choice]:
        yield from ()
        return self._at_rest if proposal is None else Choice(proposal, "unfiltered", None)
