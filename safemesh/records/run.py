"""A finished run, as arrays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safemesh.certificate.certificate import Certificate
from safemesh.model import Array, Plain
from safemesh.network.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """All that a run's folder holds. Get one from `safemesh.report.load_run`.

    States and inputs are flat and in absolute units, with one row for each step.

    Attributes
    ----------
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

    def __repr__(self) -> str:
        return f"<Run of {self.network.name!r}: {len(self.applied)} steps>"
