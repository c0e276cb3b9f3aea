from itertools import product

import numpy as np
import pytest

from safemesh import SafetyFilter
from safemesh.ellipsoids.filters import explicit
from safemesh.ellipsoids.filters.backup import own_state_backup
from safemesh.ellipsoids.filters.explicit import LEVEL_SCALE
from safemesh.filters.inputs import project_input, within_input_limits
from support import online


def flat(choices):
    return np.concatenate([choice.applied for choice in choices])


def worst_over_mixes(certificate, intervention, count):
    """The highest next level when any of the agents miss the verdict and apply F."""
    network, fleet = certificate.network, online.Fleet(certificate, intervention)
    for state, proposed in online.cases(certificate, count):
        choices = fleet.choose(state, proposed)
        fallback = np.concatenate(
            [
                own_state_backup(model, certificate.share(name), state[network.state_slices[name]])
                for name, model in network.agents.items()
            ]
        )
        both = np.array(
            [online.worst_levels(certificate, state, u) for u in (flat(choices), fallback)]
        )
        agents = np.arange(len(choices))
        yield max(
            both[heard, :, agents].sum(axis=0).min()
            for heard in product((0, 1), repeat=len(agents))
        )


@pytest.mark.parametrize("intervention", ["switch", "blend"])
@pytest.mark.parametrize("name", ["chain3", "mixed"])
def test_over_lossy_links_any_mix_of_verdict_and_backup_is_safe(name, intervention):
    assert max(worst_over_mixes(online.certificate(name, "lossy"), intervention, 100)) <= 1


def test_without_the_mix_safe_maximum_some_mix_is_not(monkeypatch):
    monkeypatch.setattr(explicit, "mix_safe_levels", lambda under_candidates, _: under_candidates)
    assert any(
        level > 1 for level in worst_over_mixes(online.certificate("chain3", "lossy"), "blend", 300)
    )


@pytest.mark.parametrize("intervention", ["switch", "blend"])
@pytest.mark.parametrize("kind", ["reliable", "lossy"])
def test_every_choice_is_within_the_limits_and_safe_in_its_set(kind, intervention):
    certificate = online.certificate("mixed", kind)
    fleet, rng = online.Fleet(certificate, intervention), np.random.default_rng(0)
    for state, proposed in online.cases(certificate, 80):
        proposed[rng.random(len(proposed)) < 0.15] = np.nan
        choices = fleet.choose(state, proposed)
        (index,) = {choice.set for choice in choices}
        assert online.worst_levels(certificate, state, flat(choices))[index].sum() <= 1
        for model, choice in zip(certificate.network.agents.values(), choices, strict=True):
            assert within_input_limits(model, choice.applied)


def test_a_blend_is_the_passing_point_nearest_the_learner():
    certificate = online.certificate("chain3")
    guard, blends = SafetyFilter(certificate, intervention="blend"), 0
    for state, proposed in online.cases(certificate, 60):
        proposed = proposed.clip(-1, 1)
        decision = guard.filter(state, proposed)
        if decision.reason == "blended":
            blends += 1
            backups = [online.backup(certificate, j, state).clip(-1, 1) for j in range(3)]
            passing = [
                np.abs(share * (backup - proposed)).sum()
                for (j, backup), share in product(enumerate(backups), np.arange(8) / 8)
                for point in [proposed + share * (backup - proposed)]
                if online.worst_levels(certificate, state, point)[j].sum() <= 1 - 2.0**-16
            ]
            assert np.abs(decision.applied - proposed).sum() == pytest.approx(
                min(passing), abs=1e-5
            )
    assert blends > 3


def test_an_agent_with_no_proposal_applies_the_backup_of_the_set_that_accepts():
    certificate = online.certificate("chain3")
    state = online.state_at(certificate, 0.3, np.random.default_rng(0))
    decision = SafetyFilter(certificate).filter(state, [0.1, np.nan, -0.1])
    assert decision.reasons == ("accepted", "invalid", "accepted")
    own = online.backup(certificate, decision.set, state)[1]
    np.testing.assert_allclose(decision.applied, [0.1, own, -0.1])


def test_outside_every_set_the_lowest_sets_backup_is_projected_and_applied():
    certificate = online.certificate("mixed")
    network, guard, rng = certificate.network, SafetyFilter(certificate), np.random.default_rng(0)
    for level in (1.001, 3, 200):
        state = online.state_at(certificate, level, rng)
        decision = guard.filter(state, network.operating_input)
        assert (set(decision.reasons), decision.set) == ({"outside"}, None)
        lowest = online.levels(certificate, state).sum(axis=1).argmin()
        backup = online.backup(certificate, lowest, state)
        for name, at in network.input_slices.items():
            expected = project_input(network.agents[name], backup[at])
            np.testing.assert_allclose(decision.applied[at], expected, atol=1e-9)


def test_a_state_on_the_very_edge_is_not_called_outside():
    certificate, rng = online.certificate("chain25"), np.random.default_rng(0)
    guard = SafetyFilter(certificate)
    for _ in range(10):
        state = online.state_at(certificate, 1, rng)
        decision = guard.filter(state, np.sign(state[1::2]))
        assert decision.reason == "backup"
        assert online.levels(certificate, state)[decision.set].sum() == pytest.approx(1)


def test_bounds_that_confirm_no_set_keep_the_one_that_vouched():
    certificate = online.certificate("chain3")
    fleet, state = online.Fleet(certificate), np.full(6, 0.01)
    agent, offer = fleet.filters["m1"], fleet.offers(state, np.zeros(3))[0]
    loose = np.full(9, 2 * LEVEL_SCALE)
    choice = agent.decide(offer, loose, 2)
    assert (choice.reason, choice.set) == ("backup", 2)
    np.testing.assert_allclose(choice.applied, online.backup(certificate, 2, state)[:1])
    assert agent.decide(offer, loose, None).reason == "outside"
    loose[1] = LEVEL_SCALE / 2
    choice = agent.decide(offer, loose, 2)
    assert (choice.reason, choice.set) == ("accepted", 1)


def test_a_next_level_of_exactly_one_does_not_pass():
    fleet = online.Fleet(online.certificate("chain3"))
    offer = fleet.offers(np.zeros(6), np.zeros(3))[0]
    assert fleet.filters["m1"].decide(offer, np.full(9, LEVEL_SCALE), None).reason == "backup"


def test_an_offer_outlives_the_next_one():
    fleet = online.Fleet(online.certificate("chain3"))
    first = fleet.offers(np.zeros(6), np.full(3, 0.25))[0]
    terms = first.terms.copy()
    fleet.offers(np.ones(6), np.full(3, np.nan))
    assert np.array_equal(first.terms, terms)
    choice = fleet.filters["m1"].decide(first, terms, None)
    assert (choice.reason, choice.applied.tolist()) == ("accepted", [0.25])
