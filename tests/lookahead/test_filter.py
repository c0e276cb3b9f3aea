"""The filter in one process, against plants that the tests step themselves."""

import itertools
import pickle
from functools import cache

import numpy as np
import pytest

from safemesh import Certificate, InputError, Network, SafetyFilter, SafetyWarning
from support import examples
from support.small_plants import cart, certified_line, certify, single

pytestmark = pytest.mark.filterwarnings("ignore::safemesh.SafetyWarning")


def test_an_uncertain_input_counts_in_its_own_step():
    guard = SafetyFilter(certify(single({"parameters": {"b": {"range": [0.7, 1.3]}}}, B=[["b"]])))
    decision = guard.filter([0.0], [1.0])
    assert decision.reason == "blended" and 0.99 < 1.3 * decision.applied[0] <= 1


@pytest.mark.parametrize("is_shared", [True, False])
def test_agents_have_their_own_copy_of_a_parameter_unless_it_is_shared(is_shared):
    """k pushes a up and b down, so their sum is safe from it only if it is one k."""
    agent = {"states": ["x"], "inputs": ["u"], "B": [[1]], "input_bounds": [-1, 1]}
    limit = {"terms": {"a": [1], "b": [1]}, "max": 1}
    a = agent | {"name": "a", "A": [["k"]], "state_bounds": [-1, 1], "constraints": [limit]}
    b = agent | {"name": "b", "A": [[0]], "coupling": {"a": [["-k"]]}, "state_bounds": [-9, 9]}
    document = {"time": "discrete", "dt": 1, "parameters": {"k": {"range": [-0.2, 0.2]}}}
    document |= {"agents": [a, b], "shared_parameters": ["k"] if is_shared else False}
    guard = SafetyFilter(certify(Network.from_document(document)))
    total = guard.filter([0.5, 0], [0, 1]).applied.sum()
    assert total == pytest.approx(1 if is_shared else 0.8, abs=1e-3)


@cache
def slow_cart():
    mixed = {"terms": {"a": [0, 1]}, "inputs": {"a": [1]}, "max": 1.2}
    keys = {
        "input_rate_bounds": [-2, 1.6],
        "constraints": [mixed],
        "noise_bounds": [[-0.01, 0.01]] * 2,
    }
    return certify(cart({"delay": 0.25, "discretization": "euler"}, **keys))


@pytest.mark.parametrize("side", [1, -1])
def test_with_delay_noise_and_rates_an_enemy_comes_near_a_limit_and_never_past(side):
    guard, x, acting, farthest = SafetyFilter(slow_cart()), np.zeros(2), 0.0, 0.0
    for _ in range(120):
        decision = guard.filter(x - 0.01 * side, [side])
        gain = 1.2 if side * acting > 0 else 0.8
        assert x[1] + acting <= 1.2 and -0.5 <= decision.applied[0] - acting <= 0.4
        x, acting = x + 0.25 * np.array([x[1], gain * acting + 0.05 * side]), decision.applied[0]
        assert np.abs(x).max() <= 1 and abs(acting) <= 1 and decision.reason != "outside"
        farthest = max(farthest, side * x[0])
    assert farthest > 0.9


def test_it_remembers_its_inputs_until_it_is_told_otherwise():
    guard = SafetyFilter(slow_cart())
    first = guard.filter([0, 0], [0.3]).applied
    assert pickle.loads(pickle.dumps(guard)).level([0, 0]) == guard.level([0, 0]) > 0
    assert guard.filter([0, 0], [-1], previous=[0.1]).applied == pytest.approx(-0.4, abs=1e-4)
    guard.reset()
    assert guard.level([0, 0]) == 0 and guard.filter([0, 0], [0.3]).applied == first == 0.3


def test_a_batch_that_is_not_told_the_past_says_so():
    guard = SafetyFilter(slow_cart())
    told = guard.filter_batch([[0, 0]], [[-1]], previous=[[0.1]])
    with pytest.warns(SafetyWarning, match="previous="):
        assert guard.filter_batch([[0, 0]], [[-1]]).applied < told.applied


