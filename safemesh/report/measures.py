"""The numbers that the report draws from a run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from safemesh.model import Array
from safemesh.options import REASONS, SIMULATED_PLANTS
from safemesh.plant.actuator import memory_of
from safemesh.plant.stacks import Stack, stack_agents
from safemesh.plant.timing import noise_ends
from safemesh.records.run import Run

PASSING = [REASONS.index(reason) for reason in ("accepted", "clipped", "unfiltered")]
"""The reasons under which the learner had its way, as far as the input limits allow."""

ON_THE_LIMIT = 1 + 1e-12
"""A state exactly on its limit may round to this share of it."""

_NUMBERS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Approach:
    """The nearest that an agent came to one of its state limits. A `share` of 1 is the limit.

    `noise` is how much of the share may be the error of a reading.
    """

    agent: str
    limit: str
    share: float
    step: int
    time: float | None = None
    noise: float = 0.0

    @property
    def is_breach(self) -> bool:
        return self.share - self.noise > ON_THE_LIMIT


@dataclass(frozen=True, eq=False)
class Measures:
    """What takes a pass over the whole trace.

    Attributes
    ----------
    limit_shares
        For each state, the largest H x / h over all state limits.
    levels
        For each state, the least level of any set, so that at most 1 is inside.
    counts
        Of shape (agents, reasons).
    """

    limit_shares: Array
    approaches: dict[str, Approach]
    levels: Array | None
    counts: NDArray[np.int64]

    @property
    def nearest(self) -> Approach | None:
        return max(self.approaches.values(), key=lambda near: near.share, default=None)

    @property
    def overridden(self) -> Array:
        """For each agent, the share of steps at which the plant did not get its learner's input."""
        total = self.counts.sum(axis=1)
        return np.asarray((total - self.counts[:, PASSING].sum(axis=1)) / np.maximum(total, 1))


_MEASURED: WeakKeyDictionary[Run, Measures] = WeakKeyDictionary()


@np.errstate(all="ignore")  # a run that diverged overflows
def measure(run: Run) -> Measures:
    """Computed once for each run, a block of steps at a time."""
    if run not in _MEASURED:
        stacks = stack_agents(run.network)
        shares, approaches = _limit_shares(run, stacks)
        counts = np.array([np.bincount(own, minlength=len(REASONS)) for own in run.reasons.T])
        for agent, near in run.summary.get("nearest", {}).items():  # of steps that are gone, too
            if agent not in approaches or near["share"] >= approaches[agent].share - 1e-12:
                known = (near[key] for key in ("limit", "share", "step", "time"))
                approaches[agent] = Approach(agent, *known)
        if run.summary["options"].get("plant", "random") not in SIMULATED_PLANTS:
            approaches = {a: _with_noise(near, run) for a, near in approaches.items()}
        _MEASURED[run] = Measures(shares, approaches, _levels(run), counts)
    return _MEASURED[run]


def _with_noise(near: Approach, run: Run) -> Approach:
    """A user's plant gives readings only."""
    model, ends = run.network.agents[near.agent], noise_ends(run.network)
    limits = model.state_limits
    if not ends.any() or near.limit not in limits.labels:
        return near
    row = limits.labels.index(near.limit)
    noise = np.hstack([ends[:, run.network.state_slices[name]] for name in model.blocks])
    return replace(near, noise=float((limits.H[row] * noise).max(axis=0).sum() / limits.h[row]))


def _deviations(run: Run) -> Iterator[tuple[slice, Array]]:
    """Blocks of steps, with one column for each step."""
    count, n = run.states.shape
    at_once = max(1, _NUMBERS_AT_ONCE // n)
    for start in range(0, count, at_once):
        rows = slice(start, start + at_once)
        yield rows, (run.states[rows] - run.network.operating_state).T.clip(-1e150, 1e150)


def _limit_shares(run: Run, stacks: list[Stack]) -> tuple[Array, dict[str, Approach]]:
    largest = np.full(len(run.states), -np.inf)
    approaches: dict[str, Approach] = {}
    for rows, x in _deviations(run):
        for stack in (stack for stack in stacks if stack.H.size):
            shares = _shares(stack.H, x[stack.neighbourhood])
            largest[rows] = np.maximum(largest[rows], shares.max(axis=(0, 1)))
            for model, own in zip(stack.models, shares, strict=True):
                limit, row = divmod(int(own.argmax()), own.shape[1])
                name, share = model.name, float(own[limit, row])
                if share > (approaches[name].share if name in approaches else -np.inf):
                    label, step = model.state_limits.labels[limit], int(run.steps[rows][row])
                    approaches[name] = Approach(name, label, share, step)
    return np.where(largest > -np.inf, largest, np.nan), approaches


def _shares(H: Array, x_N: Array) -> Array:
    """Of shape (agents, limits, steps), and -inf for the limits that a failed sensor hides."""
    if not (is_unknown := np.isnan(x_N)).any():
        return H @ x_N
    return np.where((H != 0) @ is_unknown, -np.inf, H @ np.nan_to_num(x_N))


def _levels(run: Run) -> Array | None:
    if run.certificate is None:
        return None
    ages, levels = np.arange(1, 1 + memory_of(run.network.agents.values())), []
    for rows, x in _deviations(run):
        steps = run.steps[rows, None] - ages
        found = np.searchsorted(run.steps, steps)
        # An input is at rest before the run began, and unknown if its step was not kept.
        past = np.where(steps < 0, 0, np.nan)[..., None] + np.zeros(run.applied.shape[1])
        is_kept = run.steps[found] == steps
        past[is_kept] = run.applied[found[is_kept]] - run.network.operating_input
        levels.append(run.certificate.geometry.levels_after(x.T, past))
    return np.concatenate(levels)
