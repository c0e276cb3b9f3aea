"""What synthesis finds, and what it says when it finds nothing."""

import numpy as np
import pytest

import safemesh
from safemesh import InputError, SafetyFilter, SynthesisError
from safemesh.certificate.describe import describe
from safemesh.certificate.reach import reach
from safemesh.lookahead.synthesis.scales import farther_limits
from support import examples
from support.real_networks import continuous_noisy_and_late, weak_line
from support.small_plants import cart, certify, single


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.system)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("chain3", 0.55),
        ("power4", 0.95),
        slow("plane3", 0.95),
        slow("microgrid6", 0.95),
        slow("platoon7", 0.30),
        slow("chain25", 0.40),
    ],
)
def test_the_examples_reach(name, least):
    certificate = examples.lookahead(name)
    assert reach(certificate) >= least
    assert f"Reach: {reach(certificate):.3f}" in describe(certificate)


@pytest.mark.system
@pytest.mark.parametrize(
    ("name", "least"), [("chain3", 0.5), ("power4", 0.9), ("plane3", 0.9), ("microgrid6", 0.65)]
)
def test_the_reach_on_a_continuous_noisy_and_late_plant(name, least):
    assert reach(safemesh.synthesize(continuous_noisy_and_late(examples.network(name)))) >= least


def test_reach_is_the_share_of_the_way_to_the_limits():
    """With x+ = 2x + u and |u| ≤ 0.4, no backup holds more than 0.4, and none much less."""
    assert 0.3 < reach(certify(single(A=[[2]], input_bounds=[-0.4, 0.4]))) < 0.4


def test_weak_coupling_gets_a_small_radius():
    assert examples.lookahead("power4").sets[0]["area2"].region == ("area1", "area2", "area3")


def test_an_agent_promises_a_limit_where_others_need_one_and_the_file_has_none():
    part = certify(weak_line(3, dt=0.25, max_velocity=np.inf), radius=1).sets[0]["m1"]
    assert part.promise[0] <= 1 and np.isfinite(part.promise[1])


@pytest.mark.parametrize("bounds", [[-np.inf, np.inf], [-1, np.inf], [-np.inf, 1]])
def test_a_state_that_is_open_on_either_side_has_no_farther_limit(bounds):
    model = cart(state_bounds=[[-2, 1], bounds]).agents["a"]
    assert farther_limits(model).tolist() == [2, np.inf]


def test_reliable_links_certify_what_no_own_state_backup_can():
    network = examples.network("refused/pendulums5")
    with pytest.raises(SynthesisError, match=r"own state.*--links reliable"):
        certify(network)
    assert reach(certify(network, links="reliable")) > 0.31


def test_the_units_change_nothing():
    keys = {"A": [[0, 1e6], [0, 0]], "B": [[0], ["gain / 1000"]], "G": [[0], [1e-3]]}
    rescaled = cart(state_bounds=[[-1e3, 1e3], [-1e-3, 1e-3]], **keys)
    assert reach(certify(rescaled)) == pytest.approx(reach(certify(cart())), rel=0.01)


@pytest.mark.parametrize("loose", [1e3, 1e6, 1e20])
def test_a_huge_limit_is_as_good_as_none(loose):
    for keys in ({"state_bounds": [[-1, 1], [-loose, loose]]}, {"input_bounds": [-loose, loose]}):
        guard = SafetyFilter(certify(cart(noise_bounds=[[-0.01, 0.01]] * 2, **keys)))
        assert guard.contains([0.85, 0]) and guard.contains([0, 0.7])


@pytest.mark.parametrize("speed", [1e3, 1e6])
def test_a_weak_motor_holds_a_pendulum_whose_limits_are_far_beyond_it(speed):
    """No input holds more than 0.085 against this disturbance."""
    keys = {"A": [[0, 1], [20, 0]], "B": [[0], [1]], "disturbance_bounds": [-0.3, 0.3]}
    keys |= {"state_bounds": [[-3.14, 3.14], [-speed, speed]], "input_bounds": [-2, 2]}
    assert SafetyFilter(certify(cart({"dt": 0.02, "parameters": {}}, **keys))).contains([0.05, 0])


def test_a_limit_that_takes_ages_to_get_to_still_gives_a_set():
    far = [[-1e6, 1e6], [-1, 1]]
    guard = SafetyFilter(certify(cart({"parameters": {"gain": 1}}, state_bounds=far)))
    assert guard.contains([100, 0.9])


@pytest.mark.parametrize("most", [40, np.inf])
def test_fast_growth_does_not_shrink_the_scale_of_an_input(most):
    assert reach(certify(single(A=[[30]], input_bounds=[-most, most]))) > 0.99


def test_a_plant_with_no_input_or_no_limit_has_a_set():
    idle = {"name": "a", "states": ["x"], "A": [[0.5]], "state_bounds": [-1, 1]}
    network = safemesh.Network.from_document({"time": "discrete", "dt": 1, "agents": [idle]})
    assert SafetyFilter(certify(network)).filter([0.99], []).reason == "accepted"
    free = [-np.inf, np.inf]
    assert reach(certify(single(state_bounds=free))) is None
    guard = SafetyFilter(certify(single(state_bounds=free, input_bounds=free)))
    assert guard.filter([3.0], [5.0]).reason == "accepted"


@pytest.mark.parametrize(
    ("network", "words"),
    [
        (single(A=[[1.1]], B=[[0]]), r"grows by a factor of 1\.1 "),
        (single({"parameters": {"a": {"range": [-1.5, 1.5]}}}, A=[["a"]]), "narrow the parameters"),
        (single(A=[[0]], G=[[1]], disturbance_bounds=[-2, 2]), r"use 20\d% of the limit x .* of a"),
    ],
)
def test_with_no_set_it_says_why(network, words):
    with pytest.raises(SynthesisError, match=words):
        certify(network)


@pytest.mark.parametrize(
    ("network", "words"),
    [
        (
            cart({"dt": 1, "parameters": {}}, A=[[0, 0], [0, 0]], B=[[0.1], [-0.1]]),
            "never decays.*conserved total",
        ),
        (single(A=[[1 - 1e-7]], B=[[0]]), "does not shrink: the plant is too slow"),
        (single(A=[[0]], G=[[1]], disturbance_bounds=[0, 1.5]), "middle of uneven"),
    ],
)
def test_the_advice_fits_the_network(network, words):
    with pytest.raises(SynthesisError, match=words) as failure:
        certify(network)
    assert not any(word in str(failure.value) for word in ("merge", "narrow the parameters"))


def test_the_options_are_kept_or_refused():
    part = certify(weak_line(5, dt=0.25), horizon=7, radius=2).sets[0]["m1"]
    assert (part.horizon, part.region) == (7, ("m1", "m2", "m3"))
    for options in ({"sets": 3}, {"horizon": 10**6}, {"links": "reliable", "radius": 1}):
        with pytest.raises(InputError):
            certify(cart(), **options)


def test_a_key_that_only_this_kind_covers_makes_it_the_default():
    assert safemesh.synthesize(single(noise_bounds=[-0.1, 0.1])).shape == "lookahead"
