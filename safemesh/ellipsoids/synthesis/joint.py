"""All agents' inequalities in one problem: what the central methods solve."""

from collections.abc import Mapping

import numpy as np

from safemesh.conic.affine import Affine, total
from safemesh.conic.problem import Problem
from safemesh.ellipsoids.parts import SetPart
from safemesh.ellipsoids.synthesis.lmis import AgentLmis, Gain, add_agent, drivers, margin_in
from safemesh.ellipsoids.synthesis.scaling import (
    Scaled,
    rescale,
    time_scale_of,
    whitened,
    with_time_scales,
)
from safemesh.model import AgentModel, Array
from safemesh.options import Shape, Solver

Models = Mapping[str, AgentModel]
Frames = Mapping[str, Array]
Parts = dict[str, SetPart]


def solver_margin(solver: Solver) -> float:
    """A relative margin that stands well clear of the solver's error."""
    return 1e-3 if solver.lower().endswith("scs") else 1e-5


def first_margin(scaled: Mapping[str, Scaled], solver: Solver) -> float:
    """The solver's margin, or less where a mode is so slow that it could not decay by that much."""
    margin = solver_margin(solver)
    for own in scaled.values():
        n = len(own.model.states)
        speeds = np.abs(np.linalg.eigvals(own.A[0, :, :n] - np.eye(n))) / own.rate
        margin = min(margin, 0.01 * speeds[speeds > 1e-9].min(initial=1.0))
    return max(margin, solver_margin(solver) / 1000)


def union_decay(parts: Mapping[str, SetPart]) -> float:
    """The λ of one of a union's sets."""
    decay = next(iter(parts.values())).witness.decay
    assert decay is not None
    return decay


def rescale_all(models: Models, frames: Frames, shape: Shape = "union") -> dict[str, Scaled]:
    fleet = {name: rescale(model, frames) for name, model in models.items()}
    time_scales = {name: time_scale_of(own) for name, own in fleet.items()}
    slowest = min(time_scale.slowest for time_scale in time_scales.values())
    return {name: with_time_scales(own, time_scales, slowest, shape) for name, own in fleet.items()}


class Joint:
    """One ellipsoid for each agent, and the inequalities that are then added over them."""

    def __init__(
        self, scaled: Mapping[str, Scaled], gains: Mapping[str, Gain], margin: float
    ) -> None:
        self.problem = Problem()
        self.scaled, self.gains, self.margin = scaled, gains, margin
        self.identity = {name: np.eye(len(own.model.states)) for name, own in scaled.items()}
        self.E = {name: self.problem.symmetric(len(eye)) for name, eye in self.identity.items()}
        self.agents: dict[str, AgentLmis] = {}
        self.S: dict[str, dict[str, Affine]] = {name: {} for name in scaled}

    def drivers(self, name: str) -> list[str]:
        return drivers(self.scaled[name].model, self.gains[name])

    def add_union(self, decayed: Mapping[str, Affine], limits: bool = True) -> None:
        """Add all but the budget. `decayed` stands for each agent's λE_i."""
        given: dict[str, list[Affine]] = {name: [] for name in self.scaled}
        for name, scaled in self.scaled.items():
            for owner in self.drivers(name)[1:]:
                root = scaled.time_scales[owner].root
                block = root @ self.problem.symmetric(len(root)) @ root
                self.S[name][owner] = block
                given[owner].append(block)
        for name, scaled in self.scaled.items():
            # An owner loses nothing by keeping all that it does not give, so Σ S ⪯ 0 needs no cone.
            spare = margin_in(scaled, name, self.E[name], self.margin)
            self.S[name][name] = -total([spare, *given[name]])
            M = self.S[name] | {name: decayed[name] + self.S[name][name]}
            self.add_agent(name, M, "union", limits)

    def add_agent(
        self, name: str, M: Mapping[str, Affine], shape: Shape, limits: bool = True
    ) -> AgentLmis:
        self.agents[name] = add_agent(
            self.problem,
            self.scaled[name],
            self.E,
            M,
            shape=shape,
            gain=self.gains[name],
            margin=self.margin,
            limits=limits,
        )
        return self.agents[name]

    def add_fixed_union(self, decay: float) -> None:
        """Add everything that a union's set needs, for a known λ."""
        self.add_union({name: decay * E for name, E in self.E.items()})
        if any(agent.beta.shape[0] for agent in self.agents.values()):
            spent = total(agent.beta.sum() for agent in self.agents.values())
            self.problem.nonnegative(1 - self.margin - spent / (1 - decay))

    def volume(self) -> Affine:
        """The geometric mean of all eigenvalues of E."""
        factors = [f for E in self.E.values() for f in self.problem.determinant_factors(E)]
        return self.problem.geometric_mean(factors)

    def next_frames(self, x: Array, most: float = 1e6) -> dict[str, Array]:
        return {
            name: whitened(self.scaled[name].frames[name], E.value(x), most)
            for name, E in self.E.items()
        }

    def eigenvalues(self, x: Array) -> Array:
        return np.concatenate([np.linalg.eigvalsh(E.value(x)) for E in self.E.values()])

    def parts(
        self,
        x: Array,
        decay: float | None = None,
        mu: Mapping[str, Mapping[str, float]] | None = None,
    ) -> Parts | None:
        """The unverified set at x, or None if x holds no ellipsoid."""
        if not self.eigenvalues(x).min() > 1e-12:
            return None
        return {
            name: agent.part(
                x,
                decay=decay,
                S={owner: block.value(x) for owner, block in self.S[name].items()},
                mu=None if mu is None else mu[name],
            )
            for name, agent in self.agents.items()
        }
