"""Agents that synthesise and filter over neighbour links, in the simulator."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest

from safemesh import Network, SafetyFilter, mass_spring
from safemesh.launch.jobs.job import Job
from safemesh.options import RunOptions, SynthesisOptions
from safemesh.protocol.faults import Fault
from support import simulated
from support.real_networks import weak_line
from support.small_plants import certified_line, certify

WEAK = {"stiffness": 0.05, "damping": 0.05, "dt": 0.25, "max_velocity": 1}


def options(**given):
    return SynthesisOptions(shape="lookahead", links="lossy", horizon=12, **given)


def run(certificate, faults=(), **given):
    outcome = simulated.run(certificate, faults, filter="lookahead", **given)
    assert outcome.failure is None and np.abs(outcome.states).max() <= 1
    return outcome


def test_the_agents_find_what_one_process_finds_through_loss_and_a_restart():
    network = weak_line(4, dt=0.25)
    kill = Fault("kill", process="m2", phase="synthesis", from_step=9, for_seconds=0.2)
    faults = [kill, Fault("drop", probability=0.02, phase="synthesis")]
    found, outcome = simulated.synthesize(network, options(radius=1), faults)
    assert (
        found.to_document()["sets"] == certify(network, horizon=12, radius=1).to_document()["sets"]
    )
    for name, kind, data in outcome.records:
        if kind == "traffic":
            assert set(data["sent"]) == set(network.agents[name].neighbours)


def test_all_agents_try_again_if_one_has_a_limit_that_is_too_far():
    limits = {"state_bounds": [[-1, 1], [-1e9, 1e9], [-1, 1]], "input_bounds": [-1, 1]}
    A, B = [[0.5, 0, 0], [0, 1, 1], [0.1, 0, 1]], np.eye(3)[:, [0, 2]]
    network = Network.from_matrices(A, B, {"a": 1, "b": 2}, time="discrete", dt=1, **limits)
    found, _ = simulated.synthesize(network, options())
    assert found.to_document()["sets"] == certify(network, horizon=12).to_document()["sets"]
    assert found.sets[0]["b"].scale[0] < 1e4


def test_a_fleet_with_no_certificate_finds_one_and_runs():
    job = Job(weak_line(3, dt=0.25), options(), RunOptions(10, filter="lookahead"))
    outcome = simulated.run_job(job)
    assert outcome.failure is None and outcome.reasons["accepted"]


def test_all_agents_fail_with_the_cause():
    job = Job(weak_line(3, dt=0.25, max_disturbance=5), options())
    causes = {finish["cause"] for finish in simulated.run_job(job).finishes.values()}
    assert len(causes) == 1 and "disturbances and noise alone use" in causes.pop()


def test_on_a_graph_with_many_paths_a_fleet_decides_as_one_process_does():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 4))
    graph.add_edge(0, 3)
    certificate = certify(mass_spring(graph, **WEAK), radius=2, horizon=30)
    outcome, guard = run(certificate, steps=25), SafetyFilter(certificate)
    assert outcome.reasons["blended"] and outcome.reasons["accepted"]
    for state, applied, proposed, reasons, _ in zip(*outcome.trace, strict=True):
        decision = guard.filter(state, np.concatenate(proposed))
        np.testing.assert_allclose(decision.applied, applied, atol=1e-7)
        assert list(decision.reasons) == reasons


@pytest.mark.parametrize(
    "fault",
    [
        Fault("cut", link=("m1", "m2")),
        Fault("cut", link=("m2", "m1"), one_way=True),
        Fault("kill", process="m1", from_step=1),
    ],
)
def test_trouble_at_one_end_stops_only_the_learners_near_it(fault):
    outcome = run(certified_line(), [fault], steps=30, period_s=0.2, learner="random")
    by_agent = [Counter(reasons) for reasons in zip(*outcome.column("reasons")[3:], strict=True)]
    assert not any(counts["accepted"] + counts["blended"] for counts in by_agent[:2])
    assert all(counts["accepted"] > 15 for counts in by_agent[3:])


def test_a_step_takes_three_messages_on_each_link_at_radius_one():
    counts = run(certified_line(), steps=3).column("messages")
    assert counts == [3 * 2 * 6] * 3  # states, samples and grants, each way on each edge
