"""Coordinates in which one agent's problem is well scaled, whatever the user's units.

A frame is a matrix T with x = T z. Synthesis starts from `first_scale`, and then moves each frame
so that the agent's ellipsoid is near the unit ball in z.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from safemesh.ellipsoids.synthesis.time_scale import TimeScale
from safemesh.model import AgentModel, Array, Limits
from safemesh.options import Shape

CAP = 1e4
"""A state with no bound of its own is held within this many times its first scale."""


@dataclass(frozen=True, eq=False)
class Scaled:
    """An agent's model in the coordinates x_j = frames[j] z_j and u = input_scale · v.

    Attributes
    ----------
    A, B, G
        As in `AgentModel`.
    H, O
        The limits |H z_N| ≤ 1 and |O v| ≤ 1 on a symmetric set, without rows that repeat.
    rate
        About how far z moves in a step, at most 1. Margins, S, β and 1 - λ are of this order.
    time_scales, slowest
        The order of each block M_j of the invariance LMI, and that of β. `rescale` takes `rate`
        for all of them, and `with_time_scales` does better with the neighbours' models.
    condition
        The worst condition number among the frames' ellipsoids, once each diagonal is made 1.
        Rounding in the file's units grows with it.
    """

    model: AgentModel
    frames: Mapping[str, Array]
    input_scale: Array
    A: Array
    B: Array
    G: Array
    H: Array
    O: Array  # noqa: E741
    rate: float
    time_scales: Mapping[str, TimeScale]
    slowest: float
    condition: float

    def gain_in_frame(self, F: Array) -> Array:
        """An own-state gain in the file's units, as a map from z to v."""
        return F @ self.frames[self.model.name] / self.input_scale[:, None]


def rescale(model: AgentModel, frames: Mapping[str, Array]) -> Scaled:
    """Express `model` in the frames of the agent and of each neighbour."""
    T_N = np.zeros((model.A.shape[2],) * 2)
    for name, block in model.blocks.items():
        T_N[block, block] = frames[name]
    inverse = invert_frame(frames[model.name])
    # The identity stays out of the product, which would round away a slow plant's motion.
    identity = _identity_term(model)
    drift, B = inverse @ (model.A - identity) @ T_N, inverse @ model.B
    bounds = _extents(model.input_limits)
    effect = np.linalg.norm(B, axis=1).sum(axis=0)
    rate = float(np.linalg.norm(np.abs(drift).sum(axis=0), 2))
    if rate == 0:  # integrators move only as fast as their inputs drive them
        rate = float(np.max(effect[effect > 0] * bounds[effect > 0], initial=0.0)) or 1.0
    rate = min(rate, 1.0)
    with np.errstate(divide="ignore"):
        input_scale = np.minimum(bounds, rate / effect)
    input_scale[np.isinf(input_scale)] = 1.0
    return Scaled(
        model=model,
        frames={name: frames[name] for name in model.blocks},
        input_scale=input_scale,
        A=drift + identity,
        B=B * input_scale,
        G=inverse @ model.G,
        H=_symmetric_rows(model.state_limits) @ T_N,
        O=_symmetric_rows(model.input_limits) * input_scale,
        rate=rate,
        time_scales={name: TimeScale.even(len(frames[name]), rate) for name in model.blocks},
        slowest=rate,
        condition=float(np.linalg.cond(T_N / np.linalg.norm(T_N, axis=1, keepdims=True))) ** 2,
    )


def time_scale_of(scaled: Scaled) -> TimeScale:
    pushes = np.hstack([*(scaled.A - _identity_term(scaled.model)), *scaled.B])
    return TimeScale.of(pushes, scaled.rate)


def with_time_scales(
    scaled: Scaled, time_scales: Mapping[str, TimeScale], fleet_slowest: float, shape: Shape
) -> Scaled:
    """`scaled` with a speed for each direction. `time_scales` has the agent's and its neighbours'.

    In a union, S_ij comes out of agent j's own decay, and β out of the slowest decay in the fleet.
    In a product, μ_ij and β both come out of agent i's slowest.
    """
    if shape == "union":
        return replace(
            scaled, time_scales={j: time_scales[j] for j in scaled.frames}, slowest=fleet_slowest
        )
    own = time_scales[scaled.model.name]
    even = {j: TimeScale.even(len(frame), own.slowest) for j, frame in scaled.frames.items()}
    return replace(scaled, time_scales=even | {scaled.model.name: own}, slowest=own.slowest)


def invert_frame(T: Array) -> Array:
    """T⁻¹, as accurate for states in any units."""
    units = np.linalg.norm(T, axis=1)
    return np.asarray(np.linalg.inv(T / units[:, None]) / units)


def frame_of(P: Array) -> Array:
    """A frame in which x'Px ≤ 1 is the unit ball."""
    return invert_frame(np.asarray(np.linalg.cholesky(P)).T)


def whitened(T: Array, E: Array, most: float) -> Array:
    """The frame in which the ellipsoid E, given in frame T, is the unit ball.

    E's eigenvalues are first held between 1 / `most` and `most`, so any symmetric E will do.
    """
    values, vectors = np.linalg.eigh(E)
    return T @ np.linalg.cholesky((vectors * np.clip(values, 1 / most, most)) @ vectors.T)


