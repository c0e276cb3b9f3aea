"""In lock-step, faults change the time taken and nothing else."""

import networkx as nx
import numpy as np
import pytest

import safemesh
from safemesh.network.generators import mass_spring
from safemesh.options import SynthesisOptions
from safemesh.protocol.faults import Fault
from support import examples, simulated
from support.campaign import levels

STORM = [
    Fault("drop", probability=0.3),
    Fault("delay", probability=0.5, seconds=0.4),
    Fault("duplicate", probability=0.3),
    Fault("corrupt", probability=0.1),
]
SCHEDULES = {
    "storm": STORM,
    "plant link": [Fault("drop", probability=0.5, link=("m2", "plant"))],
    "one-way cut": [Fault("cut", from_step=5, for_seconds=2, link=("m1", "m2"), one_way=True)],
    "kills": [Fault("kill", from_step=k, for_seconds=0.001, process="m2") for k in range(0, 40, 2)],
    "pause": [Fault("pause", from_step=9, for_seconds=3, process="m3")],
}


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_faults_leave_the_trace_as_it_was(schedule):
    certificate = examples.certificate("chain3")
    options = {"steps": 40, "learner": "random", "plant": "random", "seed": 3}
    calm = simulated.run(certificate, **options)
    struck = simulated.run(certificate, SCHEDULES[schedule], **options)
    assert struck.failure is None
    assert struck.trace == calm.trace
    assert sum(struck.column("ms")) > 1.1 * sum(calm.column("ms"))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (Fault("kill", from_step=5, process="m3"), "m3 stayed silent for 5 s"),
        (Fault("cut", from_step=5, link=("m1", "m2"), one_way=True), "m2: m1 stayed silent"),
        (Fault("cut", from_step=5, link=("m1", "plant")), "plant: m1 stayed silent"),
    ],
)
def test_a_silent_peer_ends_the_run_with_its_name(fault, cause):
    outcome = simulated.run(examples.certificate("chain3"), [fault], steps=20)
    assert cause in outcome.failure
    assert len(outcome.column("states")) in (5, 6)


@pytest.mark.parametrize("size", [1, 2, 6])
def test_a_step_on_a_chain_takes_four_messages_an_edge(size):
    certificate = safemesh.synthesize(mass_spring(nx.path_graph(size)), sets=1)
    assert simulated.run(certificate, steps=10).column("messages") == [4 * (size - 1)] * 10


@pytest.mark.parametrize(
    ("name", "shape", "links", "kind", "intervention"),
    [
        ("chain3", "union", "reliable", "explicit", "switch"),
        ("chain3", "union", "reliable", "explicit", "blend"),
        ("chain3", "union", "lossy", "explicit", "blend"),
        ("chain3", "product", "lossy", "local", "switch"),
        ("plane3", "union", "reliable", "explicit", "switch"),
        ("microgrid6", "union", "lossy", "explicit", "switch"),
    ],
)
def test_safety_filter_decides_as_the_fleet_does(name, shape, links, kind, intervention):
    certificate = examples.certificate(name, shape=shape, links=links)
    learner = "random" if name == "microgrid6" else "push"  # no full duty cycle is ever safe
    options = {"filter": kind, "intervention": intervention, "learner": learner}
    outcome = simulated.run(certificate, steps=80, **options)
    guard = safemesh.SafetyFilter(certificate, kind, intervention)
    for state, applied, proposed, reasons, _ in zip(*outcome.trace, strict=True):
        decision = guard.filter(state, np.concatenate(proposed))
        assert list(decision.reasons) == reasons
        np.testing.assert_allclose(decision.applied, applied, rtol=1e-9, atol=1e-12)
    assert len(outcome.reasons) > 1


@pytest.mark.parametrize("graph", [nx.path_graph(3), nx.cycle_graph(4), nx.star_graph(3)])
def test_iterative_consensus_is_safe_and_lets_inputs_pass(graph):
    certificate = safemesh.synthesize(mass_spring(graph), sets=2)
    outcome = simulated.run(certificate, steps=25, consensus="iterative")
    assert (levels(certificate, outcome.states) <= 1).all()
    assert set(outcome.reasons) == {"accepted", "backup"}


def test_a_bound_that_confirms_no_set_keeps_the_one_that_vouched():
    # All of the level sits at one end of a long line, where averaging is slowest.
    network = mass_spring(nx.path_graph(14))
    certificate = safemesh.synthesize(network, sets=1)
    initial = np.zeros(28)
    initial[0] = 0.99 / np.sqrt(certificate.sets[0]["m1"].P[0, 0])
    outcome = simulated.run(certificate, steps=2, consensus="iterative", initial=initial)
    assert outcome.reasons == {"backup": 28}
    assert (levels(certificate, outcome.states) <= 1).all()


def test_faults_during_admm_leave_the_certificate_as_it_was():
    network, options = examples.network("chain3"), SynthesisOptions(sets=2)
    calm, _ = simulated.synthesize(network, options)
    first, second = calm.synthesis["iterations"]
    faults = [Fault(**{**vars(fault), "phase": "synthesis"}) for fault in STORM] + [
        Fault("kill", "synthesis", from_step=step, for_seconds=1, process=agent)
        for step, agent in [(3, "m1"), (first, "m3"), (first + 8, "m2"), (first + 8, "m1")]
    ]
    struck, outcome = simulated.synthesize(network, options, faults)
    assert struck.to_document() == calm.to_document()
    # m2 is the tree's root, and reports each iteration. It did not go back to the first set.
    reported = [progress["set"] for progress in outcome.of_kind("progress")]
    assert reported.count(0) == first
    assert reported.count(1) > second


def test_a_silent_peer_ends_admm_with_its_name():
    fault = Fault("kill", "synthesis", from_step=2, process="m3")
    job = simulated.Job(examples.network("chain3"), SynthesisOptions(sets=1), faults=(fault,))
    assert simulated.run_job(job).failure == "m2: m3 stayed silent for 60 s"


def test_one_job_synthesises_and_then_runs():
    run = simulated.RunOptions(steps=30, learner="push", plant="worst")
    outcome = simulated.run_job(simulated.Job(examples.network("chain3"), SynthesisOptions(1), run))
    [assembled] = outcome.of_kind("certificate")
    certificate = safemesh.Certificate.from_document(assembled["document"])
    assert outcome.trace == simulated.run(certificate, steps=30).trace
