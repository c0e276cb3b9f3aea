"""The search over λ and μ, the multipliers of E that make the problem bilinear.

In frames where the last solution is E = I, (μ + Δ) E is μ E + Δ I to first order, which is affine.
Each step solves that problem with every Δ within a limit of its own, which is halved when the
fraction turns round and grows while it keeps its course. The budget may be overdrawn at a price, so
that each step has a solution, however far from feasible the search begins.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from safemesh.conic.affine import Affine, total
from safemesh.conic.problem import Problem
from safemesh.ellipsoids.parts import SetPart
from safemesh.ellipsoids.synthesis.lmis import drivers
from safemesh.ellipsoids.synthesis.scaling import Scaled
from safemesh.model import Array

_WIDEST = 0.6
"""The largest limit on a move, as a fraction of its unit."""


@dataclass(frozen=True, eq=False)
class Budget:
    """Multipliers that must sum, with some β, to at most 1: a union's λ, or one agent's μ.

    Attributes
    ----------
    values
        The own fraction (λ or μ_ii) first, then the neighbours'.
    unit
        About how much the own fraction must leave for the rest.
    limits, moves
        How far each fraction may move, and how it last did, in its unit.
    """

    values: Array
    unit: float
    limits: Array
    moves: Array
    needed: float = 0.0
    overdraft: float = 0.0

    @classmethod
    def starting_at(cls, values: Array, unit: float) -> Self:
        return cls(values, unit, np.full(len(values), _WIDEST), np.zeros(len(values)))

    @property
    def units(self) -> Array:
        return np.append(min(self.unit, max(self.values[0], 0.01)), self.values[1:])

    def tightened(self) -> Self:
        """With short moves, whose second-order error the margin covers."""
        return replace(self, limits=self.limits / 10)


def union_budget(scaled: Mapping[str, Scaled]) -> Budget:
    unit = 0.1 * min(own.slowest for own in scaled.values())
    return Budget.starting_at(np.array([1 - unit]), unit)


def product_budget(scaled: Scaled, part: SetPart) -> Budget:
    """Each μ in proportion to its block's gain, under the backup of `part`."""
    model = scaled.model
    closed = scaled.A.copy()
    if model.name in part.K:
        closed[:, :, : len(model.states)] += scaled.B @ scaled.gain_in_frame(part.K[model.name])
    blocks = [closed[:, :, model.blocks[name]] for name in drivers(model, "own")]
    gains = np.array([np.linalg.norm(block, 2, axis=(1, 2)).sum() for block in blocks])
    gains[0] = min(gains[0], 1.0)
    unit = gains[1:].sum() + np.linalg.norm(scaled.G, axis=1).sum()
    return Budget.starting_at(gains * gains.sum(), float(max(unit, 0.01 * scaled.slowest)))


class Linearised:
    """One budget's variables in one step. `excess` is what is overdrawn, in the budget's unit."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget = problem, budget
        count = len(budget.values)
        self._move = problem.variable(count)
        self._leap, self._overdraft = problem.variable(), problem.variable()
        self.excess = 2 * self._leap + self._overdraft
        ones = np.ones((count, 1))
        for bounded in (ones - self._move, ones + self._move, self._leap, self._overdraft):
            problem.nonnegative(bounded)
        # The own fraction can always leap upward, which makes any E invariant.
        leap = self._leap * (budget.unit * np.eye(count, 1))
        self._change = self._move * (budget.limits * budget.units)[:, None] + leap

    def times(self, k: int, E: Affine) -> Affine:
        """Multiplier k times E, to first order."""
        return float(self._budget.values[k]) * E + self._change.entry(k) * np.eye(E.shape[0])

    def close(self, betas: Sequence[Affine], margin: float) -> None:
        """Add the budget itself."""
        budget = self._budget
        beta = total(column.sum() for column in betas)
        own = budget.values[0] + self._change.entry(0)
        self._needed = budget.values.sum() + self._change.sum() - own + beta
        left = 1 - own - self._needed + budget.overdraft * (self._needed - budget.needed)
        self._problem.nonnegative(left / budget.unit + self._overdraft - margin)

    def moved(self, x: Array) -> Budget:
        budget = self._budget
        moves = self._move.value(x)[:, 0]
        values = np.maximum(budget.values + self._change.value(x)[:, 0], 1e-6 * budget.unit)
        turned, pressing = moves * budget.moves < -0.01, moves * budget.moves > 0.8
        limits = budget.limits * np.where(turned, 0.5, np.where(pressing, 1.5, 1.0))
        if self.excess.number(x) > 1e-3:
            limits = np.maximum(limits, 0.15)
        needed = self._needed.number(x)
        unit = np.clip(max(needed, abs(1 - values[0])), budget.unit / 3, budget.unit * 3)
        return Budget(
            values,
            float(unit),
            np.minimum(limits, _WIDEST),
            moves,
            needed,
            min(self._overdraft.number(x), 0.9),
        )