def first_scale(model: AgentModel, known: Mapping[str, Array] | None = None) -> Array:
    """A guess at the set's extent along each of the agent's states, which follows their units.

    A state with a limit takes that limit. Any other takes the size at which it drives, and is
    driven by, the quantities of known size (limited states and inputs, disturbances, and the
    neighbours' scales in `known`) no faster than the agent moves anyway. It is NaN where nothing
    of known size touches it: ask again with more neighbours known, and take 1 in the end.
    """
    n = len(model.states)
    scale = _extents(model.state_limits)[:n]
    free = np.isinf(scale)
    if not free.any():
        return scale
    drift = np.abs(model.A - _identity_term(model)).sum(axis=0)
    sizes = np.zeros(drift.shape[1])
    sizes[:n] = np.where(free, 0.0, scale)
    for name in model.neighbours:
        if known is not None and name in known:
            sizes[model.blocks[name]] = np.nan_to_num(known[name])
    inputs = np.nan_to_num(_extents(model.input_limits), posinf=0.0)
    pushes = np.hstack([drift * sizes, np.abs(model.B).sum(axis=0) * inputs, np.abs(model.G[0])])
    # gains[i, j] is how fast j drives i. The last node stands for everything of known size.
    gains = np.zeros((free.sum() + 1,) * 2)
    gains[:-1, :-1] = drift[:, :n][np.ix_(free, free)]
    gains[:-1, -1] = pushes[free].max(axis=1)
    gains[-1, :-1] = (drift[:, :n][np.ix_(~free, free)] / scale[~free, None]).max(0, initial=0.0)
    scale[free] = _balance(gains)
    if known is None and model.G.any():
        # A disturbance alone may be tiny beside a neighbour's push, so wait to hear of that.
        undisturbed = first_scale(replace(model, G=model.G[:, :, :0]))
        scale[np.isnan(undisturbed) & drift[:, n:].any(axis=1)] = np.nan
    return scale


def first_scales(models: Mapping[str, AgentModel]) -> dict[str, Array]:
    """Every agent's `first_scale`, with gaps filled from the neighbours, round by round."""
    scales = {name: first_scale(model) for name, model in models.items()}
    while True:
        gaps = {name: np.isnan(scale) for name, scale in scales.items() if np.isnan(scale).any()}
        filled = {
            name: np.where(gap, first_scale(models[name], scales), scales[name])
            for name, gap in gaps.items()
        }
        if all(np.isnan(filled[name][gap]).all() for name, gap in gaps.items()):
            return {name: np.nan_to_num(scale, nan=1.0) for name, scale in scales.items()}
        scales |= filled


def _balance(gains: Array) -> Array:
    """Sizes s, the last being 1, that keep gains[i, j] s_j / s_i as small as the cycles allow."""
    rate = float(np.abs(np.linalg.eigvals(gains)).max()) or 1.0
    paths = gains / rate
    for k in range(len(paths)):  # the strongest path between each two nodes
        paths = np.maximum(paths, np.outer(paths[:, k], paths[k]))
    with np.errstate(divide="ignore", invalid="ignore"):
        least, most = paths[:-1, -1], 1 / paths[-1, :-1]
        both = np.sqrt(least * most)
    sizes = np.where(least == 0, most, np.where(np.isinf(most), least, both))
    return np.where(np.isfinite(sizes), sizes, np.nan)


def capped(model: AgentModel, scale: Array) -> AgentModel:
    """`model` with a far limit on each state that has no bound, so that the volume is finite."""
    limits, states = model.state_limits, _unbounded_states(model)
    capped_limits = Limits(
        np.vstack([limits.H, np.eye(model.A.shape[2])[states]]),
        np.concatenate([limits.h, CAP * scale[states]]),
        limits.labels + tuple(f"the cap on {model.states[k]}" for k in states),
    )
    return replace(model, state_limits=capped_limits)


def cap_notes(model: AgentModel, scale: Array, P: Array) -> list[str]:
    """A note for each cap that the set reaches. `model` is the one without caps."""
    extents = np.sqrt(np.diag(invert_frame(P * np.outer(scale, scale))))
    return [
        f"{model.name}: no limit bounds the set along {model.states[k]}, so it was capped at "
        f"{CAP * scale[k]:.3g} from the operating point; give that state bounds to choose the size"
        for k in _unbounded_states(model)
        if extents[k] > 0.9 * CAP
    ]


def _unbounded_states(model: AgentModel) -> list[int]:
    touched = model.state_limits.H != 0
    bounded = touched[touched.sum(axis=1) == 1].any(axis=0)
    return [k for k in range(len(model.states)) if not bounded[k]]


def _identity_term(model: AgentModel) -> Array:
    identity = np.zeros_like(model.A)
    identity[0] = np.eye(*model.A.shape[1:])
    return identity


def _extents(limits: Limits) -> Array:
    """How far each coordinate can go, alone, both ways."""
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.abs(limits.H / limits.h[:, None]).max(axis=0, initial=0.0))


def _symmetric_rows(limits: Limits) -> Array:
    """The rows H / h, keeping only the tightest of those that are parallel or opposite."""
    tightest: dict[bytes, tuple[float, Array]] = {}
    for row in limits.H / limits.h[:, None]:
        if row.any():
            lead = row[np.flatnonzero(row)[0]]
            direction = (row / lead + 0.0).tobytes()
            if direction not in tightest or abs(lead) > tightest[direction][0]:
                tightest[direction] = abs(lead), row
    return np.array([row for _, row in tightest.values()]).reshape(len(tightest), limits.H.shape[1])
