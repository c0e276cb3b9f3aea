"""The largest set: solves that find its scale, then a search over λ or μ where there is one."""

from dataclasses import dataclass, replace

import numpy as np

from safemesh.conic.affine import Affine, total
from safemesh.conic.solvers import Solution
from safemesh.ellipsoids.synthesis.budgets import Budget, Linearised, product_budget, union_budget
from safemesh.ellipsoids.synthesis.joint import (
    Frames,
    Joint,
    Models,
    Parts,
    rescale_all,
    solver_margin,
)
from safemesh.ellipsoids.synthesis.lmis import Gain, slowest_margin
from safemesh.ellipsoids.synthesis.scaling import capped, first_scales
from safemesh.ellipsoids.verifier.checks import check_set
from safemesh.errors import Outcome, SynthesisError
from safemesh.model import AgentModel, Array
from safemesh.options import Shape, SynthesisOptions

_MOST_RESCALINGS = 8
_MOST_STEPS = 80
_MOST_STALLS = 8
_MOST_FRUITLESS = 25
"""The search ends this many steps after its largest set: a solver's noise may never settle."""
_WIDEST_MARGIN = 1e-2
_CONTRACTION = 1e-3
"""The relative margin by which the backup lowers the level, if it can: slack for float32 plants."""
_CONTRACTION_COST = 0.02
_TRUST = 4.0
"""In one step of the search, no eigenvalue of E changes by more than this factor."""
_SETTLED = 1e-3
"""The search ends once a step changes the size by less than this fraction."""
_FLEET = ""
"""The key of a union's one budget. A product has one for each agent."""


@dataclass(frozen=True, eq=False)
class Largest:
    """A verified set, with the capped models, the frames and the margin that it was found with."""

    parts: Parts
    models: Models
    frames: Frames
    margin: float
    solves: int


def largest_set(models: Models, options: SynthesisOptions, any_size: bool = False) -> Largest:
    """Find set 0, or with `any_size` stop at the first set. Its errors are not yet diagnosed."""
    scales = first_scales(models)
    bounded = {name: capped(model, scales[name]) for name, model in models.items()}
    frames = {name: np.diag(scale) for name, scale in scales.items()}
    margin = solver_margin(options.solver)
    search = _Search(bounded, options, margin, any_size)
    found = search.find_scale(frames)
    if options.shape == "product" or any(model.G.any() for model in models.values()):
        search.margin = margin  # any widening was for the problem with no disturbance
        return search.move_budgets(found)
    return search.contract(found)


def without_disturbance(model: AgentModel) -> AgentModel:
    return replace(model, G=model.G[:, :, :0]) if model.G.any() else model


def free_gain(options: SynthesisOptions) -> Gain:
    return "full" if options.links == "reliable" else "own"


