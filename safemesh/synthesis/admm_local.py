"""ADMM's first step: an agent projects the values asked of it onto its own LMIs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from safemesh.model import AgentModel, Array
from safemesh.options import Shape, Solver
from safemesh.synthesis.affine import Affine
from safemesh.synthesis.conic import Compiled, Problem
from safemesh.synthesis.lmis import AgentLmis, Gain, add_agent, drivers
from safemesh.synthesis.scaling import rescale

# Room for the solver's own error, as a share of the agent's rate.
_SOLVER_MARGIN: dict[Solver, float] = {"clarabel": 1e-5, "scs": 2e-4}
_SETTINGS: dict[Solver, dict[str, object]] = {
    "clarabel": {"iterative_refinement_enable": False},
    "scs": {"max_iters": 500},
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
    """How an owner measures the error of one copy: ρ‖ΔE‖² + ‖R⁻¹ ΔS R⁻¹‖², in its `frame`."""

    frame: Array
    rho: float
    R: Array


@dataclass(frozen=True, eq=False)
class Pair:
    """Values of E_j and S_ij, in j's frame. S is zero where there is no such block."""

    E: Array
    S: Array


@dataclass(frozen=True, eq=False)
class Projection:
    """A point that meets one agent's LMIs, with that agent's own copies of every E_j."""

    lmis: AgentLmis
    x: Array
    pairs: Mapping[str, Pair]
    M: Mapping[str, Array]
    spending: Array
    solved: bool


class LocalProblem:
    """One agent's LMIs in fixed frames, compiled once for several iterations.

    The agent's `spending` is its part of the budget: β in a union, and (μ_ii - 1, μ_ij, ..., β)
    in a product. There μ_ij E_j is taken by its tangent at `spending` and E_j = I.
    """

    def __init__(
        self, task: Task, metrics: Mapping[str, Metric], decay: float, spending: Array, rho: Array
    ) -> None:
        self._task, self._metrics = task, metrics
        self.scaled = rescale(task.model, {name: m.frame for name, m in metrics.items()})
        self.problem = problem = Problem()
        self._E = {name: problem.symmetric(len(m.frame)) for name, m in metrics.items()}
        self._S: dict[str, Affine] = {}
        self._mu: list[Affine] = []
        self._M = self._union_blocks(decay) if task.shape == "union" else self._mu_blocks(spending)
        self.margin = _SOLVER_MARGIN[task.solver]
        self.lmis = add_agent(
            problem, self.scaled, self._E, self._M, shape=task.shape, gain=task.gain,
            margin=self.margin,
        )  # fmt: skip
        self._places = np.concatenate([part.index for part in (*self._mu, self.lmis.beta)])
        self._rho = rho
        self._compiled: Compiled | None = None

    def _union_blocks(self, decay: float) -> dict[str, Affine]:
        M = {}
        for name in drivers(self._task.model, self._task.gain):
            R = self._metrics[name].R
            self._S[name] = self.problem.symmetric(len(R))
            M[name] = R @ self._S[name] @ R
        own = self._task.model.name
        return M | {own: M[own] + decay * self._E[own]}

    def _mu_blocks(self, spending: Array) -> dict[str, Affine]:
        M = {}
        for name, share in zip(drivers(self._task.model, self._task.gain), spending, strict=False):
            self._mu.append(self.problem.variable() * self.scaled.rate)
            E, mu = self._E[name], max(share + (name == self._task.model.name), 0.0)
            M[name] = mu * E + (self._mu[-1] - share) * np.eye(E.shape[0])
        return M

    def project(self, targets: Mapping[str, Pair], spending: Array) -> Projection:
        """The nearest point to the targets, in the owners' metrics."""
        weights, centre = self._distance(targets, spending)
        if self._compiled is None:
            solver = self._task.solver
            self._compiled = Compiled(self.problem, solver, weights, gap=1e-5, feasibility=1e-6 if solver == "clarabel" else 1e-5, settings=_SETTINGS[solver])
        solution = self._compiled.solve(-weights * centre)
        x = solution.x
        pairs = {name: Pair(E.value(x), self._allotment(name, x)) for name, E in self._E.items()}
        M = {name: block.value(x) for name, block in self._M.items()}
        spent = x[self._places] * self.scaled.rate
        return Projection(self.lmis, x, pairs, M, spent, solution.status in ("solved", "inexact"))

    def _distance(self, targets: Mapping[str, Pair], spending: Array) -> tuple[Array, Array]:
        """The cost ½ Σ weights_k (x_k - centre_k)²."""
        weights, centre = np.zeros((2, self.problem.size))
        for name, E in self._E.items():
            weights[E.index] = self._metrics[name].rho
            centre[E.index] = np.einsum("kij,ij->k", E.terms, targets[name].E)
        for name, S in self._S.items():
            inverse = np.linalg.inv(self._metrics[name].R)
            weights[S.index] = 1.0
            centre[S.index] = np.einsum("kij,ij->k", S.terms, inverse @ targets[name].S @ inverse)
        weights[self._places] = self._rho * self.scaled.rate**2
        centre[self._places] = spending / self.scaled.rate
        return weights, centre

    def _allotment(self, name: str, x: Array) -> Array:
        R = self._metrics[name].R
        return R @ self._S[name].value(x) @ R if name in self._S else np.zeros_like(R)
