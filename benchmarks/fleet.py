"""A step of real processes on a chain, and the messages that it takes."""

from collections.abc import Iterator

import numpy as np

import safemesh
from benchmarks.bare_fleet import Payloads, bare_step_times_s
from benchmarks.plants import certified, chain
from benchmarks.rows import Row, duration
from benchmarks.step_records import StepRecords
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.supervisor import run_fleet
from safemesh.options import RunOptions
from safemesh.protocol.codec import FleetId, encode
from safemesh.protocol.messages import Command, Data, Tick

STEPS = {3: 3000, 25: 600, 100: 200}
_WARM_UP_STEPS = 20
_MOST_TIMES = 2


def rows() -> Iterator[Row]:
    for masses, steps in STEPS.items():
        network, records = chain(masses), StepRecords()
        certificate, run = certified(network), RunOptions(steps, learner="push", plant="nominal")
        run_fleet(Job(network, None, run, certificate), records.add)
        p50_s, p99_s = _percentiles(records.times_s)
        for is_encrypted, links in ((True, "encrypted"), (False, "plain")):
            bare = bare_step_times_s(network, _payloads(certificate), steps, is_encrypted)
            bare_p50_s, bare_p99_s = _percentiles(bare)
            yield Row(
                f"A step of {masses} processes, p50 (p99), against {links} bare links",
                f"{duration(p50_s)} ({duration(p99_s)})",
                f"{duration(bare_p50_s)} ({duration(bare_p99_s)})",
                f"{p50_s / bare_p50_s:.1f} times the p50",
                f"{_MOST_TIMES} at most",
                p50_s <= _MOST_TIMES * bare_p50_s,
            )
        messages, least = np.mean(records.messages[_WARM_UP_STEPS:]), 4 * (masses - 1)
        yield Row(
            f"Messages between {masses} agents in a step",
            f"{messages:g}",
            target=f"4(N − 1) = {least}",
            met=bool(messages == least),
        )


def _percentiles(times_s: list[float]) -> list[float]:
    return np.percentile(times_s[_WARM_UP_STEPS:], (50, 99)).tolist()


def _payloads(certificate: safemesh.Certificate) -> Payloads:
    state, force, terms = np.zeros(2), np.zeros(1), np.zeros(3 * len(certificate.sets))
    messages = (
        Tick(1, 1, 1, state, force, "accepted", 0),
        Data(1, 0, state),
        Data(1, 1, terms),
        Command(1, force, force, "accepted", 0, 4),
    )
    return Payloads(*(encode(message, "m1", FleetId("", "")) for message in messages))
