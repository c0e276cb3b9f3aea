"""The implicit filter in a fleet, where ADMM looks for the new set."""

from dataclasses import replace

import numpy as np

from safemesh.collective import Program
from safemesh.ellipsoids.admm.candidate import Verified
from safemesh.ellipsoids.filters.forecast import Agents
from safemesh.ellipsoids.implicit.admm import ImplicitSearch, WarmStart, start_from
from safemesh.ellipsoids.implicit.decision import Passed, decide, nearest_passing
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.errors import FleetError
from safemesh.filters.choice import Choice, or_nan
from safemesh.filters.inputs import project_input
from safemesh.interfaces import AgentFilter, Sample
from safemesh.model import AgentModel, Array

_MOST_ROUNDS = 40
_NEAR = 2.0 ** np.arange(-8, 1)
_STRETCHES = np.concatenate([1 - _NEAR[::-1], [1.0], 1 + _NEAR])
"""Multiples of ADMM's change of input to test. That change is a little off until it converges."""


class ImplicitAgent(AgentFilter):
    """From step to step it carries the sets that it knows, and where the last search ended."""

    def __init__(self, model: AgentModel, share: EllipsoidShare) -> None:
        self._model, self._share = model, share
        self._held_at_step: dict[int, tuple[Agents, WarmStart | None]] = {
            0: (Agents.one(model, share), None)
        }

    def choose(self, sample: Sample) -> Program[Choice]:
        if sample.step not in self._held_at_step:
            who = "the plant" if sample.step < min(self._held_at_step) else "it"
            raise FleetError(
                f"{who} restarted and lost the implicit filter's present set; to ride out "
                "restarts, use the explicit or the local filter"
            )
        held = known, warm = self._held_at_step[sample.step]
        x_N, proposed = sample.stacked(self._model), or_nan(sample.proposal, self._model)

        def search(target: Array) -> Program[Passed | None]:
            nonlocal warm
            passed, warm = yield from self._search(known, warm, x_N, target)
            return passed

        decided, after = yield from decide(known, len(self._share.parts), x_N, proposed, search)
        # The switch counts only once the plant has moved on: it may issue this step again.
        self._held_at_step = {sample.step: held, sample.step + 1: (after, warm)}
        choice = decided.as_choice()
        if choice.reason not in ("blended", "backup") or sample.proposal is None:
            return choice
        # The search moves each input no more than it must, and most where the trouble is.
        moved = project_input(self._model, sample.proposal) - choice.applied
        return replace(choice, excess=float(abs(moved).sum()))

    def _search(
        self, known: Agents, warm: WarmStart | None, x_N: Array, wanted: Array
    ) -> Program[tuple[Passed | None, WarmStart | None]]:
        """The best input that passed in any round, and where the next search should begin."""
        model, best = self._model, None
        warm = warm or (yield from start_from(model, self._share.parts[0]))
        search = yield from ImplicitSearch.begin(warm, x_N - known.origin, wanted)
        for _ in range(_MOST_ROUNDS):
            latest = yield from search.round()
            if latest is None:
                break
            sets = known if latest.verified is None else self._with(latest.verified)
            inputs = [project_input(model, wanted + k * (latest.u - wanted)) for k in _STRETCHES]
            passed = yield from nearest_passing(sets, x_N, wanted, inputs)
            if passed is not None and (best is None or passed.distance < best.distance):
                best = passed
            if best is not None and (latest.is_settled or best.distance == 0):
                return best, search.warm
        # A search that went astray would only mislead the next.
        return best, None

    def _with(self, found: Verified) -> Agents:
        parts = (*self._share.parts, found.part)
        neighbour_P = (*self._share.neighbour_P, found.neighbour_P)
        return Agents.one(self._model, replace(self._share, parts=parts, neighbour_P=neighbour_P))
