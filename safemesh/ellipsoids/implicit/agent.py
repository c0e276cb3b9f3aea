"""One agent's side of the implicit filter in a fleet.

Every decision rests on agreed sums alone, so all agents switch to a new set together.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from safemesh.collective import Program, agree
from safemesh.ellipsoids.admm.candidate import Verified
from safemesh.ellipsoids.filters.backup import HUGE
from safemesh.ellipsoids.filters.forecast import Levels
from safemesh.ellipsoids.implicit.admm import ImplicitSearch, WarmStart, start_from
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.errors import FleetError
from safemesh.filters.choice import ACCEPT_LEVEL, OUTSIDE_LEVEL, Choice, reason_for
from safemesh.filters.inputs import project_input
from safemesh.interfaces import AgentFilter, Sample
from safemesh.model import AgentModel, Array

_MOST_ROUNDS = 40
_NEAR = 2.0 ** np.arange(-8, 1)
_STRETCHES = np.concatenate([1 - _NEAR[::-1], [1.0], 1 + _NEAR])
"""Multiples of ADMM's change of input to test. That change is a little off until it converges."""
_CAP = 1e4
"""Levels saturate here, so that their sums are finite. No set is sought for such a state."""


class _Sets:
    """The agent's parts of verified sets."""

    def __init__(self, model: AgentModel, share: EllipsoidShare) -> None:
        self.parts = share.parts
        self.levels = Levels(model, share)

    def now_and_next(self, deviation: Array, u: Array | None) -> Array:
        return np.fmin(self.levels.now_and_next(deviation, u), _CAP)


@dataclass(frozen=True, eq=False)
class Held:
    """What an agent carries from step to step: the certificate's sets, then the last one found."""

    sets: _Sets
    warm: WarmStart | None = None


@dataclass(frozen=True, eq=False)
class _Passed:
    """An input that passed with set `index` of `sets`. `distance` is the fleet's, squared."""

    u: Array
    sets: _Sets
    index: int
    distance: float


class ImplicitAgent(AgentFilter):
    """Decides as `ImplicitFilter` does, with ADMM in place of its one solve."""

    def __init__(self, model: AgentModel, share: EllipsoidShare) -> None:
        self._model, self._share = model, share
        self._origin = np.concatenate([model.operating_states[name] for name in model.blocks])
        self.first = Held(_Sets(model, share))
        self._held_at_step = {0: self.first}

    def choose(self, sample: Sample) -> Program[Choice]:
        held = self._held_at_step.get(sample.step)
        if held is None:
            who = "the plant" if sample.step < min(self._held_at_step) else "it"
            raise FleetError(
                f"{who} restarted and lost the implicit filter's present set; to ride out "
                "restarts, use the explicit or the local filter"
            )
        x_N = np.concatenate(
            [sample.state, *(sample.neighbours[j] for j in self._model.neighbours)]
        )
        choice, next_held = yield from self.step(held, x_N, sample.proposal)
        # The switch counts only once the plant has moved on: it may issue this step again.
        self._held_at_step = {sample.step: held, sample.step + 1: next_held}
        return choice

    def step(self, held: Held, x_N: Array, proposal: Array | None) -> Program[tuple[Choice, Held]]:
        """The choice, and what to hold once the plant has applied it."""
        model, deviation = self._model, x_N - self._origin
        levels, _ = yield from agree(held.sets.now_and_next(deviation, None)[0])
        home = int(levels.argmin())
        backup = model.operating_input + held.sets.parts[home].gain(model) @ deviation
        backup = project_input(model, np.nan_to_num(backup))
        wanted = backup if proposal is None else project_input(model, proposal)

        passed = yield from self._nearest_passing(held.sets, deviation, wanted, [wanted])
        if passed is None and levels[home] < _CAP:
            target = held.sets.levels.within_reach(wanted, backup)
            passed, warm = yield from self._search(held, deviation, target)
            held = replace(held, warm=warm)
        if passed is not None:
            reason = reason_for(proposal, wanted, passed.u)
            return Choice(passed.u, reason, self._label(passed.index)), Held(passed.sets, held.warm)
        if levels[home] > OUTSIDE_LEVEL:
            return Choice(backup, "outside", None), held
        return Choice(backup, "invalid" if proposal is None else "backup", self._label(home)), held

    def _search(
        self, held: Held, deviation: Array, wanted: Array
    ) -> Program[tuple[_Passed | None, WarmStart | None]]:
        """The best input that passed in any round, and where the next search should begin."""
        model, best = self._model, None
        warm = held.warm or (yield from start_from(model, self._share.parts[0]))
        search = yield from ImplicitSearch.begin(warm, deviation, wanted)
        for _ in range(_MOST_ROUNDS):
            latest = yield from search.round()
            if latest is None:
                break
            sets = held.sets if latest.verified is None else self._with(latest.verified)
            inputs = [project_input(model, wanted + k * (latest.u - wanted)) for k in _STRETCHES]
            passed = yield from self._nearest_passing(sets, deviation, wanted, inputs)
            if passed is not None and (best is None or passed.distance < best.distance):
                best = passed
            if best is not None and (latest.is_settled or best.distance == 0):
                return best, search.warm
        # A search that went astray would only mislead the next.
        return best, None

    def _with(self, found: Verified) -> _Sets:
        parts = (*self._share.parts, found.part)
        neighbour_P = (*self._share.neighbour_P, found.neighbour_P)
        return _Sets(self._model, replace(self._share, parts=parts, neighbour_P=neighbour_P))

    def _nearest_passing(
        self, sets: _Sets, deviation: Array, wanted: Array, inputs: list[Array]
    ) -> Program[_Passed | None]:
        terms = [
            np.append(sets.now_and_next(deviation, u)[1], _squared_distance(u, wanted))
            for u in inputs
        ]
        sums, _ = yield from agree(np.ravel(terms))
        table = sums.reshape(len(inputs), -1)
        passes = table[:, :-1] <= ACCEPT_LEVEL
        if not passes.any():
            return None
        k = int(np.where(passes.any(axis=1), table[:, -1], math.inf).argmin())
        return _Passed(inputs[k], sets, int(passes[k].argmax()), float(table[k, -1]))

    def _label(self, index: int) -> int | None:
        return index if index < len(self._share.parts) else None


def _squared_distance(u: Array, wanted: Array) -> float:
    return float(np.fmin(math.dist(u, wanted), HUGE)) ** 2
