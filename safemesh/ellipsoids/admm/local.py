"""ADMM's first step: an agent projects the values asked of it onto its own LMIs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from safemesh.conic.affine import Affine
from safemesh.conic.problem import Problem
from safemesh.conic.solvers import Compiled
from safemesh.ellipsoids.synthesis.lmis import AgentLmis, Gain, add_agent, drivers
from safemesh.ellipsoids.synthesis.scaling import Scaled
from safemesh.model import AgentModel, Array
from safemesh.options import Shape, Solver

_SETTINGS: dict[Solver, dict[str, object]] = {
    "clarabel": {
        # The cost lacks its constant, so only an absolute gap says how near the projection is.
        "tol_gap_abs": 1e-4,
        "tol_gap_rel": 1e-9,
        "tol_feas": 1e-7,
        "iterative_refinement_enable": False,
    },
    "scs": {"eps_abs": 1e-5, "eps_rel": 1e-5, "max_iters": 1000},
}


@dataclass(frozen=True, eq=False)
class Task:
    """What stays fixed for one agent while the fleet looks for one set."""

    model: AgentModel
    shape: Shape
    gain: Gain
    solver: Solver


@dataclass(frozen=True, eq=False)
class Metric:
    """How an owner measures a copy's error, in its frame: ‖Q⁻¹ ΔE Q⁻¹‖² + ‖R⁻¹ ΔS R⁻¹‖²."""

    Q: Array
    R: Array


@dataclass(frozen=True, eq=False)
class Pair:
    """Values of E_j and S_ij, in j's frame. S is zero where there is no such block."""

    E: Array
    S: Array


@dataclass(frozen=True, eq=False)
class Pull:
    """The cost ½ Σ weight · (variable - target)². `weight` stays the same between rebuilds."""

    variable: Affine
    weight: Array | float
    target: Array


@dataclass(frozen=True, eq=False)
class Projection:
    """A point x that meets one agent's LMIs, with that agent's own copies of every E_j."""

    lmis: AgentLmis
    x: Array
    copies: Mapping[str, Pair]
    M: Mapping[str, Array]
    spending: Array
    solved: bool


class LocalProblem:
    """One agent's LMIs in fixed frames and metrics. More can be added until the first projection.

    The agent's `spending` is its part of a budget: β in a union, and (μ_ii - 1, μ_ij, ..., β) in a
    product. There μ_ij E_j is taken by its tangent at `spending` and E_j = I, so that μ can move.
    """

    def __init__(
        self,
        task: Task,
        scaled: Scaled,
        metrics: Mapping[str, Metric],
        decay: float,
        spending: Array,
        margin: float,
    ) -> None:
        self._task, self._metrics = task, metrics
        self.problem = Problem()
        self.scaled = scaled
        # The variables are E - I and S as the owners measure them, so every weight on them is 1.
        self._e = {name: self.problem.symmetric(len(own.Q)) for name, own in metrics.items()}
        self._s: dict[str, Affine] = {}
        self._mu: list[Affine] = []
        self.E = {
            name: own.Q @ self._e[name] @ own.Q + np.eye(len(own.Q))
            for name, own in metrics.items()
        }
        self._M = self._union_blocks(decay) if task.shape == "union" else self._mu_blocks(spending)
        self._lmis = add_agent(
            self.problem,
            self.scaled,
            self.E,
            self._M,
            shape=task.shape,
            gain=task.gain,
            margin=margin,
        )
        # These variables count in units of the slowest speed.
        self._spent = np.concatenate([part.index for part in (*self._mu, self._lmis.beta)])
        self._compiled: Compiled | None = None

    def _union_blocks(self, decay: float) -> dict[str, Affine]:
        M = {}
        for name in drivers(self._task.model, self._task.gain):
            R = self._metrics[name].R
            self._s[name] = self.problem.symmetric(len(R))
            M[name] = R @ self._s[name] @ R
        own = self._task.model.name
        return M | {own: M[own] + decay * self.E[own]}

    def _mu_blocks(self, spending: Array) -> dict[str, Affine]:
        M = {}
        for name, spent in zip(drivers(self._task.model, self._task.gain), spending, strict=False):
            self._mu.append(self.problem.variable() * self.scaled.slowest)
            E, offset = self.E[name], float(name == self._task.model.name)
            mu = max(spent + offset, 0.0)
            M[name] = mu * E + (self._mu[-1] + (offset - mu)) * np.eye(E.shape[0])
        return M

    def project(
        self, targets: Mapping[str, Pair], spending: Array, rho: Array, pulls: Sequence[Pull] = ()
    ) -> Projection:
        """The point nearest the owners' `targets`, and nearest `spending` with the weights ρ."""
        weights, centre = np.zeros((2, self.problem.size))
        for pull in (*self._pulls(targets), *pulls):
            weights[pull.variable.index], centre[pull.variable.index] = pull.weight, pull.target
        unit = self.scaled.slowest
        weights[self._spent], centre[self._spent] = rho * unit**2, spending / unit
        if self._compiled is None:
            solver = self._task.solver
            form = self.problem.standard_form()
            self._compiled = Compiled(form, solver, weights, settings=_SETTINGS.get(solver))
        solution = self._compiled.solve(-weights * centre)
        solved = solution.is_usable
        # A failed solve may end anywhere. Giving way to the owners lets the iteration go on.
        x = solution.x if solved else centre
        copies = {name: Pair(E.value(x), self._allotment(name, x)) for name, E in self.E.items()}
        M = {name: block.value(x) for name, block in self._M.items()}
        return Projection(self._lmis, x, copies, M, x[self._spent] * unit, solved)

    def _pulls(self, targets: Mapping[str, Pair]) -> list[Pull]:
        def toward(variable: Affine, root: Array, target: Array) -> Pull:
            inverse = np.linalg.inv(root)
            return Pull(
                variable, 1.0, np.einsum("kij,ij", variable.terms, inverse @ target @ inverse)
            )

        metrics = self._metrics
        return [
            toward(e, metrics[name].Q, targets[name].E - np.eye(e.shape[0]))
            for name, e in self._e.items()
        ] + [toward(s, metrics[name].R, targets[name].S) for name, s in self._s.items()]

    def _allotment(self, name: str, x: Array) -> Array:
        R = self._metrics[name].R
        return R @ self._s[name].value(x) @ R if name in self._s else np.zeros_like(R)
