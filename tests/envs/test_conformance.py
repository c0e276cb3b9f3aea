"""The environments pass their libraries' own checks, on every example network."""

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test
from pettingzoo.utils import parallel_to_aec

from safemesh.envs import NetworkEnv, ParallelNetworkEnv
from support import examples, training

NAMES = sorted(path.stem for path in examples.EXAMPLES.glob("*.toml"))

# Advice on style only: states have no bounds, agents differ in size and keep the user's names.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:.*(infinity|symmetric and normalized|named in the format|different (obs|action))",
    "ignore:.*(render\\(\\) method|Observations are different shapes|numpy array is all)",
)


def certificate_of(name):
    return training.passive_certificate() if name == "passive" else examples.certificate(name, 1)


def check_both(network, certificate, **options):
    def make(**more):
        return NetworkEnv(network, certificate, **options, **more)

    def make_parallel():
        return ParallelNetworkEnv(network, certificate, max_steps=8, **options)

    # Only an environment with a spec has its seeded resets compared.
    env = gymnasium.make(EnvSpec("Network-v0", entry_point=make)).unwrapped
    check_env(env)
    parallel_api_test(make_parallel(), num_cycles=12)
    parallel_seed_test(make_parallel, num_cycles=12)
    return env


@pytest.mark.parametrize("is_filtered", [True, False])
@pytest.mark.parametrize("name", [*NAMES, "passive"])
def test_every_example_passes_the_libraries_checks(name, is_filtered):
    certificate = certificate_of(name)
    env = check_both(certificate.network, certificate if is_filtered else None)
    assert env.action_space.dtype == np.float32
    assert env.action_space.is_bounded()


@pytest.mark.parametrize(
    "options",
    [
        {"actions": "discrete"},
        {"actions": "multidiscrete", "levels": 5},
        {"normalize": True, "intervention": "blend", "plant": "worst"},
        {"filter": "implicit"},
    ],
    ids=str,
)
def test_every_kind_of_action_and_filter_passes_them(options):
    certificate = training.passive_certificate()
    check_both(certificate.network, certificate, **options)


def test_the_local_filter_passes_them():
    check_both(examples.network("chain3"), examples.certificate("chain3", shape="product"))


def test_observations_lie_in_their_spaces_and_convert_to_turns():
    certificate = training.passive_certificate()
    env = ParallelNetworkEnv(certificate.network, certificate, max_steps=5)
    api_test(parallel_to_aec(env), num_cycles=10)
    observations, _ = env.reset(seed=0)
    assert all(observations[agent] in env.observation_space(agent) for agent in env.agents)
    assert env.state() in env.state_space
