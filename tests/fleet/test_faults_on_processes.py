"""Faults on real processes, where kill and pause are signals."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from safemesh.launch.jobs.job import Job
from safemesh.options import SynthesisOptions
from safemesh.protocol.faults import Fault
from safemesh.records.synthesis import SynthesisLog
from support import examples, simulated
from support.fleets import job_for, run_on_processes

pytestmark = pytest.mark.asyncio

PERIOD_S = 0.1
TWO_SECONDS = 20  # steps
MISSED = ("timeout", "watchdog")


async def run(job):
    return await asyncio.to_thread(run_on_processes, job)


async def run_safely(certificate, faults, steps, period_s=PERIOD_S, **options):
    """The reasons, by step and agent, of a run that must be whole and within its limits."""
    job = job_for(certificate, faults, steps=steps, period_s=period_s, learner="random", **options)
    outcome = await run(job)
    assert outcome.failure is None
    batches = outcome.of_kind("steps")
    traced = [b["first_step"] + offset for b in batches for offset in range(len(b["states"]))]
    assert traced == list(range(steps))
    assert {event["kind"] for event in outcome.events} <= {"joined"}
    assert (np.abs(outcome.states.reshape(-1, 2)) <= [1, 3]).all()
    return np.array(outcome.column("reasons")), outcome


def passes_within_two_seconds(reasons, step):
    return np.isin(reasons[step : step + TWO_SECONDS], simulated.PASSED).all(axis=1).any()


def lossy():
    return examples.certificate("chain3", links="lossy")


async def test_loss_a_one_way_cut_and_a_partition_in_real_time():
    faults = [
        Fault("drop", to_step=20, probability=0.3),
        Fault("cut", from_step=40, to_step=45, link=("m1", "m2"), one_way=True),
        Fault("cut", from_step=65, to_step=70),
    ]
    reasons, _ = await run_safely(lossy(), faults, 90)
    assert np.isin(reasons[41:45], MISSED).all() and np.isin(reasons[66:70], MISSED).all()
    assert all(passes_within_two_seconds(reasons, healed) for healed in (20, 45, 70))


async def test_signals_to_agents_while_the_coordinator_is_dead():
    faults = [
        Fault("kill", from_step=2, to_step=40, process="coordinator"),
        Fault("pause", from_step=5, to_step=10, process="m1"),
        Fault("kill", from_step=30, to_step=33, process="m2"),
    ]
    reasons, outcome = await run_safely(lossy(), faults, 170)
    # In real time the plant does not wait for the supervisor, so a signal may come a little late.
    assert (reasons[8:10, 0] == "watchdog").all()
    assert passes_within_two_seconds(reasons, 10)
    (joined,) = outcome.events
    assert joined["agent"] == "m2" and joined["step"] >= 33
    assert (reasons[33 : joined["step"], 1] == "watchdog").all()
    assert passes_within_two_seconds(reasons, joined["step"])


async def test_with_a_tenth_of_the_messages_lost_nearly_every_step_has_a_verdict():
    reasons, _ = await run_safely(lossy(), [Fault("drop", probability=0.1)], 40, period_s=0.4)
    assert np.isin(reasons, MISSED).any(axis=1).mean() <= 0.05


@pytest.mark.system
async def test_with_the_local_filter_a_fault_degrades_its_neighbours_only():
    faults = [
        Fault("cut", from_step=10, link=("m5", "m6")),
        Fault("kill", from_step=10, process="m20"),
    ]
    certificate = examples.certificate("chain25", shape="product")
    reasons, _ = await run_safely(certificate, faults, 40, period_s=0.5, filter="local")
    assert (reasons[12:, 19] == "watchdog").all()
    others = np.delete(reasons[12:], [4, 5, 18, 19, 20], axis=1)
    assert np.isin(others, simulated.PASSED).mean(axis=0).min() >= 0.9


async def test_in_lock_step_faults_strike_at_their_step_and_leave_the_trace_as_it_was():
    faults = [
        *(Fault(kind, to_step=10, probability=0.2) for kind in ("drop", "duplicate", "corrupt")),
        Fault("delay", to_step=10, seconds=0.01),
        Fault("kill", from_step=12, process="coordinator"),  # until the end
        Fault("kill", from_step=17, for_seconds=0.1, process="m3"),
        Fault("pause", from_step=25, for_seconds=0.5, process="m1"),
    ]
    job = job_for(examples.certificate("chain3"), steps=30)
    outcome = await run(replace(job, faults=tuple(faults)))
    assert outcome.failure is None and outcome.trace == simulated.run_job(job).trace
    assert [(event["step"], event["agent"]) for event in outcome.events] == [(17, "m3")]
    assert outcome.column("ms")[25] >= 400
    assert sum(data["dropped"].get("corrupt", 0) for data in outcome.of_kind("traffic"))


async def test_a_peer_that_stays_silent_ends_a_lock_step_run_with_its_name():
    faults = [Fault("pause", from_step=3, process="m3")]
    job = replace(job_for(examples.certificate("chain3"), faults), patience_s=5.0)
    outcome = await run(job)
    assert "m3 stayed silent for 5 s" in outcome.failure
    assert len(outcome.column("states")) == 3


async def test_a_kill_during_admm_costs_at_most_the_set_in_progress():
    network, options = examples.network("chain3"), SynthesisOptions(sets=2)
    expected, _ = simulated.synthesize(network, options)
    first, second = expected.synthesis["iterations"]
    root = next(name for name, place in network.places.items() if place.parent is None)
    kill = Fault("kill", "synthesis", first + second // 2, for_seconds=0.1, process=root)
    outcome = await run(Job(network, options, faults=(kill,)))
    log = SynthesisLog(network, options)
    for record in outcome.records:
        log.add(*record)
    assert log.certificate().share(root).digest() == expected.share(root).digest()
    iterations = [progress["set"] for progress in outcome.of_kind("progress")]
    assert iterations.count(0) == first and iterations.count(1) > second
