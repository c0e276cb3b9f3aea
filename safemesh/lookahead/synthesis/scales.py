"""Typical sizes of an agent's states and inputs, and the errors that every proof allows for."""

import numpy as np

from safemesh.lookahead.bounds.member import Member
from safemesh.model import AgentModel, Array, Limits

_STEPS = 10
_LOOSE = 40  # times what soon takes another state to its limit
_FAR, _NEARER = 1000, 100  # times what the others soon do to a state
_SINGLE_PRECISION = 2.0**-23
_MOST_ROUNDING = 1e-4
_GENEROUS = 64


def as_member(
    discrete: AgentModel, continuous: AgentModel | None, dt: float, is_near: bool = False
) -> Member:
    """`continuous` is given if the guarantee is for it.

    With `is_near`, a state that takes ages to get to its limit has a smaller scale. The backup then
    brings it back sooner, but from less far. Nor is rounding allowed for out to a huge limit.
    """
    n, scale = len(discrete.states), _scale(discrete, is_near)
    point = np.abs(np.append(discrete.operating_state, discrete.operating_input))
    # Sensors, actuators and learners often work in single precision. That costs next to nothing
    # to allow for, unless the operating point dwarfs the limits. A huge limit counts as none.
    largest = farthest(discrete, scale)
    is_covered = (_SINGLE_PRECISION * largest <= _MOST_ROUNDING * scale) & (not is_near)
    largest = np.where(is_covered, largest, np.minimum(largest, point + _GENEROUS * scale))
    single = _SINGLE_PRECISION * largest
    single[n:] *= 2 + np.minimum((largest - point) / scale, 16)[n:]  # it is rounded inward
    error = np.minimum(single, _MOST_ROUNDING * scale) + 4 * np.finfo(float).eps * point
    noise = error[:n] + (0 if discrete.noise is None else np.abs(discrete.noise).max(axis=1))
    if discrete.input_error is not None:
        error[n:] += np.abs(discrete.input_error).max(axis=1)
    return Member(continuous or discrete, dt if continuous else None, scale, noise, error[n:])


def farthest(model: AgentModel, scale: Array) -> Array:
    """The largest absolute value of each state and input. With no limit, a generous one."""
    limits = np.append(farther_limits(model), _farther(model.input_limits, len(model.inputs)))
    point = np.append(model.operating_state, model.operating_input)
    return np.asarray(np.abs(point) + np.where(np.isinf(limits), _GENEROUS * scale, limits))


def farther_limits(model: AgentModel) -> Array:
    """How far each state can be from the operating point, by the bounds on it alone."""
    return _farther(model.state_limits, len(model.states))


def _farther(limits: Limits, count: int) -> Array:
    alone = np.count_nonzero(limits.H, axis=1) == 1
    slopes = (limits.H / limits.h[:, None])[alone, :count]
    with np.errstate(divide="ignore"):
        gentler = np.minimum(slopes.max(axis=0, initial=0), (-slopes).max(axis=0, initial=0))
        return np.asarray(1 / np.abs(gentler))  # -0.0 must give +inf too


@np.errstate(all="ignore")
def _scale(model: AgentModel, is_near: bool) -> Array:
    """The way to the nearest limit. With no limit, what takes another state to its own soon.

    A limit far beyond that, such as 1e6 in place of none, says nothing of the size.
    """
    n, m = len(model.states), len(model.inputs)
    scale = 1 / np.append(_steepest(model.state_limits, n), _steepest(model.input_limits, m))
    held = np.vstack([np.hstack([model.A[0, :, :n], model.B[0]]), np.eye(n + m)[n:]])
    held /= np.abs(np.linalg.eigvals(held)).max(initial=1)  # the backup will stop any growth
    power, effect = np.eye(n + m), np.zeros((n + m, n + m))
    for _ in range(_STEPS):
        power = held @ power
        effect = np.fmax(effect, np.abs(power))
    np.fill_diagonal(effect, 0)
    felt = 1 / (effect / scale[:, None]).max(axis=0)
    scale = np.where(np.isfinite(scale) & (felt > 0), np.minimum(scale, _LOOSE * felt), scale)
    while (unknown := np.isinf(scale)).any():
        felt = 1 / (effect / scale[:, None]).max(axis=0)
        driven = (effect * np.where(unknown, 0, scale)).max(axis=1)
        guess = np.where(np.isfinite(felt), felt, driven)
        found = unknown & np.isfinite(guess) & (guess > 0)
        if found.any():
            scale[found] = guess[found]
        else:
            scale[unknown.argmax()] = 1.0
    if is_near:
        driven = (effect * scale).max(axis=1)
        scale = np.where((driven > 0) & (scale > _FAR * driven), _NEARER * driven, scale)
    return np.asarray(scale)


def _steepest(limits: Limits, count: int) -> Array:
    return np.asarray(np.abs(limits.H[:, :count] / limits.h[:, None]).max(axis=0, initial=0))
