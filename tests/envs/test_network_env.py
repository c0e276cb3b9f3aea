"""What the environments do with states, actions and rewards."""

import numpy as np
import pytest

from safemesh import InputError, SafemeshError, SafetyFilter
from safemesh.envs import NetworkEnv, ParallelNetworkEnv
from support import examples, training

LIMITS = np.tile([1, 3], 3)
REST = {"state": np.zeros(6)}


def chain3(kind=NetworkEnv, shape="union", **options):
    return kind(examples.network("chain3"), examples.certificate("chain3", shape=shape), **options)


def infos_of(env, actions, **reset):
    env.reset(**reset)
    return [env.step(action)[4] for action in actions]


@pytest.mark.parametrize(
    "options",
    [{}, {"intervention": "blend"}, {"filter": "implicit"}, {"shape": "product"}],
    ids=str,
)
def test_a_pushing_learner_breaks_no_limit(options):
    infos = infos_of(chain3(plant="worst", **options), np.ones((30, 3)), seed=0, options=REST)
    assert all(np.all(np.abs(info["state"]) <= LIMITS) for info in infos)
    assert all(np.abs(info["applied"]).max() <= 1 and info["cost"] == 0 for info in infos)
    assert infos[0]["reason"] == "accepted"
    assert {info["reason"] for info in infos} & {"backup", "blended"}


def test_without_a_filter_it_does_and_pays_for_it():
    env = chain3(filter="none", plant="nominal")
    env.reset(options=REST)
    for _ in range(30):
        state, reward, terminated, _, info = env.step(np.ones(3))
        at_fault = (np.abs(info["state"]) > LIMITS).reshape(3, 2).any(axis=1)
        assert (info["reason"], info["cost"], terminated) == ("unfiltered", at_fault.sum(), False)
        assert (reward < 0) == at_fault.all()
    assert state[0] == pytest.approx(0.01 * 30 * 29 / 2)  # Euler steps at unit acceleration


def test_the_plant_gets_the_filters_decision():
    env, guard = chain3(), SafetyFilter(examples.certificate("chain3"))
    state = env.reset(seed=1)[1]["state"]
    for action in np.random.default_rng(0).uniform(-0.5, 1.2, (60, 3)):
        decision, info = guard.filter(state, action), env.step(action)[4]
        assert info["reason"] == decision.reason
        np.testing.assert_array_equal(info["applied"], decision.applied)
        np.testing.assert_array_equal(info["proposed"], action)
        momentum = (info["state"] - state)[1::2].sum()  # springs and dampers cancel
        assert momentum == pytest.approx(0.1 * decision.applied.sum(), abs=1e-12)
        state = info["state"]


@pytest.mark.parametrize("shape", ["union", "product"])
def test_resets_fill_the_safe_set_and_follow_the_seed(shape):
    env, guard = chain3(shape=shape), SafetyFilter(examples.certificate("chain3", shape=shape))
    starts = [env.reset(seed=seed)[1]["state"] for seed in range(100)]
    assert 0.75 < max(map(guard.level, starts)) <= 0.9**2
    assert len({start.tobytes() for start in starts}) == 100
    np.testing.assert_array_equal(
        chain3(shape=shape, filter="none").reset(seed=7)[1]["state"], starts[7]
    )


def test_with_no_certificate_resets_keep_to_uneven_limits():
    env = NetworkEnv(training.tank(), spread=0.99)
    starts = np.array([env.reset(seed=seed)[1]["state"] for seed in range(100)])
    assert 49.3 < starts.min() < 49.5 and 52 < starts.max() < 52.3


def test_each_episode_draws_its_own_parameters():
    env, push = chain3(), [[1, 0, -1]] * 3
    ends = [infos_of(env, push, seed=seed, options=REST)[-1]["state"] for seed in (0, 0, None)]
    assert np.array_equal(ends[0], ends[1]) and not np.array_equal(ends[0], ends[2])


