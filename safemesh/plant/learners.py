"""The built-in learners. Neither learns: they are there to try a filter."""

import hashlib

import numpy as np

from safemesh.filters.inputs import input_set
from safemesh.learning import Observation, Transition
from safemesh.model import AgentModel, Array

_HORIZON_STEPS = 20
_DRAWS = 32
_FAR = 1e4


class RandomLearner:
    """Proposes inputs drawn evenly from within the limits."""

    def __init__(self, model: AgentModel, seed: int) -> None:
        self._key = f"random {seed} {model.name}"
        self._limits = input_set(model)
        self._lower, self._upper = _full_inputs(model, _outward_rows(model)[1])

    def propose(self, observation: Observation) -> Array:
        draws = 1 if self._limits.is_box else _DRAWS
        shares = _uniform(f"{self._key} {observation.step}", draws * len(self._lower))
        inputs = self._lower + shares.reshape(draws, -1) * (self._upper - self._lower)
        first = 0 if self._limits.is_box else self._limits.contains(inputs).argmax()
        return self._limits.project(inputs[first])

    def learn(self, transition: Transition) -> None:
        """It keeps nothing."""


class PushLearner:
    """Proposes the full input that drives the agent on toward the limit that it is nearest to."""

    def __init__(self, model: AgentModel, seed: int) -> None:
        self._origin = model.operating_state
        self._rows, gains = _outward_rows(model)
        lower, upper = _full_inputs(model, gains)
        pushes = np.where(gains > 0, upper, np.where(gains < 0, lower, model.operating_input))
        self._pushes = input_set(model).project(pushes)
        # At the operating point every limit is as near as any other, and the seed picks one.
        self._leaning = 1e-9 * _uniform(f"push {seed} {model.name}", len(self._rows))

    @np.errstate(all="ignore")
    def propose(self, observation: Observation) -> Array:
        loads = self._rows @ (observation.state - self._origin) + self._leaning
        push: Array = self._pushes[loads.argmax()].copy()
        return push

    def learn(self, transition: Transition) -> None:
        """It keeps nothing."""


def _outward_rows(model: AgentModel) -> tuple[Array, Array]:
    """The limits r x ≤ 1 on the agent's own state that its inputs can reach, and their gains.

    If they reach none, the rows stand for the states themselves, in both directions.
    """
    n = len(model.states)
    limits = model.state_limits.H[:, :n] / model.state_limits.h[:, None]
    for rows in (limits, np.vstack([np.eye(n), -np.eye(n)])):
        gains = _peak_gains(model, rows)
        reached = gains.any(axis=1)
        if reached.any():
            return rows[reached], gains[reached]
    return rows, gains


def _peak_gains(model: AgentModel, rows: Array) -> Array:
    """The peak of each row's response to a step in each input, with the neighbours at rest."""
    n = len(model.states)
    weights = np.concatenate([[1], model.nominal])
    A, B = np.tensordot(weights, model.A[..., :n], 1), np.tensordot(weights, model.B, 1)
    state, peaks = B, rows @ B
    with np.errstate(all="ignore"):
        for _ in range(max(n, _HORIZON_STEPS)):
            state = A @ state + B
            response = rows @ state
            # Only while it keeps its sign, or a fast oscillation would turn the push around.
            grows = (np.abs(response) > np.abs(peaks)) & np.isfinite(response)
            keeps_sign = (response * peaks >= 0) | (np.abs(peaks) < 1e-9 * np.abs(response))
            peaks = np.where(grows & keeps_sign, response, peaks)
    return peaks


def _full_inputs(model: AgentModel, gains: Array) -> tuple[Array, Array]:
    """The least and greatest value of each input.

    Where it has no limit, this is twice the input that would take a state to its limit.
    """
    limits = input_set(model)
    strongest = np.abs(gains).max(axis=0, initial=0)
    ample = 2 / np.where(strongest > 0, strongest, 2)
    ends = []
    for sign, bound in ((-1, limits.lower), (1, limits.upper)):
        far = limits.project(limits.centre + sign * _FAR * np.diag(ample)).diagonal()
        is_limited = np.abs(far - limits.centre) < 1e-2 * _FAR * ample
        free = np.where(is_limited, far, limits.centre + sign * ample)
        ends.append(np.where(np.isfinite(bound), bound, free))
    return ends[0], ends[1]


def _uniform(key: str, count: int) -> Array:
    """Numbers in [0, 1) that depend on `key` alone. Seeding a generator would take far longer."""
    digest = hashlib.shake_128(key.encode(errors="replace")).digest(4 * count)
    return np.frombuffer(digest, dtype="<u4").astype(np.float64) / 2.0**32
