"""One agent's matrix inequalities: the one copy, for every method of synthesis.

With D(δ) = (A(δ) E_N + B(δ) Y, G(δ)) and the caller's blocks M_j, invariance is ::

    [ diag(M_i, M_j, ..., β)   D(δ)' ]
    [ D(δ)                     E_i   ]  ⪰ 0    for every δ.

What ties agents together (Σ S ⪯ 0, the budgets, the objective) is left to the caller.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from safemesh.conic.affine import Affine, Operand, total
from safemesh.conic.problem import Problem
from safemesh.ellipsoids.parts import SetPart, Witness
from safemesh.ellipsoids.synthesis.scaling import Scaled, invert_frame
from safemesh.model import AgentModel, Array
from safemesh.options import Shape

Gain = Literal["full", "own"] | Array
"""A free gain on x_N, a free gain on the agent's own state, or a fixed one in the file's units."""

_ROUNDING = 5e-13
LEAST_MARGIN = 1e-10
"""However slow the plant, a margin must stand clear of the verifier's allowance for rounding."""


def margin_per_step(scaled: Scaled, margin: float) -> float:
    """The fraction of the level that a relative `margin` stands for on this agent."""
    return max(margin * scaled.rate, LEAST_MARGIN, _ROUNDING * scaled.condition)


def slowest_margin(scaled: Scaled, margin: float) -> float:
    """The same for a number that the slowest direction has to pay for: β, or 1 - λ."""
    return margin_per_step(scaled, margin * scaled.slowest / scaled.rate)


def margin_in(scaled: Scaled, owner: str, E: Affine, margin: float) -> Affine:
    """The same as a matrix, for the block that belongs to `owner`, whose ellipsoid is E."""
    return scaled.time_scales[owner].margin_of(E, margin, least=margin_per_step(scaled, 0.0))


def drivers(model: AgentModel, gain: Gain) -> list[str]:
    """The agent, then the neighbours whose state can move its own. Each needs a block M_j."""
    hears_all = isinstance(gain, str) and gain == "full" and bool(model.B.any())
    return [
        name
        for name, block in model.blocks.items()
        if name == model.name or hears_all or model.A[:, :, block].any()
    ]


@dataclass(frozen=True, eq=False)
class AgentLmis:
    """The variables that `add_agent` made, and the way back to the file's units.

    `beta` is a column with one entry for each disturbance. `X` holds each parameter's multiplier,
    or is None where vertices are listed.
    """

    scaled: Scaled
    gain: Gain
    E: Mapping[str, Affine]
    Y: Mapping[str, Affine]
    beta: Affine
    X: tuple[Affine, ...] | None

    def part(
        self,
        x: Array,
        *,
        decay: float | None = None,
        S: Mapping[str, Array] | None = None,
        mu: Mapping[str, float] | None = None,
        shrink: float = 1.0,
    ) -> SetPart:
        """The unverified part at the solution x. It raises LinAlgError if an E is singular.

        `S` is in the frames. `shrink` multiplies E, S and X and divides β, which leaves the
        invariance LMI as it was.
        """
        name, frames = self.scaled.model.name, self.scaled.frames

        def in_file_units(block: Array, owner: str) -> Array:
            return _congruence(frames[owner], shrink * block)

        X = None if self.X is None else tuple(in_file_units(X.value(x), name) for X in self.X)
        witness = Witness(
            beta=self.beta.value(x)[:, 0] / shrink,
            decay=decay,
            S={owner: in_file_units(block, owner) for owner, block in (S or {}).items()},
            mu=dict(mu or {}),
            X=X,
        )
        P = np.asarray(np.linalg.inv(shrink * self.E[name].value(x)))
        return SetPart(_congruence(invert_frame(frames[name]).T, P), self.K(x), witness)

    def K(self, x: Array) -> dict[str, Array]:
        """The backup's blocks Y_j E_j⁻¹, in the file's units."""
        if not isinstance(self.gain, str):
            return dict.fromkeys(self.Y, self.gain)
        return {
            name: self.scaled.input_scale[:, None]
            * np.linalg.solve(self.E[name].value(x), Y.value(x).T).T
            @ invert_frame(self.scaled.frames[name])
            for name, Y in self.Y.items()
        }


