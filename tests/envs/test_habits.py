"""What users of Gymnasium and PettingZoo expect of any environment."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import TransformObservation

from safemesh import InputError
from safemesh.envs import NetworkEnv, ParallelNetworkEnv, ParallelSafetyWrapper, SafetyWrapper
from safemesh.filters.inputs import usable_input
from support import examples

RED = (0xD6, 0x27, 0x28)


@pytest.mark.parametrize("kind", [NetworkEnv, ParallelNetworkEnv])
def test_a_frame_shows_a_broken_limit_on_its_side(kind):
    env = kind(examples.network("chain3"), render_mode="rgb_array")
    red = []
    for position in (0.9, -1.1, 1.1):
        env.reset(options={"state": np.eye(6, 1) * position})
        frame = env.render()
        assert (frame.shape, frame.dtype) == ((480, 640, 3), np.uint8)
        red.append(np.nonzero((frame == RED).all(axis=2))[1])
    assert not len(red[0]) and red[1].mean() < red[2].mean()
    with pytest.raises(InputError, match="rgb_array"):
        kind(examples.network("chain3"), render_mode="ansi")


def test_gymnasium_make_passes_the_render_mode_on():
    spec = EnvSpec("Network-v0", NetworkEnv, kwargs={"network": examples.network("chain3")})
    env = gymnasium.make(spec, render_mode="rgb_array_list", disable_env_checker=True)
    env.reset()
    assert len(env.render()) == 1


@pytest.mark.parametrize("is_parallel", [False, True])
def test_a_pickled_wrapper_goes_on_as_the_original_does(is_parallel):
    certificate = examples.certificate("chain3", 1)
    kind, wrap = (
        (ParallelNetworkEnv, ParallelSafetyWrapper) if is_parallel else (NetworkEnv, SafetyWrapper)
    )
    env = wrap(kind(certificate.network, spread=0.01), certificate)
    env.reset(seed=0)
    copy = pickle.loads(pickle.dumps(env))
    action = (
        dict.fromkeys(certificate.network.agents, np.ones((1, 1)))
        if is_parallel
        else np.ones((3, 1))
    )
    for _ in range(30):
        np.testing.assert_equal(copy.step(action), env.step(action))


def test_parallel_environments_close_at_the_end_of_a_with():
    certificate, closed = examples.certificate("chain3", 1), []
    env = ParallelNetworkEnv(certificate.network)
    env.close = lambda: closed.append(True)
    for outer in (env, ParallelSafetyWrapper(env, certificate)):
        with pytest.raises(KeyError), outer as entered:
            assert entered is outer
            raise KeyError
    assert closed == [True, True]


def test_a_dict_observation_points_to_state():
    certificate = examples.certificate("chain3", 1)
    plain = NetworkEnv(certificate.network, spread=0)
    space = gymnasium.spaces.Dict(x=plain.observation_space)
    env = TransformObservation(plain, lambda x: {"x": x}, space)
    with pytest.raises(InputError, match="pass state="):
        SafetyWrapper(env, certificate).reset()
    assert "x" in SafetyWrapper(env, certificate, state=lambda _, seen: seen["x"]).reset()[0]


def test_a_fleets_learner_may_propose_a_column():
    model = examples.network("plane3").agents["m1"]
    assert usable_input(model, [[1], [2]]).tolist() == [1, 2]
    assert usable_input(model, np.ones((2, 2))) is None
