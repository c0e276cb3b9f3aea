"""The implicit filter by ADMM, in the simulator's fleet, beside the one that solves centrally."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from safemesh import Network, SafetyFilter, synthesize
from safemesh.ellipsoids.admm import candidate as admm_candidate
from safemesh.ellipsoids.implicit import admm as admm_implicit
from safemesh.ellipsoids.implicit import agent as implicit_agent
from safemesh.ellipsoids.implicit.admm import ImplicitSearch
from safemesh.interfaces import Sample
from safemesh.protocol.faults import Fault
from support import online, plants, simulated
from support.lockstep import run_together

TOLERANCE = 0.05
"""On each force of chain3, whose limits are ±1."""


@cache
def run(learner, steps, **options):
    outcome = simulated.run(
        online.certificate("chain3"), filter="implicit", learner=learner, steps=steps, **options
    )
    assert outcome.failure is None and not outcome.events
    return outcome


def steps_of(outcome):
    for state, applied, proposed, _, _ in zip(*outcome.trace, strict=True):
        yield np.array(state), np.concatenate(proposed), np.array(applied)


@pytest.mark.parametrize(("learner", "steps"), [("push", 25), ("random", 30)])
def test_it_agrees_with_the_central_filter_and_stays_feasible(learner, steps):
    outcome, central = run(learner, steps), SafetyFilter(online.certificate("chain3"), "implicit")
    for state, proposed, applied in steps_of(outcome):
        assert np.abs(applied - central.filter(state, proposed).applied).max() < TOLERANCE
    assert set(outcome.reasons) == {"accepted", "blended"}


def test_it_changes_the_inputs_less_than_the_explicit_filter():
    def change(outcome):
        return sum(np.sum((applied - u) ** 2) for _, u, applied in steps_of(outcome))

    explicit = simulated.run(online.certificate("chain3"), steps=25)
    assert change(run("push", 25)) < 0.8 * change(explicit)


def test_lost_messages_leave_the_trace_as_it_was():
    faults = (Fault("drop", probability=0.2),)
    assert run("push", 8, faults=faults).trace == run("push", 8).trace


def test_a_restarted_agent_ends_the_run_and_says_why():
    kill = Fault("kill", from_step=2, for_seconds=0.01, process="m1")
    outcome = simulated.run(online.certificate("chain3"), [kill], filter="implicit", steps=8)
    assert "lost the implicit filter's present set" in outcome.failure


def test_when_the_search_is_wrong_or_cut_short_the_last_sets_backup_keeps_the_limits(monkeypatch):
    real_round = ImplicitSearch.round

    def wrong_round(self):
        latest = yield from real_round(self)
        return replace(latest, u=self._wanted, is_settled=True)

    monkeypatch.setattr(ImplicitSearch, "round", wrong_round)
    monkeypatch.setattr(implicit_agent, "_MOST_ROUNDS", 1)
    outcome = simulated.run(online.certificate("chain3"), filter="implicit", steps=25)
    assert set(outcome.reasons) == {"accepted", "backup"} and not outcome.events


def test_a_set_that_the_verifier_refuses_never_vouches_for_an_input(monkeypatch):
    assert [None] * 3 in run("push", 8).column("sets")[:6]  # a set that it found itself
    monkeypatch.setattr(admm_candidate, "check_part", lambda *arguments: ["a failure"])
    outcome = simulated.run(online.certificate("chain3"), filter="implicit", steps=6)
    assert outcome.failure is None
    assert all(None not in sets for sets in outcome.column("sets"))


def test_it_guards_a_plant_with_disturbances_an_operating_point_and_an_agent_with_no_input():
    outcome = simulated.run(online.certificate("mixed"), filter="implicit", steps=6)
    assert outcome.failure is None and not outcome.events
    assert outcome.reasons["blended"] and not outcome.reasons["outside"]


@pytest.mark.parametrize("distance", [2.0, 1e50])
def test_a_state_that_no_set_can_hold_is_outside(distance):
    certificate = online.certificate("chain3")
    outcome = simulated.run(certificate, filter="implicit", steps=1, initial=(distance,) * 6)
    assert outcome.failure is None and outcome.reasons == {"outside": 3}
    assert np.abs(outcome.column("applied")).max() <= 1


def unbounded_pair():
    agents = [
        plants.agent(name, [[1.1]], [[100]], coupling={other: [[0.05]]}, state_bounds=[[-1, 1]])
        for name, other in ("ab", "ba")
    ]
    return synthesize(Network.from_document(plants.document(agents, 0.1, time="discrete")), sets=1)


def one_step(certificate, state, proposed):
    """What the fleet's agents apply, and why."""
    network, programs = certificate.network, {}
    for name, model in network.agents.items():
        agent = implicit_agent.ImplicitAgent(model, certificate.share(name))
        x = {other: state[own] for other, own in network.state_slices.items()}
        proposal = proposed[network.input_slices[name]]
        programs[name] = agent.choose(Sample(0, x[name], x, proposal, np.zeros((0, 1)), -1))
    choices = run_together(programs).values()
    return np.concatenate([c.applied for c in choices]), {c.reason for c in choices}


@pytest.mark.parametrize("far", [1.0, 1e6, 1.7e308])
def test_a_far_proposal_for_an_unbounded_input_gets_the_nearest_safe_one(far):
    certificate, state, proposed = unbounded_pair(), np.zeros(2), np.array([far, 0.0])
    applied, reasons = one_step(certificate, state, proposed)
    central = SafetyFilter(certificate, "implicit").filter(state, proposed)
    assert "blended" in reasons and central.reason == "blended"
    # An input of 0.01 takes the state to its limit.
    assert 0.0098 < applied[0] <= 0.01 and 0.0098 < central.applied[0] <= 0.01


def test_a_search_that_diverges_ends_with_the_backup(monkeypatch):
    monkeypatch.setattr(admm_implicit, "_DIVERGED", 0.0)
    applied, reasons = one_step(unbounded_pair(), np.zeros(2), np.ones(2))
    assert reasons == {"backup"} and not applied.any()
