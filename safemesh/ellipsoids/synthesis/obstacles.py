"""Two tests that show that no set exists, where a failed search only suggests it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from safemesh.conic.affine import total
from safemesh.ellipsoids.synthesis.joint import Joint, Models, rescale_all
from safemesh.ellipsoids.synthesis.lmis import Gain
from safemesh.ellipsoids.synthesis.scaling import Scaled, first_scales
from safemesh.ellipsoids.synthesis.search import foremost, without_disturbance
from safemesh.model import Array, consecutive_slices

MOST_DENSE_STATES = 1000
"""Modes are computed from the whole plant's matrix, so only up to this many states."""


@dataclass(frozen=True)
class Mode:
    """A mode that a step multiplies by `growth`, and the states that it is made of, by agent."""

    growth: float
    states: dict[str, list[str]]


def unreachable_modes(models: Models) -> list[Mode]:
    """The nominal plant's modes that do not decay and that no input moves, fastest first.

    The Hautus test: a left eigenvector w of A, with |λ| ≥ 1 and w'B = 0.
    """
    scaled = _first_scaled(models)
    drift, B = _whole_plant(scaled)
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)  # a weak input still reaches a mode
    rate = max(own.rate for own in scaled.values())
    names = [(name, state) for name, model in models.items() for state in model.states]
    values, vectors = linalg.eig(drift, left=True, right=False)
    lasting = np.abs(1 + values) >= 1 - 1e-9 * rate
    modes = []
    while lasting.any():
        value = values[lasting.argmax()]
        same = np.abs(values - value) <= 1e-6 * rate
        lasting &= ~same & (np.abs(values.conj() - value) > 1e-6 * rate)
        span = linalg.orth(vectors[:, same], rcond=1e-6).conj().T
        residual = np.hstack([(span @ drift - value * span) / rate, span @ B])
        mixes, sizes, _ = np.linalg.svd(residual, full_matrices=False)
        weights = np.linalg.norm(mixes[:, sizes < 1e-7].conj().T @ span, axis=0)
        states: dict[str, list[str]] = {}
        for k in np.flatnonzero(weights > 0.05 * weights.max()):
            states.setdefault(names[k][0], []).append(names[k][1])
        if states:
            modes.append(Mode(float(abs(1 + value)), states))
    return sorted(modes, key=lambda mode: -mode.growth)


def agents_that_grow(models: Models, gain: Gain) -> list[str] | None:
    """The agents whose part of the level must grow, with any ellipsoids and any gains.

    It minimises Σσ_i, with σ_i I added to each agent's λE_i, over E ⪰ I and with no limits or
    disturbance. That always has a solution, and a set needs Σσ = 0. The list is empty if that is
    so, and None if the solver fails.
    """
    scaled = _first_scaled({name: without_disturbance(model) for name, model in models.items()})
    joint = Joint(scaled, dict.fromkeys(models, gain), margin=0.0)
    growth = {name: joint.problem.variable() for name in models}
    for name, E in joint.E.items():
        joint.problem.psd(E - joint.identity[name])
        joint.problem.nonnegative(growth[name])
    grown = {
        name: E + growth[name] * (scaled[name].rate * joint.identity[name])
        for name, E in joint.E.items()
    }
    joint.add_union(grown, limits=False)
    solution = joint.problem.minimise(total(growth.values()), "clarabel", gap=1e-8)
    if not solution.is_usable:
        return None
    blame = {name: sigma.number(solution.x) for name, sigma in growth.items()}
    return foremost(blame) if max(blame.values()) > 1e-5 else []


def _first_scaled(models: Models) -> dict[str, Scaled]:
    return rescale_all(models, {name: np.diag(s) for name, s in first_scales(models).items()})


def _whole_plant(scaled: dict[str, Scaled]) -> tuple[Array, Array]:
    """A - I and B of the whole plant, at nominal parameters."""
    rows = consecutive_slices({name: len(own.model.states) for name, own in scaled.items()})
    drift = -np.eye(max(block.stop for block in rows.values()))
    inputs = []
    for name, own in scaled.items():
        weights = np.append(1.0, own.model.nominal)
        A = np.tensordot(weights, own.A, 1)
        for other, block in own.model.blocks.items():
            drift[rows[name], rows[other]] += A[:, block]
        inputs.append(np.tensordot(weights, own.B, 1))
    return drift, linalg.block_diag(*inputs)
