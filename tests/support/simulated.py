"""Runs jobs in the simulator and keeps what they recorded."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from safemesh.launch.jobs.job import Job
from safemesh.launch.local.in_process import simulate
from safemesh.options import RunOptions
from safemesh.records.synthesis import SynthesisLog

PASSED = ("accepted", "clipped", "blended")


@dataclass
class Outcome:
    records: list = field(default_factory=list)
    finishes: dict = field(default_factory=dict)

    def of_kind(self, kind):
        return [data for _, its_kind, data in self.records if its_kind == kind]

    def column(self, name):
        """One entry for each step."""
        return [entry for batch in self.of_kind("steps") for entry in batch[name]]

    @property
    def states(self):
        """With the state after the last step."""
        return np.array([*self.column("states"), self.of_kind("steps")[-1]["final"]], dtype=float)

    @property
    def trace(self):
        return [self.column(name) for name in ("states", "applied", "proposed", "reasons", "sets")]

    @property
    def reasons(self):
        return Counter(reason for step in self.column("reasons") for reason in step)

    @property
    def events(self):
        return self.column("events") + self.of_kind("event")

    @property
    def failure(self):
        return next((data["cause"] for data in self.finishes.values() if not data["ok"]), None)


def run_job(job, **simulator_options):
    outcome = Outcome()
    outcome.finishes = simulate(job, lambda *r: outcome.records.append(r), **simulator_options)
    return outcome


def run(certificate, faults=(), patience_s=5.0, **options):
    options = RunOptions(**{"learner": "push", "plant": "worst", **options})
    return run_job(Job(certificate.network, None, options, certificate, tuple(faults), patience_s))


def synthesize(network, options, faults=()):
    """The certificate that the agents find by ADMM, and the outcome."""
    outcome = run_job(Job(network, options, faults=tuple(faults)))
    assert outcome.failure is None
    log = SynthesisLog(network, options)
    for record in outcome.records:
        log.add(*record)
    return log.certificate(), outcome
