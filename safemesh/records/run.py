"""A run, as arrays."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from safemesh.certificate.certificate import Certificate
from safemesh.model import Array, Plain
from safemesh.network.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """All that a run's folder holds. Get one from `safemesh.report.load_run`.

    States and inputs are flat and in absolute units, with one row for each step. An array above
    16 MiB is kept in a temporary file, so a long trace needs room in TMPDIR.

    Attributes
    ----------
    network, certificate
        Those in force. An unfiltered run may have no certificate.
    summary, events
        The content of summary.json and events.jsonl.
    steps
        The number of each row of `states`.
    states
        With one more row than the other arrays: the state after the last step. It is NaN where
        nothing was measured.
    proposed, applied
        `proposed` is NaN where the learner gave nothing usable.
    reasons
        For each step and agent, an index into `safemesh.report.REASONS`.
    latency_ms
        Of shape (k, 2): a step's number, and the time that it took.
    times
        For each row of `latency_ms`, the clock time in seconds since 1970, or NaN.

    Examples
    --------
    >>> run.states.shape, run.applied.shape
    ((13, 6), (12, 3))
    """

    network: Network
    certificate: Certificate | None
    summary: Plain
    events: tuple[Plain, ...]
    steps: NDArray[np.int64]
    states: Array
    proposed: Array
    applied: Array
    reasons: NDArray[np.uint8]
    latency_ms: Array
    times: Array = field(default_factory=lambda: np.empty(0))

    def stretches(self) -> list["Run"]:
        """The runs of consecutive steps that the trace holds, oldest first.

        An endless run keeps its latest steps, and those around incidents.

        Returns
        -------
        list of Run
            Each has the whole run's summary, and its own events.

        Examples
        --------
        >>> [len(part.applied) for part in run.stretches()]
        [12]
        """
        cuts = (np.flatnonzero(np.diff(self.steps) > 1) + 1).tolist()
        if not cuts:
            return [self]
        return [self._rows(*ends) for ends in pairwise([0, *cuts, len(self.applied)])]

    def _rows(self, start: int, stop: int) -> "Run":
        first, end = int(self.steps[start]), int(self.steps[stop - 1]) + 1
        after = self.states[stop] if self.steps[stop] == end else self.states[stop] * np.nan
        timed = (first <= self.latency_ms[:, 0]) & (self.latency_ms[:, 0] < end)
        return replace(
            self,
            events=tuple(e for e in self.events if first <= (e["step"] or 0) <= end),
            steps=np.arange(first, end + 1),
            states=np.vstack([self.states[start:stop], after]),
            proposed=self.proposed[start:stop],
            applied=self.applied[start:stop],
            reasons=self.reasons[start:stop],
            latency_ms=self.latency_ms[timed],
            times=self.times[timed],
        )

    def __repr__(self) -> str:
        return f"<Run of {self.network.name!r}: {len(self.applied)} steps>"
