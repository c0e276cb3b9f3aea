"""The largest set: a first solve that finds the scale, then a search over λ or μ."""

from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np

from safemesh.certificate.verifier import check_set
from safemesh.errors import SynthesisError
from safemesh.model import AgentModel, Array
from safemesh.options import SynthesisOptions
from safemesh.synthesis.affine import total
from safemesh.synthesis.joint import Frames, Joint, Models, Parts, first_margin, rescale_all
from safemesh.synthesis.lmis import Gain, margin_per_step
from safemesh.synthesis.shares import Budget, Linearised, product_budget, union_budget

_MOST_RESCALINGS = 8
_MOST_STEPS = 60
_TRUST = 4.0
"""In one step of the search, no eigenvalue of E changes by more than this factor."""


@dataclass(frozen=True, eq=False)
class Largest:
    """A verified set, the frames in which it is the unit ball, and the margin that it keeps."""

    parts: Parts
    frames: Frames
    margin: float
    solves: int


def largest_set(models: Models, frames: Frames, options: SynthesisOptions) -> Largest:
    """Find set 0, from rough `frames`. Raises SynthesisError, not yet diagnosed."""
    margin = first_margin(rescale_all(models, frames), options.solver)
    search = _Search(models, options, margin)
    calm = {name: without_disturbance(model) for name, model in models.items()}
    found = search.rescale_until_verified(calm, frames)
    if options.shape == "product" or any(model.G.any() for model in models.values()):
        return search.move_shares(found)
    return found


def without_disturbance(model: AgentModel) -> AgentModel:
    return replace(model, G=model.G[:, :, :0]) if model.G.any() else model


@dataclass
class _Search:
    models: Models
    options: SynthesisOptions
    margin: float
    statuses: list[str] = field(default_factory=list)

    def _joint(self, models: Models, frames: Frames) -> Joint:
        gain: Gain = "full" if self.options.links == "reliable" else "own"
        return Joint(rescale_all(models, frames), dict.fromkeys(models, gain), self.margin)

    def rescale_until_verified(self, models: Models, frames: Frames) -> Largest:
        """A union's set for undisturbed `models`. E = 0 is always feasible, so every solve
        ends at a point, and even a poor one tells which way the scale is off."""
        for _ in range(_MOST_RESCALINGS):
            joint = self._joint(models, frames)
            decay = 1 - min(margin_per_step(own, self.margin) for own in joint.scaled.values())
            joint.add_fixed_union(decay)
            solution = joint.problem.minimise(-joint.volume(), self.options.solver, 1e-5)
            self.statuses.append(solution.status)
            values = joint.eigenvalues(solution.x)
            frames = joint.next_frames(solution.x)
            if 1e-2 < values.min() and values.max() < 1e2:
                parts = joint.parts(solution.x, decay)
                if parts and not check_set(models, "union", parts):
                    return Largest(parts, frames, self.margin, len(self.statuses))
                if 0.5 < values.min() and values.max() < 2:
                    self.margin = min(10 * self.margin, 1e-2)
        self._give_up()

    def move_shares(self, start: Largest) -> Largest:
        frames = start.frames
        scaled = rescale_all(self.models, frames)
        product = self.options.shape == "product"
        if product:
            budgets = {name: product_budget(own, start.parts[name]) for name, own in scaled.items()}
        else:
            budgets = {"": union_budget(scaled)}
        penalty, stalls, last_excess = 30.0, 0, np.inf
        for _ in range(_MOST_STEPS):
            joint = self._joint(self.models, frames)
            steps = self._linearise(joint, budgets)
            excess = total(step.excess for step in steps.values())
            cost = excess * (penalty / len(steps) ** 0.5) - joint.volume()
            solution = joint.problem.minimise(cost, self.options.solver, 1e-6)
            self.statuses.append(solution.status)
            x = solution.x
            before, frames = frames, joint.next_frames(x, _TRUST)
            growth = _log_size(frames) - _log_size(before)
            over = excess.number(x)
            budgets = {key: step.moved(x) for key, step in steps.items()}
            if over > self.margin:
                if over > 0.97 * last_excess:
                    stalls, penalty = stalls + 1, min(penalty * 4, 1e4)
                    if stalls > 8:
                        self._give_up()
                last_excess = min(last_excess, over)
            elif abs(growth) < 2e-3:
                parts = self._parts(joint, budgets, x)
                if parts and not check_set(self.models, self.options.shape, parts):
                    return Largest(parts, frames, self.margin, len(self.statuses))
                budgets = {key: budget.tightened() for key, budget in budgets.items()}
        self._give_up()

    def _linearise(self, joint: Joint, budgets: dict[str, Budget]) -> dict[str, Linearised]:
        for name, E in joint.E.items():
            joint.problem.psd(E - joint.identity[name] / _TRUST)
            joint.problem.psd(joint.identity[name] * _TRUST - E)
        steps = {key: Linearised(joint.problem, budget) for key, budget in budgets.items()}
        if self.options.shape == "product":
            joint.add_product(
                {
                    name: {j: step.times(k, joint.E[j]) for k, j in enumerate(joint.drivers(name))}
                    for name, step in steps.items()
                }
            )
            for name, step in steps.items():
                step.close([joint.agents[name].beta], self.margin)
        else:
            joint.add_union({name: steps[""].times(0, E) for name, E in joint.E.items()})
            steps[""].close([agent.beta for agent in joint.agents.values()], self.margin)
        return steps

    def _parts(self, joint: Joint, budgets: dict[str, Budget], x: Array) -> Parts | None:
        if self.options.shape == "union":
            return joint.parts(x, decay=float(budgets[""].values[0]))
        mu = {
            name: dict(zip(joint.drivers(name), budget.values.tolist(), strict=True))
            for name, budget in budgets.items()
        }
        return joint.parts(x, mu=mu)

    def _give_up(self) -> NoReturn:
        raise SynthesisError("no invariant set was found")


def _log_size(frames: Frames) -> float:
    """The logarithm of the geometric mean semi-axis. Frames are triangular."""
    return float(np.log(np.concatenate([np.diag(T) for T in frames.values()])).mean())