def add_agent(
    problem: Problem,
    scaled: Scaled,
    E: Mapping[str, Affine],
    M: Mapping[str, Affine],
    *,
    shape: Shape,
    gain: Gain,
    margin: float,
    limits: bool = True,
) -> AgentLmis:
    """Add one agent's invariance LMI, and its state and input limits.

    Parameters
    ----------
    E
        The ellipsoids of the agent and all its neighbours, in the frames of `scaled`.
    M
        The upper left blocks for `drivers(model, gain)`: λE_i + S_ii and S_ij, or μ_ij E_j.
    margin
        Limits hold by this fraction, and invariance by `margin_in`.
    limits
        False leaves the limits out, to ask whether a set of any size exists.
    """
    model = scaled.model
    Y = _gain_variables(problem, scaled, E, gain)
    beta = problem.variable(model.G.shape[2]) * scaled.slowest
    upper = {j: M[j] - margin_in(scaled, j, E[j], margin) for j in drivers(model, gain)}
    invariance = _Invariance(problem, scaled, E, Y, upper, beta, margin)
    X = None
    if model.vertices is None:
        X = invariance.over_box()
    else:
        invariance.over_vertices(model.vertices)
    if limits:
        _add_state_limits(problem, scaled, E, shape, 1 - margin)
        _add_input_limits(problem, scaled, E, Y, gain, 1 - margin)
    return AgentLmis(scaled, gain, E, Y, beta, X)


def _gain_variables(
    problem: Problem, scaled: Scaled, E: Mapping[str, Affine], gain: Gain
) -> dict[str, Affine]:
    model = scaled.model
    if not model.B.any():
        return {}
    if not isinstance(gain, str):
        return {model.name: scaled.gain_in_frame(gain) @ E[model.name]}
    heard = model.blocks if gain == "full" else [model.name]
    return {name: problem.variable(len(model.inputs), E[name].shape[0]) for name in heard}


@dataclass(frozen=True, eq=False)
class _Invariance:
    """The invariance LMI, with `upper` already holding the margin."""

    problem: Problem
    scaled: Scaled
    E: Mapping[str, Affine]
    Y: Mapping[str, Affine]
    upper: Mapping[str, Affine]
    beta: Affine
    margin: float

    def over_vertices(self, vertices: Array) -> None:
        spare = self._spare()
        for vertex in vertices:
            self.problem.psd_blocks(self._blocks(np.append(1.0, vertex), spare))

    def over_box(self) -> tuple[Affine, ...]:
        """One LMI for the whole box. Parameter k's term δ_k L R gets a multiplier L T L'."""
        scaled, spare, count = self.scaled, self._spare(), len(self.scaled.A) - 1
        factors = [_factor(scaled, 1 + k) for k in range(count)]
        T = [self.problem.symmetric(L.shape[1]) for L, *_ in factors]
        X = [L @ T_k @ L.T for (L, *_), T_k in zip(factors, T, strict=True)]
        blocks = self._blocks(np.eye(1 + count)[0], total([spare, *X]))
        first = 1 + max(row for row, _ in blocks)
        for k, ((L, *right), T_k) in enumerate(zip(factors, T, strict=True)):
            if L.size:
                floor = margin_per_step(scaled, self.margin) / scaled.rate / (10 * count)
                blocks[first + k, first + k] = T_k - floor * np.eye(L.shape[1])
                for column, block in enumerate(self._columns(*right)):
                    blocks[first + k, column] = block @ self._weights[column]
        self.problem.psd_blocks(blocks)
        # Half of the margin makes each multiplier definite, as the witness needs.
        return tuple(X_k + spare / (2 * count) for X_k in X)

    def _spare(self) -> Affine:
        name = self.scaled.model.name
        return margin_in(self.scaled, name, self.E[name], self.margin)

    @cached_property
    def _weights(self) -> list[Array]:
        """What brings each of `_columns` to order 1."""
        scaled = self.scaled
        weights = [scaled.time_scales[name].inverse_root for name in self.upper]
        return [*weights, np.eye(scaled.G.shape[2]) / scaled.slowest**0.5]

    def _columns(self, A: Array, B: Array, G: Array) -> list[Affine | Array]:
        """The blocks of (A E_N + B Y, G)."""
        columns: list[Affine | Array] = []
        for name in self.upper:
            block = A[:, self.scaled.model.blocks[name]] @ self.E[name]
            columns.append(block + B @ self.Y[name] if name in self.Y else block)
        return [*columns, G] if G.size else columns

    def _blocks(self, delta: Array, taken: Affine) -> dict[tuple[int, int], Operand]:
        """The LMI at `delta` = (1, δ), with E_i - `taken` at the lower right.

        On a slow plant D is nearly (E_i, 0), and all that matters lies in small differences. So
        the last block row is taken from the first and the rest is divided by the speed: an exact
        congruence, after which every block is of order 1 however short the step.
        """
        scaled, W = self.scaled, self._weights
        own = self.E[scaled.model.name]
        A, B, G = (np.tensordot(delta, terms, 1) for terms in (scaled.A, scaled.B, scaled.G))
        drift = self._columns(A - np.eye(*A.shape), B, G)
        diagonal = list(self.upper.values())
        if G.size:
            floor = np.full((G.shape[1], 1), slowest_margin(scaled, self.margin) / 10)
            diagonal.append((self.beta - floor) * np.eye(G.shape[1]))
        last = len(diagonal)
        blocks: dict[tuple[int, int], Operand] = {
            (0, 0): W[0] @ (diagonal[0] - own - drift[0] - drift[0].T - taken) @ W[0],
            (last, 0): (taken + drift[0]) @ W[0],
            (last, last): own - taken,
        }
        for k in range(1, last):
            column = drift[k] @ W[k]
            blocks[k, k] = W[k] @ diagonal[k] @ W[k]
            blocks[k, 0] = column.T @ -W[0]
            blocks[last, k] = column
        return blocks