@dataclass
class _Search:
    models: Models
    options: SynthesisOptions
    margin: float
    any_size: bool
    solves: int = 0

    def find_scale(self, frames: Frames) -> Largest:
        """The largest ellipsoid with no disturbance, where λ can be all but 1.

        E = 0 is always feasible, so each solve ends at some point. Even a poor one tells which way
        the frames are off, and the next solve starts from better ones.
        """
        for _ in range(_MOST_RESCALINGS):
            found, frames = self._solve_calm(frames, self.margin)
            if found is not None:
                return found
        raise SynthesisError("no invariant set was found", "numerical failure")

    def contract(self, largest: Largest) -> Largest:
        """The same with a λ that leaves slack for rounding, unless that costs much of the size."""
        if self.any_size or self.margin >= _CONTRACTION:
            return largest
        found, frames = self._solve_calm(largest.frames, _CONTRACTION)
        if found is not None and _log_size(frames) > _log_size(largest.frames) - _CONTRACTION_COST:
            return found
        return replace(largest, solves=self.solves)

    def _solve_calm(self, frames: Frames, contraction: float) -> tuple[Largest | None, Frames]:
        """One solve with no disturbance: its set if that verifies, and the next frames."""
        calm = {name: without_disturbance(model) for name, model in self.models.items()}
        joint = self._joint(calm, frames, "union")
        decay = 1 - min(slowest_margin(own, contraction) for own in joint.scaled.values())
        joint.add_fixed_union(decay)
        solution = self._solve(joint, -joint.volume())
        values = joint.eigenvalues(solution.x)
        # Solvers break down on sets that are far smaller than the frames, not far larger.
        frames = joint.next_frames(solution.x if values.min() > -1 else 0 * solution.x)
        spread = np.abs(np.log10(np.maximum(values, 1e-12))).max()
        if spread < 2 and solution.is_usable:
            parts = joint.parts(solution.x, decay)
            if parts and not check_set(calm, "union", parts):
                return Largest(parts, self.models, frames, self.margin, self.solves), frames
            if spread < 0.3:  # the frames were right, so the fault is the solver's error
                self._widen_margin()
        return None, frames

    def move_budgets(self, start: Largest) -> Largest:
        """Search over λ, or over all μ at once. See `budgets`."""
        frames, budgets = start.frames, self._first_budgets(start)
        price, best, misses = _Price(), None, 0
        for _ in range(_MOST_STEPS):
            if best is not None and self.solves > best.solves + _MOST_FRUITLESS:
                break
            joint = self._joint(self.models, frames, self.options.shape)
            steps = self._linearise(joint, budgets)
            excess = total(step.excess for step in steps.values())
            cost = excess * (price.value / len(steps) ** 0.5) - joint.volume()
            solution = self._solve(joint, cost)
            x, before = solution.x, _log_size(frames)
            frames = joint.next_frames(x, _TRUST)
            debt = sum(step.excess.number(x) * budgets[key].unit for key, step in steps.items())
            budgets = {key: step.moved(x) for key, step in steps.items()}
            if (overdrawn := excess.number(x)) > self.margin / 10:
                if price.has_stalled(overdrawn, debt):
                    break
                continue
            settled = self.any_size or abs(_log_size(frames) - before) < _SETTLED
            parts = self._parts(joint, budgets, x)
            if parts and not check_set(self.models, self.options.shape, parts):
                found = Largest(parts, self.models, frames, self.margin, self.solves)
                if best is None or _log_size(frames) > _log_size(best.frames):
                    best = found
                if settled:
                    break
            elif settled:
                budgets = {key: budget.tightened() for key, budget in budgets.items()}
                if (misses := misses + 1) > 3:
                    self._widen_margin()
        if best is not None:
            return replace(best, solves=self.solves)
        outcome: Outcome = "infeasible" if price.stalls > _MOST_STALLS else "out of iterations"
        if solution.status == "out of iterations":
            outcome = solution.status
        elif not solution.is_usable:
            outcome = "numerical failure"
        raise SynthesisError("no invariant set was found", outcome, _spenders(joint, steps, x))

    def _joint(self, models: Models, frames: Frames, shape: Shape) -> Joint:
        gains = dict.fromkeys(models, free_gain(self.options))
        return Joint(rescale_all(models, frames, shape), gains, self.margin)

    def _solve(self, joint: Joint, cost: Affine) -> Solution:
        self.solves += 1
        return joint.problem.minimise(cost, self.options.solver)

    def _widen_margin(self) -> None:
        self.margin = min(4 * self.margin, _WIDEST_MARGIN)

    def _first_budgets(self, start: Largest) -> dict[str, Budget]:
        scaled = rescale_all(self.models, start.frames, self.options.shape)
        if self.options.shape == "union":
            return {_FLEET: union_budget(scaled)}
        return {name: product_budget(own, start.parts[name]) for name, own in scaled.items()}

    def _linearise(self, joint: Joint, budgets: dict[str, Budget]) -> dict[str, Linearised]:
        for name, E in joint.E.items():
            joint.problem.psd(E - joint.identity[name] / _TRUST)
            joint.problem.psd(joint.identity[name] * _TRUST - E)
        steps = {key: Linearised(joint.problem, budget) for key, budget in budgets.items()}
        if self.options.shape == "union":
            joint.add_union({name: steps[_FLEET].times(0, E) for name, E in joint.E.items()})
            steps[_FLEET].close([agent.beta for agent in joint.agents.values()], self.margin)
            return steps
        for name, step in steps.items():
            M = {
                owner: step.times(k, joint.E[owner]) for k, owner in enumerate(joint.drivers(name))
            }
            spare = min(_CONTRACTION * joint.scaled[name].slowest / budgets[name].unit, 0.01)
            step.close([joint.add_agent(name, M, "product").beta], max(self.margin, spare))
        return steps

    def _parts(self, joint: Joint, budgets: dict[str, Budget], x: Array) -> Parts | None:
        if self.options.shape == "union":
            return joint.parts(x, decay=float(budgets[_FLEET].values[0]))
        mu = {
            name: dict(zip(joint.drivers(name), budget.values.tolist(), strict=True))
            for name, budget in budgets.items()
        }
        return joint.parts(x, mu=mu)


@dataclass
class _Price:
    """The price of overdrawing a budget, which rises whenever the overdraft fails to fall."""

    value: float = 30.0
    least: float = np.inf
    least_debt: float = np.inf
    stalls: int = 0

    def has_stalled(self, overdrawn: float, debt: float) -> bool:
        """`overdrawn` is in the budgets' units, and `debt` in fractions of the level.

        On a stiff plant the units shrink with the debt for many steps, which is still progress.
        """
        if overdrawn > 0.97 * self.least:
            self.stalls += debt > 0.9 * self.least_debt
            self.value = min(4 * self.value, 1e4)
        self.least, self.least_debt = min(self.least, overdrawn), min(self.least_debt, debt)
        return self.stalls > _MOST_STALLS


def _spenders(joint: Joint, steps: dict[str, Linearised], x: Array) -> list[str]:
    """The agents that ask most of the budgets."""
    if _FLEET in steps:
        return foremost({name: agent.beta.sum().number(x) for name, agent in joint.agents.items()})
    return foremost({name: step.excess.number(x) for name, step in steps.items()})


def foremost(blame: dict[str, float]) -> list[str]:
    """The agents with at least a tenth of the greatest blame."""
    most = max(blame.values())
    return [name for name, amount in blame.items() if amount >= most / 10 > 0]


def _log_size(frames: Frames) -> float:
    """The logarithm of the geometric mean semi-axis. Frames are triangular."""
    return float(np.log(np.concatenate([np.diag(T) for T in frames.values()])).mean())