def test_outside_means_that_the_guarantee_has_not_started():
    guard = SafetyFilter(certify(single(noise_bounds=[-0.1, 0.1])))
    edge = guard.filter([0.0], [1.0]).applied + 0.2  # both readings were as wrong as can be
    assert not guard.contains(edge)
    assert guard.filter(edge, [1.0]).reason == "backup"
    guard.reset()
    assert guard.filter(edge, [1.0]).reason == "outside"


def test_a_backup_that_has_to_be_clipped_ends_the_guarantee():
    guard = SafetyFilter(certified_line())
    guard.filter(np.zeros(14), np.zeros(7))
    decision = guard.filter(np.full(14, 1e300), np.zeros(7))
    assert decision.reason == "outside" and decision.set is None
    assert (np.abs(decision.applied) <= 1).all()


def test_a_batch_is_so_many_first_steps():
    guard, rng = SafetyFilter(certified_line()), np.random.default_rng(0)
    states = rng.uniform(-1, 1, (60, 14)) * rng.uniform(0, 1.2, (60, 1))
    proposed = rng.uniform(-1.2, 1.2, (60, 7))
    proposed[::9, 2] = np.nan
    batch = guard.filter_batch(states, proposed)
    assert {"outside", "invalid", "blended", "clipped", "accepted"} <= set(batch.reasons.flat)
    for k, (state, wanted) in enumerate(zip(states, proposed, strict=True)):
        guard.reset()
        decision = guard.filter(state, wanted)
        assert decision.reasons == tuple(batch.reasons[k])
        np.testing.assert_allclose(decision.applied, batch.applied[k], atol=1e-7)
    assert guard.filter_batch(states[:0], proposed[:0]).applied.shape == (0, 7)


def test_an_input_with_no_limit_may_be_asked_for_at_any_size():
    guard = SafetyFilter(certify(single(input_bounds=[-np.inf, np.inf])))
    for wanted in (2.0, 1e9, 1.7e308):
        assert 0.99 < guard.filter([0.0], [wanted]).applied[0] <= 1


def test_whoever_falls_back_the_next_state_is_safe():
    certificate, rng = certified_line(), np.random.default_rng(1)
    guard, network = SafetyFilter(certificate), certificate.network
    for _ in range(6):
        x = certificate.geometry.draw(rng)
        x *= 0.98 * certificate.geometry.how_far(x[None])
        backup, applied = guard.filter_batch([x, x], [[np.nan] * 7, rng.choice([-1, 1], 7)]).applied
        inputs = np.where(list(itertools.product((True, False), repeat=7)), applied, backup)
        moved = [
            np.hstack([x[network.state_slices[j]] for j in model.blocks]) @ model.A[0].T
            + inputs[:, [k]] @ model.B[0].T
            for k, model in enumerate(network.agents.values())
        ]
        assert certificate.geometry.levels(np.hstack(moved)).max() <= 1.02


@pytest.mark.parametrize("name", ["chain3", "power4"])
def test_a_learner_that_keeps_well_within_the_limits_is_left_alone(name):
    states, inputs = examples.moderate_run(examples.network(name), 300)
    batch = SafetyFilter(examples.lookahead(name)).filter_batch(states, inputs)
    assert (batch.reasons == "accepted").mean() >= 0.95


def test_one_enormous_demand_does_not_hide_the_others():
    agent = {"states": ["x"], "inputs": ["u"], "A": [[0]], "B": [[1]]}
    agent |= {"state_bounds": [-1, 1], "input_bounds": [-1, 1]}
    limit = {"terms": {"a": [1], "b": [1], "c": [1]}, "max": 1}
    own = {"a": {"constraints": [limit]}, "b": {}, "c": {"input_bounds": [-1, 1e20]}}
    agents = [agent | {"name": name} | keys for name, keys in own.items()]
    network = Network.from_document({"time": "discrete", "dt": 1, "agents": agents})
    assert (
        0.6 < SafetyFilter(certify(network)).filter([0, 0, 0], [0.9, 0.9, 1e20]).applied.sum() <= 1
    )