def _factor(scaled: Scaled, term: int) -> tuple[Array, Array, Array, Array]:
    """L and R with (A_k, B_k, G_k) = L R. L has as few columns as can be, sized by speed."""
    time_scale = scaled.time_scales[scaled.model.name]
    A, B, G = (time_scale.inverse_root @ terms[term] for terms in (scaled.A, scaled.B, scaled.G))
    basis = range_basis(np.hstack([A, B, G]))
    return time_scale.root @ basis, basis.T @ A, basis.T @ B, basis.T @ G


def range_basis(matrix: Array) -> Array:
    """Orthonormal columns that span those of `matrix`."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(vectors[:, values > 1e-10 * values.max(initial=0.0)])


def _add_state_limits(
    problem: Problem, scaled: Scaled, E: Mapping[str, Affine], shape: Shape, most: float
) -> None:
    """H E_N H' ≤ 1. A product needs Σ_j √(H_j E_j H_j') ≤ 1, taken by its tangent at E = I."""
    if not len(scaled.H):
        return
    rows = {name: scaled.H[:, block] for name, block in scaled.model.blocks.items()}
    rows = {name: H for name, H in rows.items() if H.any()}
    if shape == "product":
        norms = {name: np.linalg.norm(H, axis=1, keepdims=True) for name, H in rows.items()}
        whole = sum(norms.values())
        rows = {
            name: H * np.sqrt(whole / np.where(norms[name] > 0, norms[name], 1.0))
            for name, H in rows.items()
        }
    used = total(E[name].quadratic_forms(H) for name, H in rows.items())
    problem.nonnegative(np.full(used.shape, most) - used)


def _add_input_limits(
    problem: Problem,
    scaled: Scaled,
    E: Mapping[str, Affine],
    Y: Mapping[str, Affine],
    gain: Gain,
    most: float,
) -> None:
    """O K E_N K' O' ≤ 1, with one small bound Z_j ⪰ Y_j E_j⁻¹ Y_j' for each block of the gain."""
    if not (Y and len(scaled.O)):
        return
    if isinstance(gain, str):
        basis = range_basis((scaled.O / np.linalg.norm(scaled.O, axis=1, keepdims=True)).T)
        Z = {name: problem.symmetric(basis.shape[1]) for name in Y}
        for name in Y:
            problem.psd_blocks({(0, 0): E[name], (1, 0): basis.T @ Y[name], (1, 1): Z[name]})
        used = total(Z.values()).quadratic_forms(scaled.O @ basis)
    else:
        used = E[scaled.model.name].quadratic_forms(scaled.O @ scaled.gain_in_frame(gain))
    problem.nonnegative(np.full(used.shape, most) - used)


def _congruence(T: Array, matrix: Array) -> Array:
    """T · matrix · T', symmetric to the last bit."""
    product = T @ matrix @ T.T
    return (product + product.T) / 2
