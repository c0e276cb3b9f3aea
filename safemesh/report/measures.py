"""The numbers that the report draws from a run."""

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from safemesh.certificate.certificate import Certificate
from safemesh.model import AgentModel, Array
from safemesh.options import REASONS
from safemesh.records.run import Run

PASSING = [REASONS.index(reason) for reason in ("accepted", "clipped", "unfiltered")]
"""The reasons under which the learner had its way, as far as the input limits allow."""

_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Approach:
    """The nearest that an agent came to one of its state limits. A `share` of 1 is the limit."""

    agent: str
    limit: str
    share: float
    step: int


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
    def overridden(self) -> Array:
        """For each agent, the share of steps at which the plant did not get its learner's input."""
        total = self.counts.sum(axis=1)
        return np.asarray((total - self.counts[:, PASSING].sum(axis=1)) / np.maximum(total, 1))


_MEASURED: WeakKeyDictionary[Run, Measures] = WeakKeyDictionary()


@np.errstate(all="ignore")  # a run that diverged overflows
def measure(run: Run) -> Measures:
    """Computed once for each run, a block of steps at a time."""
    if run not in _MEASURED:
        shares, approaches = _limit_shares(run)
        levels = None
        if run.certificate is not None:
            levels = np.concatenate([_levels(run.certificate, x) for _, x in _deviations(run)])
        counts = np.array([np.bincount(own, minlength=len(REASONS)) for own in run.reasons.T])
        _MEASURED[run] = Measures(shares, approaches, levels, counts)
    return _MEASURED[run]


def _deviations(run: Run) -> Iterator[tuple[slice, Array]]:
    count, n = run.states.shape
    at_once = max(1, _NUMBERS_AT_ONCE // n)
    for start in range(0, count, at_once):
        rows = slice(start, start + at_once)
        yield rows, run.states[rows] - run.network.operating_state


def _limit_shares(run: Run) -> tuple[Array, dict[str, Approach]]:
    largest = np.full(len(run.states), np.nan)
    approaches: dict[str, Approach] = {}
    for rows, x in _deviations(run):
        for name, model in run.network.agents.items():
            shares = _own_shares(run, model, x)
            if np.isnan(shares).all():
                continue
            largest[rows] = np.fmax(largest[rows], np.fmax.reduce(shares, axis=0))
            limit, row = np.unravel_index(np.nanargmax(shares), shares.shape)
            if name not in approaches or shares[limit, row] > approaches[name].share:
                label, step = model.state_limits.labels[limit], int(run.steps[rows][row])
                approaches[name] = Approach(name, label, float(shares[limit, row]), step)
    return largest, approaches


def _own_shares(run: Run, model: AgentModel, x: Array) -> Array:
    """H x / h, of shape (limits, steps). A failed sensor blanks only the limits that need it."""
    H = model.state_limits.H / model.state_limits.h[:, None]
    x_N = np.hstack([x[:, run.network.state_slices[name]] for name in model.blocks]).T
    if (is_known := np.isfinite(x_N)).all():
        return H @ x_N
    return np.where((H != 0) @ ~is_known, np.nan, H @ np.where(is_known, x_N, 0.0))


def _levels(certificate: Certificate, x: Array) -> Array:
    combine = np.add if certificate.shape == "union" else np.maximum
    levels = np.zeros((len(certificate.sets), len(x)))
    for name, columns in certificate.network.state_slices.items():
        L = np.linalg.cholesky([parts[name].P for parts in certificate.sets])
        combine(levels, ((L.mT @ x[:, columns].T) ** 2).sum(axis=1), out=levels)
    return np.asarray(levels.min(axis=0))
