"""The implicit filter's problem in a fleet, by the ADMM that finds the certificate's sets.

::

    minimise    W/2 Σ ‖u_i - wanted_i‖² - Σ log det E_i
    subject to  the constraints of `implicit`

W is large, so the volume only breaks ties and keeps the set from going flat. The parts of the
level are one more budget, with a common price.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from safemesh.collective import Program, Progress, agree
from safemesh.ellipsoids.admm.budget import Budget
from safemesh.ellipsoids.admm.candidate import FleetClaim, Verified, certify, make_claim
from safemesh.ellipsoids.admm.iteration import Iterate, build, iterate
from safemesh.ellipsoids.admm.local import Pull, Task
from safemesh.ellipsoids.admm.owner import Residuals
from safemesh.ellipsoids.admm.program import agree_on_scale
from safemesh.ellipsoids.admm.search import FULL_STEP, ROUND
from safemesh.ellipsoids.admm.state import State, cold_start
from safemesh.ellipsoids.implicit.prediction import add_prediction
from safemesh.ellipsoids.implicit.problem import TARGET_LEVEL
from safemesh.ellipsoids.parts import SetPart
from safemesh.ellipsoids.synthesis.scaling import capped, frame_of
from safemesh.model import AgentModel, Array

_WEIGHT = 1000.0
"""W, for inputs in units of `WarmStart.unit`."""
_HIGHEST_PRICE = 100 * _WEIGHT
"""On the rim of the safe states no input may pass with any slack, and the price has no end."""
_MARGIN = 1e-3
"""The decay that pays for the copies' disagreement, as a fraction of each direction's speed."""
_FIRST_BOOST, _MOST_BOOST = 10.0, 50.0
"""The forces must grow from about 1 to about W, and they grow as fast as the penalties."""
_ROUNDS_AT_FULL_STEP = 12
_SETTLED, _DIVERGED = 2e-4 * _WEIGHT, 1e4 * _WEIGHT
"""Bounds on the fleet's squared residual in a round."""


@dataclass(eq=False)
class WarmStart:
    """What one step's search hands to the next. `unit` is the fleet's scale of inputs."""

    task: Task
    state: State
    level_budget: Budget
    unit: float


@dataclass(frozen=True, eq=False)
class Round:
    """How a few iterations ended. The input `u` has yet to be tested against any set."""

    verified: Verified | None
    u: Array
    is_settled: bool


def start_from(model: AgentModel, first: SetPart) -> Program[WarmStart]:
    """Begin at the certificate's first set."""
    scale = yield from agree_on_scale(model)
    task = Task(capped(model, scale), "union", "full", "clarabel")
    state = yield from cold_start(task, frame_of(first.P))
    if state.disturbed and first.witness.decay is not None:
        state.decay = state.next_decay = first.witness.decay
    local = yield from build(task, state)
    (agents,), (unit,) = yield from agree([1], [-local.scaled.input_scale.max(initial=0.0)])
    level_budget = Budget(np.full(1, 1 / agents), np.ones(1), np.full(1, 10.0), 1.0)
    return WarmStart(task, state, level_budget, float(-unit) or 1.0)


class ImplicitSearch:
    """One agent's search in one step. `deviation` is that of x_N, and `wanted` is absolute."""

    def __init__(self, start: WarmStart, deviation: Array, wanted: Array, weight: float) -> None:
        # A copy, since the plant may issue the step again.
        self.warm = replace(
            start, state=deepcopy(start.state), level_budget=deepcopy(start.level_budget)
        )
        self.warm.state.boost = _FIRST_BOOST
        self._deviation, self._wanted, self._weight = deviation, wanted, weight
        self._rounds = 0

    @classmethod
    def begin(cls, start: WarmStart, deviation: Array, wanted: Array) -> Program[Self]:
        """With a W that falls as the wanted inputs grow, so that the forces stay of order W."""
        farthest = np.abs(wanted - start.task.model.operating_input).max(initial=0.0)
        _, (least,) = yield from agree(minima=[start.unit / max(farthest, start.unit)])
        return cls(start, deviation, wanted, _WEIGHT * float(least))

    def round(self) -> Program[Round | None]:
        """None if the iteration has diverged."""
        task, state = self.warm.task, self.warm.state
        last, u, own = yield from self._iterate()
        claim = make_claim(task, last)
        beta, least = claim.terms()
        sums, minima = yield from agree([beta, own.primal, own.dual], least)
        beta, primal, dual = sums.tolist()
        if primal + dual > _DIVERGED:
            return None
        fleet = FleetClaim.of(task, beta, minima)
        verified = (yield from certify(task, state, claim, fleet)) if fleet.slack > 0 else None
        self._adapt(Residuals(primal, dual))
        return Round(verified, u, primal + dual < _SETTLED)

    def _iterate(self) -> Program[tuple[Iterate, Array, Residuals]]:
        task, state, level_budget = self.warm.task, self.warm.state, self.warm.level_budget
        model, residuals = task.model, Residuals()
        local = yield from build(task, state)
        scale = local.scaled.input_scale
        v, level = add_prediction(local.problem, local.scaled, local.E[model.name], self._deviation)
        weights = self._weight * (scale / self.warm.unit) ** 2
        nearness = Pull(v, weights, (self._wanted - model.operating_input) / scale)
        for _ in range(ROUND):
            pulls = [nearness, Pull(level, level_budget.rho, level_budget.target())]
            last = yield from iterate(task, state, local, pulls=pulls)
            residuals += last.residuals
            copy = level.value(last.projection.x)[0]
            (asked, give), _ = yield from agree(level_budget.demand(copy))
            level_budget.settle(
                copy, float(np.clip((asked - TARGET_LEVEL) / give, 0, _HIGHEST_PRICE))
            )
            yield Progress()
        return last, model.operating_input + scale * v.value(last.projection.x)[:, 0], residuals

    def _adapt(self, residuals: Residuals) -> None:
        state = self.warm.state
        self._rounds += 1
        step = FULL_STEP / max(1.0, self._rounds / _ROUNDS_AT_FULL_STEP) ** 2
        state.balance(residuals, _MOST_BOOST)
        state.adapt("union", step)
        root = state.allotments.stiffness
        state.allotments.margin = _MARGIN * state.rate * root @ root
        self.warm.level_budget.retune(state.boost, step)