def written(network, **keys):
    """The filter for a certificate of one agent that no synthesis would give."""
    n = len(network.operating_state)
    part = {"radius": None, "horizon": 10, "settling": 10, "promise": [None] * n}
    part |= {"noise": [1e-12] * n, "input_error": [1e-12], "scale": [1] * (n + 1)} | keys
    document = {"shape": "lookahead", "links": "lossy", "network": network.to_document()}
    return SafetyFilter(Certificate.from_document(document | {"sets": [{"agents": {"a": part}}]}))


def test_the_backup_of_an_input_with_no_limit_is_never_cut():
    keys = {"A": [[2]], "G": [[1]], "disturbance_bounds": [-0.4, 0.4]}
    network = single(input_bounds=[-np.inf, np.inf], **keys)
    guard = written(network, F={"a": [[-2]]}, terminal_box={"a": [0.5]}, scale=[1, 4e-6])
    x = np.zeros(1)
    assert guard.contains(x)
    for _ in range(4):
        x = 2 * x + guard.filter(x, [0]).applied + 0.4
        assert abs(x) <= 1


def test_an_enormous_proposal_is_judged_within_the_limits_that_mix_inputs():
    """Three inputs have only a limit on their sum, and the fourth has a rate limit."""
    bounds = [[-np.inf, np.inf]] * 3 + [[-1, 1]]
    network = single(
        inputs=["a", "b", "c", "d"],
        A=[[0]],
        B=[[0, 0, -0.25, 0]],
        input_bounds=bounds,
        input_rate_bounds=bounds,
        input_constraints=[{"terms": [1, 1, 1, 0], "max": 1}],
    )
    applied = SafetyFilter(certify(network)).filter([0], [1e9, 1e9, -1e9, 0]).applied
    assert 0.9 < -0.25 * applied[2] <= 1 and applied[:3].sum() <= 1


@pytest.mark.parametrize("scale", [1, 1e14])
def test_no_scale_hides_what_a_parameter_does(scale):
    """An input of u can take y to 2 u."""
    parameters = {name: {"range": [-0.1, 0.1]} for name in "jk"}
    keys = {"states": ["x", "y"], "A": [["j + k", 0], ["20 * k", 0]], "B": [[1], [0]]}
    network = single({"parameters": parameters}, state_bounds=[[-1, 1]] * 2, **keys)
    guard = written(network, terminal_box={"a": [1e-3, 0.5]}, scale=[1, scale, 1])
    assert 0.99 < 2 * guard.filter([0, 0], [1]).applied[0] <= 1


def test_an_empty_set_does_not_hold_the_operating_point():
    """A reading of 0 may come from a state that is past its limit."""
    network = single(A=[[0.5]], noise_bounds=[-2, 2])
    assert not written(network, noise=[2.001], terminal_box={"a": [0.5]}).contains([0])


def test_rounding_cannot_use_the_room_that_an_actuators_error_needs():
    geometry = certify(single(input_error_bounds=[-0.1, 0.1])).geometry
    assert geometry.rounding_margin(0, {"a": np.array([2.0**-23])}) == 0
    with pytest.raises(InputError, match="so much rounding"):
        geometry.rounding_margin(0, {"a": np.array([2.0**-10])})


def test_an_input_that_the_filter_did_not_give_ends_the_guarantee():
    guard = written(single(), F={"a": [[-0.5]]}, terminal_box={"a": [0.5]})
    assert guard.filter([0.5], [1]).reason == "blended"
    with pytest.warns(SafetyWarning, match="outside"):
        assert guard.filter([1.5], [0], previous=[1]).reason == "outside"


def test_an_input_that_was_only_rounded_does_not():
    guard = SafetyFilter(certify(single(noise_bounds=[-0.1, 0.1])))
    applied = guard.filter([0.0], [1.0]).applied
    assert guard.filter(applied + 0.2, [1.0], applied.astype(np.float32)).reason == "backup"
