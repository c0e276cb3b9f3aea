"""On the clock, whatever is lost, the plant gets a safe input in time."""

import numpy as np
import pytest

import safemesh
from safemesh.protocol.faults import Fault
from support import examples, simulated
from support.campaign import levels

PERIOD_S = 0.1
MISSED = ("timeout", "watchdog")


def run(faults, name="chain3", shape="union", **options):
    certificate = examples.certificate(name, shape=shape, links="lossy")
    kind = "local" if shape == "product" else "explicit"
    outcome = simulated.run(certificate, faults, filter=kind, period_s=PERIOD_S, **options)
    assert outcome.failure is None
    assert (levels(certificate, outcome.states) <= 1).all()
    return outcome


def test_without_faults_real_time_is_lock_step():
    lock_step = simulated.run(examples.certificate("chain3", links="lossy"), steps=30)
    outcome = run([], steps=30)
    assert outcome.trace == lock_step.trace
    assert outcome.column("messages") == [8] * 30


def test_resending_rides_out_ten_per_cent_loss():
    steps = run([Fault("drop", probability=0.1)], steps=400).column("reasons")
    assert np.mean([not set(reasons) & set(MISSED) for reasons in steps]) >= 0.95


def test_a_dead_agent_gets_the_watchdog_and_then_rejoins():
    outcome = run([Fault("kill", from_step=10, to_step=20, process="m1")], steps=40)
    reasons, part = outcome.column("reasons"), examples.certificate("chain3", links="lossy").sets[0]
    # It comes up during step 20, and must sit that one out.
    assert reasons[11:21] == [["watchdog", "timeout", "timeout"]] * 10
    assert not {reason for step in reasons[22:] for reason in step} & set(MISSED)
    for step in range(11, 21):
        backup = part["m1"].K["m1"] @ outcome.states[step, :2]
        assert outcome.column("applied")[step][0] == pytest.approx(backup.item())
    assert [(event["kind"], event["agent"]) for event in outcome.events] == [("joined", "m1")]


def test_an_agent_that_wakes_from_a_pause_applies_nothing_stale():
    outcome = run([Fault("pause", from_step=10, to_step=15, process="m2")], steps=25)
    assert [reasons[1] for reasons in outcome.column("reasons")[11:15]] == ["watchdog"] * 4
    assert not set(outcome.column("reasons")[16]) & set(MISSED)


def test_local_filters_keep_learning_through_a_full_partition():
    outcome = run([Fault("cut")], shape="product", steps=60, learner="random")
    assert sum(outcome.reasons[reason] for reason in simulated.PASSED) > 90


@pytest.mark.parametrize(
    ("fault", "touched"),
    [
        (Fault("cut", from_step=3, link=("m10", "m11")), {"m10", "m11"}),
        (Fault("kill", from_step=3, process="m10"), {"m9", "m10", "m11"}),
    ],
)
def test_a_fault_degrades_the_local_filters_of_its_neighbours_only(fault, touched):
    certificate = examples.certificate("chain25", shape="product", links="lossy")
    outcome = run([fault], "chain25", "product", steps=30)
    guard, agents = safemesh.SafetyFilter(certificate), list(certificate.network.agents)
    degraded = set()
    for state, applied, proposed, _, _ in zip(*outcome.trace, strict=True):
        ideal = guard.filter(state, [(wish or [0.0])[0] for wish in proposed]).applied
        degraded |= {agents[i] for i in np.flatnonzero(~np.isclose(ideal, applied, atol=1e-9))}
    assert degraded and degraded <= touched


def test_a_reliable_certificate_is_refused_in_real_time():
    with pytest.raises(safemesh.InputError, match="--links lossy"):
        simulated.run(examples.certificate("chain3"), period_s=PERIOD_S)
