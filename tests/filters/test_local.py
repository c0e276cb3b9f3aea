from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from safemesh.ellipsoids.filters.backup import own_state_backup
from safemesh.ellipsoids.filters.local import LocalFilter
from safemesh.filters.choice import ACCEPT_LEVEL
from safemesh.filters.inputs import within_input_limits
from support import online


def agent(name, who):
    certificate = online.certificate(name, "product")
    model, share = certificate.network.agents[who], certificate.share(who)
    return certificate, model, share, LocalFilter(model, share)


def split(network, state):
    return {name: state[at] for name, at in network.state_slices.items()}


def reference_distance(model, P, x_N, proposal, start):
    """The distance to the nearest safe input, by a general solver on every corner."""

    def room(u):
        states = online.corner_states(model, x_N, u)
        limits = model.input_limits.h - model.input_limits.H @ (u - model.operating_input)
        return np.concatenate([ACCEPT_LEVEL - ((states @ P) * states).sum(axis=1), limits])

    found = minimize(
        lambda u: ((u - proposal) ** 2).sum(),
        start,
        constraints={"type": "ineq", "fun": room},
        method="SLSQP",
    )
    return np.linalg.norm(found.x - proposal) if room(found.x).min() > -1e-6 else np.inf


@pytest.mark.parametrize(
    ("name", "who"),
    [("chain3", "m2"), ("plane3", "m2"), ("mixed", "hub"), ("mixed", "cart"), ("mixed", "valve")],
)
def test_it_applies_the_nearest_safe_input(name, who):
    certificate, model, share, local = agent(name, who)
    network, P, rng = certificate.network, share.parts[0].P, np.random.default_rng(0)
    blends = 0
    for _ in range(200):
        x = split(network, online.state_at(certificate, 0.999, rng))
        own = x[who] - model.operating_state
        x[who] = model.operating_state + 0.999 * own / np.sqrt(own @ P @ own)
        x_N = np.concatenate([x[other] for other in model.blocks])
        proposal = model.operating_input + 4 * rng.normal(size=len(model.inputs))
        choice = local.decide(x[who], x, proposal)
        assert choice.reason in ("accepted", "clipped", "blended")
        assert within_input_limits(model, choice.applied)
        assert online.worst_level(model, P, x_N, choice.applied) < 1
        assert np.array_equal(choice.applied, proposal) == (choice.reason == "accepted")
        if choice.reason == "blended":
            best = reference_distance(
                model, P, x_N, proposal, own_state_backup(model, share, x[who])
            )
            assert np.linalg.norm(choice.applied - proposal) <= best + 2e-3
            blends += best < np.inf
        if blends == 8:
            return
    pytest.fail("too few proposals were unsafe")


@pytest.mark.parametrize(
    "options", [{"p": 11}, {"p": 7, "q": 4, "m": 2}, {"p": 2, "m": 4, "n": 4}], ids=str
)
def test_with_leftover_terms_or_many_inputs_what_passes_is_safe(options):
    rng, blends = np.random.default_rng(0), 0
    for _ in range(8):
        model, share = online.random_agent(rng, sets=1, **options)
        x_N = online.origin(model) + 0.1 * rng.normal(size=model.A.shape[2])
        x = {name: x_N[at] for name, at in model.blocks.items()}
        proposal = model.operating_input + 5 * rng.normal(size=len(model.inputs))
        choice = LocalFilter(model, share).decide(x["own"], x, proposal)
        if choice.reason != "backup":
            assert online.worst_level(model, share.parts[0].P, x_N, choice.applied) < 1
        blends += choice.reason == "blended"
    assert blends >= 4


@pytest.mark.parametrize(("name", "who"), [("chain3", "m2"), ("plane3", "m1"), ("mixed", "hub")])
def test_a_silent_neighbour_may_be_anywhere_in_its_ellipsoid(name, who):
    certificate, model, share, local = agent(name, who)
    network, rng, passed = certificate.network, np.random.default_rng(1), 0
    for state, proposed in online.cases(certificate, 25):
        x = split(network, state)
        silent = [other for other in model.neighbours if rng.random() < 0.7]
        heard = {other: x[other] for other in model.neighbours if other not in silent}
        choice = local.decide(x[who], heard, 3 * proposed[network.input_slices[who]])
        passed += bool(silent) and choice.reason != "timeout"
        for _ in range(25):
            for other in silent:
                edge = rng.normal(size=len(x[other]))
                edge /= np.sqrt(edge @ share.neighbour_P[0][other] @ edge)
                x[other] = model.operating_states[other] + edge
            x_N = np.concatenate([x[other] for other in model.blocks])
            assert online.worst_level(model, share.parts[0].P, x_N, choice.applied) <= 1
    assert passed > 5


def test_timeout_is_the_reason_only_when_silence_is_the_cause():
    model, share = online.random_agent(np.random.default_rng(0), sets=1)
    at_rest, u = model.operating_state, model.operating_input
    loud = replace(share, neighbour_P=({"other": 1e-4 * np.eye(2)},))
    local = LocalFilter(model, loud)
    assert local.decide(at_rest, model.operating_states, u).reason == "accepted"
    assert local.decide(at_rest, {}, u).reason == "timeout"
    assert local.decide(at_rest, {"other": np.array([np.nan, 0])}, u).reason == "timeout"
    assert local.decide(at_rest, {}, None).reason == "invalid"
    assert local.decide(at_rest + 100, {}, u).reason == "outside"
    assert local.decide(at_rest, {"other": np.full(2, 1e3)}, u).reason == "backup"
    stormy = LocalFilter(replace(model, G=1e3 * model.G), loud)
    assert stormy.decide(at_rest, {}, u).reason == "backup"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("who", ["hub", "cart", "tank"])
@pytest.mark.parametrize("entry", [np.nan, np.inf, -1e308, 1e20])
def test_a_wild_state_gets_a_finite_backup_within_the_limits(who, entry):
    _, model, share, local = agent("mixed", who)
    own = np.full(len(model.states), entry)
    choice = local.decide(own, model.operating_states, model.operating_input)
    assert (choice.reason, choice.set) == ("outside", None)
    assert within_input_limits(model, choice.applied)
    assert within_input_limits(model, own_state_backup(model, share, own))


def test_a_greedy_learner_does_not_override_the_others():
    certificate = online.certificate("chain3", "product")
    state = np.zeros(6)
    state[1] = 0.99 / np.sqrt(certificate.sets[0]["m1"].P[1, 1])
    choices = online.Fleet(certificate).choose(state, np.array([1.0, 0.0, 0.1]))
    assert [choice.reason for choice in choices] == ["blended", "accepted", "accepted"]
