"""Iterate until a verified set is as good as ADMM's own estimate, or until there is no hope.

Every decision here rests on agreed numbers alone, so all agents make it in the same round.
"""

import math
from dataclasses import dataclass

from safemesh.collective import Program, Progress
from safemesh.ellipsoids.admm.candidate import Claim, Verified, certify, make_claim
from safemesh.ellipsoids.admm.iteration import build, iterate
from safemesh.ellipsoids.admm.local import Task
from safemesh.ellipsoids.admm.owner import Residuals
from safemesh.ellipsoids.admm.state import State
from safemesh.ellipsoids.admm.survey import Survey, survey
from safemesh.ellipsoids.synthesis.scaling import invert_frame
from safemesh.errors import SynthesisError
from safemesh.model import Array

ROUND = 5
"""Iterations from one survey to the next."""
FULL_STEP = 0.5
"""The fraction of their way that penalties move at one adaptation, at first."""

_ROUNDS_AT_FULL_STEP = 8
_FAST_MOTION = math.log(1.6)
_THINNEST = math.log(1e8)
_FLATTEST = math.log(1e5)
"""Rounding would spoil the proof of a flatter set."""
_PATIENCE = 6
"""Rounds for which a solver may fail, or a settled search wait for a better set."""
_STUCK_ROUNDS = 20
_AMPLE_SLACK = 1e-4
"""A set with less slack in its budget, say for float32 states, is taken only after a wait."""


@dataclass(frozen=True)
class Tolerance:
    """When to stop. `drift` and `gap` are fractions of the size.

    The search has settled once the objective moves by less than `drift` in a round, and the mean
    squared residual is under `residual`. It ends if a verified set is then within `gap` of it.
    """

    drift: float
    residual: float
    gap: float
    iterations: int


class Search:
    """One agent's search for one set. `point` is its region's and `scale` its first scale."""

    def __init__(
        self, task: Task, state: State, scale: Array, point: Array | None, tolerance: Tolerance
    ) -> None:
        self._task, self._state, self._scale, self._point = task, state, scale, point
        self._tolerance = tolerance
        self.iterations = 0
        self._best: Verified | None = None
        self._best_worth = self._last_worth = -math.inf
        self._calm_rounds = self._settled_rounds = 0
        self._watch = _Watch(task.model.name)

    def run(self) -> Program[tuple[Verified, bool]]:
        """The best verified set, and whether the search settled. SynthesisError if it has none."""
        while True:
            claim, latest = yield from self._round()
            refused = not (yield from self._keep_if_better(claim, latest))
            done = self._is_done(latest)
            failure = self._watch.failure(latest, claim, refused, self.iterations)
            if done or failure or self.iterations >= self._tolerance.iterations:
                break
            self._adapt(claim, latest)
        if self._best is None:
            raise failure or self._watch.out_of_iterations(latest, self.iterations)
        return self._best, done

    def _round(self) -> Program[tuple[Claim, Survey]]:
        task, state, residuals = self._task, self._state, Residuals()
        local = yield from build(task, state)
        for step in range(ROUND):
            if step:
                yield Progress()
            if self._point is None and 0 < self.iterations <= 3:  # the first scale may be far off
                state.adapt(task.shape, FULL_STEP)
                local = yield from build(task, state)
            point = None if self._point is None else invert_frame(state.frame) @ self._point
            last = yield from iterate(task, state, local, point)
            residuals += last.residuals
            self.iterations += 1
        claim = make_claim(task, last)
        latest = yield from survey(task, state, claim, residuals, self._scale, point)
        yield Progress(latest.size, latest.worst.disagreement)
        return claim, latest

    def _keep_if_better(self, claim: Claim, latest: Survey) -> Program[bool]:
        """False if the verifier refused the claimed set."""
        cramped = latest.fleet.slack < _AMPLE_SLACK
        worth = latest.claimed - 2 * self._tolerance.gap * cramped
        if latest.fleet.slack <= 0 or worth <= self._best_worth:
            return True
        verified = yield from certify(self._task, self._state, claim, latest.fleet)
        if verified is not None:
            self._best, self._best_worth = verified, worth
        return verified is not None

    def _is_done(self, latest: Survey) -> bool:
        tolerance, residuals = self._tolerance, latest.residuals
        settled = (
            abs(latest.agreed - self._last_worth) < tolerance.drift
            and (residuals.primal + residuals.dual) / ROUND < tolerance.residual
        )
        self._last_worth = latest.agreed
        self._settled_rounds = self._settled_rounds + 1 if settled else 0
        if self._best is None or not settled:
            return False
        shortfall = latest.agreed - self._best_worth
        patient = self._settled_rounds <= _PATIENCE
        return shortfall < (tolerance.gap if patient else 4 * tolerance.gap)

    def _adapt(self, claim: Claim, latest: Survey) -> None:
        """Penalties that never stop changing can keep ADMM circling, so their steps shrink."""
        self._calm_rounds += latest.worst.motion < _FAST_MOTION
        step = FULL_STEP / max(1.0, self._calm_rounds / _ROUNDS_AT_FULL_STEP) ** 2
        self._state.balance(latest.residuals)
        if self._task.shape == "product" and claim.M:
            self._state.lean(claim.decay + claim.beta - 1)
        self._state.adapt(self._task.shape, step)


class _Watch:
    """Tells from the surveys when to give up, why, and whether this agent is at fault."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._troubled_rounds = self._stuck_rounds = 0
        self._most_slack, self._highest_price = -math.inf, 0.0

    def failure(
        self, latest: Survey, claim: Claim, refused: bool, iterations: int
    ) -> SynthesisError | None:
        worst, own, after = latest.worst, latest.own, f"after {iterations} iterations"
        if worst.thinness > _THINNEST or worst.flatness > _FLATTEST:
            message = f"no invariant set was found: {after} the set is still collapsing"
            collapse = max(own.thinness / _THINNEST, own.flatness / _FLATTEST)
            return SynthesisError(message, "infeasible", self._blame(collapse > 0.5))
        self._troubled_rounds = self._troubled_rounds + 1 if latest.unsolved or refused else 0
        if self._troubled_rounds > _PATIENCE:
            message = f"no invariant set was found: {after} the solver keeps failing"
            at_fault = not claim.iterate.projection.solved
            return SynthesisError(message, "numerical failure", self._blame(at_fault))
        if self._is_stuck(latest):
            message = (
                f"no invariant set was found: {after} the agents still ask for more decay than "
                "there is, however high its price"
            )
            return SynthesisError(message, "infeasible", self._blame(_disagrees(latest)))
        return None

    def _is_stuck(self, latest: Survey) -> bool:
        """With no solution, ADMM's duals grow without end while the overdraft stays."""
        slack, price = latest.fleet.slack, latest.worst.price
        self._stuck_rounds += 1
        if slack > 0 or slack > 0.8 * self._most_slack or latest.worst.motion > _FAST_MOTION:
            self._stuck_rounds, self._most_slack = 0, max(slack, self._most_slack)
        self._highest_price = max(price, self._highest_price)
        return self._stuck_rounds >= _STUCK_ROUNDS and price == self._highest_price

    def out_of_iterations(self, latest: Survey, iterations: int) -> SynthesisError:
        message = f"no invariant set was found in {iterations} iterations"
        return SynthesisError(message, "out of iterations", self._blame(_disagrees(latest)))

    def _blame(self, at_fault: bool) -> list[str]:
        return [self._name] if at_fault else []


def _disagrees(latest: Survey) -> bool:
    return latest.own.disagreement >= latest.worst.disagreement / 3
