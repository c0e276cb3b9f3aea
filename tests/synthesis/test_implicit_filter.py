"""The implicit filter in one process, against brute force over every corner."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

from safemesh import SafetyFilter
from safemesh.conic import solvers as conic
from safemesh.ellipsoids.implicit.problem import ImplicitProblem
from safemesh.plant.audit import Audit
from safemesh.plant.learners import PushLearner, RandomLearner
from support import online


def keeps_limits(certificate, states, inputs):
    return not Audit(certificate.network, None).violations(states[:-1], inputs, 0)


@pytest.mark.parametrize(
    ("name", "learner", "steps"),
    [("chain3", PushLearner, 150), ("chain3", RandomLearner, 60), ("mixed", PushLearner, 30)],
)
def test_a_worst_case_run_stays_feasible_and_within_the_limits(name, learner, steps):
    certificate = online.certificate(name)
    guard = SafetyFilter(certificate, "implicit")
    states, inputs, reasons = online.closed_loop(
        certificate.network, certificate, guard, learner, "worst", steps
    )
    assert keeps_limits(certificate, states, inputs)
    assert reasons["blended"] > 0
    assert not reasons["outside"] and not reasons["backup"]


def test_it_changes_inputs_less_than_the_explicit_filter():
    certificate = online.certificate("chain3")
    explicit, implicit = SafetyFilter(certificate), SafetyFilter(certificate, "implicit")
    changes = []
    for state, proposed in online.cases(certificate, 40):
        implicit.reset()
        u = proposed.clip(-1, 1)
        changes.append(
            [np.linalg.norm(f.filter(state, u).applied - u) for f in (implicit, explicit)]
        )
    ours, theirs = np.transpose(changes)
    assert (ours <= theirs + 1e-3).all() and ours.sum() < 0.5 * theirs.sum()


def test_an_input_that_a_known_set_passes_needs_no_solve(monkeypatch):
    guard = SafetyFilter(online.certificate("chain3"), "implicit")
    monkeypatch.setattr(ImplicitProblem, "solve", lambda *arguments: pytest.fail("it solved"))
    decision = guard.filter(np.zeros(6), [0.3, -0.2, 0.1])
    assert (decision.reason, decision.set) == ("accepted", 0)
    assert decision.applied.tolist() == [0.3, -0.2, 0.1]


FAULTS = {
    "no answer": lambda x: np.full(len(x), np.nan),
    "zeros": np.zeros_like,
    "a swollen set": lambda x: 1.5 * x,
    "noise": lambda x: x + 0.1 * np.random.default_rng(0).normal(size=len(x)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_when_its_solver_fails_the_backup_of_the_last_set_found_keeps_the_limits(
    monkeypatch, fault
):
    certificate = online.certificate("chain3")
    network, guard = certificate.network, SafetyFilter(certificate, "implicit")
    states, _, _ = online.closed_loop(network, certificate, guard, PushLearner, "worst", 15)
    assert guard.level(states[-1]) > 1  # so only the set that it found holds the state
    solve = conic.Compiled._solve_clarabel

    def faulty(self, cost):
        solution = solve(self, cost)
        return replace(solution, x=FAULTS[fault](solution.x))

    monkeypatch.setattr(conic.Compiled, "_solve_clarabel", faulty)
    states, inputs, reasons = online.closed_loop(
        network, certificate, guard, PushLearner, "worst", 25, start=states[-1]
    )
    assert keeps_limits(certificate, states, inputs)
    assert reasons["backup"] > 0 and not reasons["blended"] and not reasons["outside"]


def test_inputs_that_come_with_a_sound_set_are_still_tested(monkeypatch):
    certificate = online.certificate("chain3")
    guard = SafetyFilter(certificate, "implicit")
    monkeypatch.setattr(
        ImplicitProblem, "solve", lambda _, x, wanted: (certificate.sets[0], wanted)
    )
    refused = 0
    for state, proposed in online.cases(certificate, 60):
        decision = guard.filter(state, proposed)
        assert online.worst_levels(certificate, state, decision.applied).sum(axis=1).min() <= 1
        refused += decision.reason == "backup"
    assert refused


def test_reset_forgets_the_set_that_it_found(monkeypatch):
    certificate = online.certificate("chain3")
    guard = SafetyFilter(certificate, "implicit")
    states, _, _ = online.closed_loop(
        certificate.network, certificate, guard, PushLearner, "worst", 15
    )
    monkeypatch.setattr(ImplicitProblem, "solve", lambda *arguments: None)
    assert guard.filter(states[-1], np.ones(3)).reason != "outside"
    guard.reset()
    assert guard.filter(states[-1], np.ones(3)).reason == "outside"


@pytest.mark.parametrize("distance", [5.0, 1e300])
def test_a_state_that_no_set_can_hold_is_outside_and_gets_an_input_within_its_limits(distance):
    guard = SafetyFilter(online.certificate("chain3"), "implicit")
    decision = guard.filter(np.full(6, distance), np.zeros(3))
    assert (decision.reason, decision.set) == ("outside", None)
    assert (np.abs(decision.applied) <= 1).all()


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda guard: pickle.loads(pickle.dumps(guard))])
def test_a_copy_keeps_the_set_that_was_found(monkeypatch, copied):
    certificate = online.certificate("chain3")
    guard = SafetyFilter(certificate, "implicit")
    states, _, _ = online.closed_loop(
        certificate.network, certificate, guard, PushLearner, "worst", 15
    )
    monkeypatch.setattr(ImplicitProblem, "solve", lambda *arguments: None)
    assert guard.level(states[-1]) > 1
    theirs, ours = (each.filter(states[-1], np.ones(3)) for each in (copied(guard), guard))
    assert theirs.reason == ours.reason != "outside"
    assert np.array_equal(theirs.applied, ours.applied)
