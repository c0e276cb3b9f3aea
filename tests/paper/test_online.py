"""The paper's online statements, one by one, against brute force over every corner."""

import numpy as np
import pytest

from safemesh import SafetyFilter
from safemesh.ellipsoids.filters.explicit import LEVEL_SCALE
from safemesh.plant.audit import Audit
from safemesh.plant.learners import PushLearner
from support import online


@pytest.fixture(scope="module", params=["chain3", "plane3"])
def decided(request):
    certificate = online.certificate(request.param)
    guard = SafetyFilter(certificate)
    limit = {"chain3": 1, "plane3": 5}[request.param]
    cases = [(x, (limit * u).clip(-limit, limit)) for x, u in online.cases(certificate, 80)]
    found = [(x, u, guard.filter(x, u)) for x, u in cases]
    assert {decision.reason for _, _, decision in found} == {"accepted", "backup"}
    return certificate, found


def test_definition_1_a_certified_input_is_applied_unchanged(decided):
    for _, proposed, decision in decided[1]:
        assert np.array_equal(decision.applied, proposed) == (decision.reason == "accepted")


def test_the_learners_input_passes_exactly_when_one_set_holds_every_next_state(decided):
    certificate, found = decided
    for state, proposed, decision in found:
        sums = online.worst_levels(certificate, state, proposed).sum(axis=1)
        assert (decision.reason == "accepted") == (sums.min() <= 1)
        if decision.reason == "accepted":
            assert sums[decision.set] <= 1


def test_b_star_is_the_nearest_backup_among_the_sets_that_hold_the_state(decided):
    certificate, found = decided
    for state, proposed, decision in found:
        if decision.reason != "backup":
            continue
        holding = np.flatnonzero(online.levels(certificate, state).sum(axis=1) <= 1)
        backups = {j: online.backup(certificate, j, state) for j in holding}
        distances = {
            j: sum(
                np.linalg.norm((proposed - u)[at])
                for at in certificate.network.input_slices.values()
            )
            for j, u in backups.items()
        }
        assert distances[decision.set] <= min(distances.values()) + 3 * 2.0**-20
        np.testing.assert_allclose(decision.applied, backups[decision.set], atol=1e-12)


def test_proposition_2_whatever_is_applied_keeps_the_next_state_in_the_named_set(decided):
    certificate, found = decided
    for state, _, decision in found:
        assert online.worst_levels(certificate, state, decision.applied)[decision.set].sum() <= 1


def test_containment_is_an_average_of_local_terms_of_at_most_one_over_n(decided):
    certificate, _ = decided
    fleet, sets = online.Fleet(certificate), len(certificate.sets)
    for state, proposed in online.cases(certificate, 20, highest=1.3):
        terms = np.array([offer.terms[sets : 2 * sets] for offer in fleet.offers(state, proposed)])
        holds = online.levels(certificate, state).sum(axis=1) <= 1
        assert np.array_equal(terms.mean(axis=0) / LEVEL_SCALE <= 1 / len(terms), holds)


def test_containment_agent_by_agent_as_printed_is_not_enough():
    certificate = online.certificate("chain3")
    rng = np.random.default_rng(0)
    states = (online.state_at(certificate, 1.5, rng) for _ in range(100))
    state = next(x for x in states if online.levels(certificate, x).max() < 1)
    assert SafetyFilter(certificate).filter(state, np.zeros(3)).reason == "outside"


def test_the_state_test_alone_as_printed_would_pass_an_input_beyond_its_limits():
    certificate = online.certificate("chain3")
    state, proposed = np.zeros(6), np.array([1.2, 0, 0])
    assert online.worst_levels(certificate, state, proposed).sum(axis=1).min() < 1
    decision = SafetyFilter(certificate).filter(state, proposed)
    assert decision.reasons == ("clipped", "accepted", "accepted")
    assert decision.applied.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("name", "kind", "intervention"),
    [
        *[(name, "reliable", "switch") for name in ("chain3", "chain25", "plane3")],
        *[(name, "reliable", "switch") for name in ("power4", "microgrid6", "platoon7")],
        ("chain3", "lossy", "blend"),
        ("chain3", "product", "switch"),
        ("mixed", "lossy", "switch"),
    ],
)
def test_algorithm_1_keeps_the_limits_for_1000_steps_of_push_against_worst(
    name, kind, intervention
):
    certificate = online.certificate(name, kind)
    network, guard = certificate.network, SafetyFilter(certificate, intervention=intervention)
    states, inputs, reasons = online.closed_loop(
        network, certificate, guard, PushLearner, "worst", 1000
    )
    audit = Audit(network, certificate)
    assert not audit.violations(states[:-1], inputs, 0)
    assert not audit.outside(states, 0)
    assert not audit.unexplained(states, inputs, 0)
    assert reasons["backup"] + reasons["blended"] > 0
    assert not reasons["outside"]
    if name == "chain25":
        assert reasons["accepted"] > 0.1 * reasons.total()


@pytest.mark.parametrize("name", ["chain3", "chain25", "plane3"])
def test_without_the_filter_the_same_learner_breaks_the_limits(name):
    network = online.certificate(name).network
    for plant in ("worst", "random"):
        states, inputs, _ = online.closed_loop(network, None, None, PushLearner, plant, 100)
        events = Audit(network, None).violations(states[:-1], inputs, 0)
        assert events
        assert all("the state" in event.text for event in events)