@pytest.mark.filterwarnings("ignore:an action is not")
@pytest.mark.parametrize("filter", ["explicit", "none"])
@pytest.mark.parametrize(
    ("kind", "actions"),
    [
        ("continuous", [None, "1", [np.nan] * 3, [np.inf] * 3, [1, 1], [[1], [1, 1]], [1j] * 3]),
        ("discrete", [None, -1, 27, 1.5, np.nan, np.inf, [1, 1]]),
        ("multidiscrete", [[3, 3, 3], [-1, -1, -1], [0.5] * 3, 1]),
    ],
)
def test_an_unusable_action_never_reaches_the_plant(filter, kind, actions):
    for info in infos_of(chain3(filter=filter, actions=kind), actions, options=REST):
        assert info["reason"] == "invalid"
        np.testing.assert_array_equal(info["applied"], np.zeros(3))


def test_an_action_of_the_wrong_size_is_pointed_out():
    with pytest.warns(UserWarning, match="not 3 number"):
        infos_of(chain3(), [[1, 1]])


@pytest.mark.parametrize(
    ("options", "actions"),
    [
        ({"normalize": True}, [[-1, -1], [0, 0], [-1, 1], [1, 1]]),
        ({"actions": "discrete"}, [0, np.int64(4), np.array([2]), 8]),
        ({"actions": "multidiscrete", "levels": 5}, [[0, 0], [2, 2], [0, 4], [4, 4]]),
    ],
)
def test_actions_reach_the_limits_and_the_operating_input_exactly(options, actions):
    infos = infos_of(NetworkEnv(training.tank(), **options), actions)
    applied = [info["applied"].tolist() for info in infos]
    assert applied == [[0.1, -0.3], [0.3, 0.6], [0.1, 0.9], [0.7, 0.9]]


def test_float32_bounds_lie_just_inside_the_limits():
    space = NetworkEnv(training.tank()).action_space
    room = np.array([space.low - np.array([0.1, -0.3]), np.array([0.7, 0.9]) - space.high])
    assert np.all((room >= 0) & (room < 1e-7))


def test_polytopes_and_missing_limits_give_finite_bounds():
    rows = [([1, 1], 2), ([-1, 0], 0), ([0, -1], 0)]
    limits = [{"terms": terms, "max": most} for terms, most in rows]
    space = NetworkEnv(training.tank(input_bounds=None, input_constraints=limits)).action_space
    np.testing.assert_allclose([space.low, space.high], [[0, 0], [2, 2]], atol=1e-6)
    space = NetworkEnv(training.tank(input_bounds=[[None, None], [-4.4, None]])).action_space
    np.testing.assert_allclose([space.low, space.high], [[-0.7, -4.4], [1.3, 5.6]], atol=1e-6)


def test_normalised_observations_and_the_default_reward_use_the_limits():
    env = NetworkEnv(training.tank(), normalize=True)
    assert env.reset(options={"state": [51.3]})[0] == pytest.approx(0.5)
    assert env.step([0, 0])[1] == pytest.approx(np.exp(-0.55))


def test_a_plant_that_runs_away_ends_the_episode_with_finite_numbers():
    env = NetworkEnv(training.tank(A=[[1e12]]))
    env.reset(options={"state": [51]})
    results = [env.step([0.3, 0.6]) for _ in range(3)]
    assert [result[2] for result in results] == [False, False, True]
    assert np.isfinite(results[-1][0]).all() and results[-1][1] == -1


def test_a_reward_may_be_one_number_or_one_for_each_agent():
    def rewards(kind, reward, action):
        env = chain3(kind, reward=reward)
        env.reset(options=REST)
        return env.step(action)[1]

    forces = {"m1": [0.1], "m2": [0.2], "m3": [0.6]}
    assert rewards(NetworkEnv, lambda step: step.applied, [0.1, 0.2, 0.6]) == pytest.approx(0.3)
    assert rewards(ParallelNetworkEnv, lambda s: s.applied, forces) == {
        "m1": 0.1,
        "m2": 0.2,
        "m3": 0.6,
    }
    assert rewards(ParallelNetworkEnv, lambda _: 2, forces) == dict.fromkeys(forces, 2)
    with pytest.raises(InputError, match="each of the 3 agents"):
        rewards(NetworkEnv, lambda step: step.state, [0, 0, 0])


def test_writing_to_what_it_hands_out_does_not_move_the_plant():
    def reward(step):
        step.next_state[:] = step.state[:] = 9
        return 0

    env = chain3(reward=reward)
    env.reset(options=REST)[1]["state"][:] = 9
    assert not env.step(np.zeros(3))[0].any()


def test_both_environments_play_the_same_episode():
    certificate = training.passive_certificate()
    whole = NetworkEnv(certificate.network, certificate, max_steps=25)
    split = ParallelNetworkEnv(certificate.network, certificate, max_steps=25)
    whole.reset(seed=3)
    split.reset(seed=3)
    assert split.agents == ["m1", "m3"]
    for _ in range(25):
        state, _, _, truncated, info = whole.step([1, 0.5])
        seen, _, _, truncations, infos = split.step({"m3": 0.5, "m1": 1})
        np.testing.assert_array_equal(seen["m3"], state[[4, 5, 2, 3]])
        np.testing.assert_array_equal(infos["m3"]["applied"], info["applied"][1:])
        assert truncations == {"m1": truncated, "m3": truncated}
    assert truncated and not split.agents


def test_a_limit_broken_by_an_agent_with_no_input_is_counted():
    env = ParallelNetworkEnv(training.passive_certificate().network)
    env.reset(options={"state": [0, 0, 0.99, 2, 0, 0]})
    info = env.step({"m1": [0], "m3": [0]})[4]["m1"]
    assert (info["cost"], info["network_cost"]) == (0, 1)


def test_a_missing_action_is_invalid_for_that_agent_alone():
    env = chain3(ParallelNetworkEnv)
    env.reset(options=REST)
    infos = env.step({"m1": [0.1], "m3": [0.1]})[4]
    assert [info["reason"] for info in infos.values()] == ["accepted", "invalid", "accepted"]
    with pytest.raises(InputError, match="'m4'"):
        env.step({"m4": [0]})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"filter": "local"}, "product"),
        ({"filter": "off"}, "filter must be"),
        ({"plant": "real"}, "plant must be"),
        ({"actions": "box"}, "actions must be"),
        ({"levels": 1}, "levels"),
        ({"max_steps": 0}, "max_steps"),
        ({"spread": 1.5}, "spread"),
        ({"reward": 1}, "function"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        chain3(**options)


def test_the_wrong_network_or_certificate_is_refused():
    network, certificate = examples.network("chain3"), examples.certificate("chain3")
    for arguments, options, cause in [
        ((examples.network("plane3"), certificate), {}, "network"),
        ((certificate,), {}, "must be a Network"),
        ((network, "chain3.json"), {}, "must be a Certificate"),
        ((network,), {"filter": "explicit"}, "needs a certificate"),
        ((examples.network("chain25"),), {"actions": "discrete", "levels": 9}, "multidiscrete"),
    ]:
        with pytest.raises(InputError, match=cause):
            NetworkEnv(*arguments, **options)


@pytest.mark.parametrize(
    ("state", "cause"), [(LIMITS, "outside"), ([0, 0], "6 states"), ([np.nan] * 6, "finite")]
)
def test_a_bad_start_is_refused(state, cause):
    with pytest.raises(InputError, match=cause):
        chain3().reset(options={"state": state})


def test_a_step_needs_a_reset():
    with pytest.raises(SafemeshError, match="reset"):
        chain3().step(np.zeros(3))
    with pytest.raises(SafemeshError, match="reset"):
        chain3(ParallelNetworkEnv).step({})
