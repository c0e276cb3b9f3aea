"""Environments whose decisions come from real agent processes."""

import os
import signal

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from safemesh.envs import NetworkEnv, ParallelNetworkEnv
from safemesh.errors import FleetError, InputError
from safemesh.launch.fleet_env import FleetEnv, ParallelFleetEnv
from safemesh.launch.local.hosted import HostedFleet
from support import examples, training


def running(pids):
    def exists(pid):
        try:
            os.kill(pid, 0)
        except ProcessLookupError:
            return False
        return True

    return [pid for pid in pids if exists(pid)]


def play(env, actions, seed):
    env.reset(seed=seed)
    return [env.step(action) for action in actions]


@pytest.mark.filterwarnings("ignore:.*(infinity|render modes)")
def test_a_fleet_plays_the_episodes_of_one_process_and_then_leaves():
    network, certificate = examples.network("chain3"), examples.certificate("chain3")
    actions = np.random.default_rng(0).uniform(-0.3, 1.1, (30, 3))
    actions[5, 1] = np.nan
    with FleetEnv(network, certificate, plant="worst") as env:
        pids = list(env._fleet.pids.values())
        assert len(running(pids)) == 3
        for seed in (0, 1):
            ours = play(env, actions, seed)
            theirs = play(NetworkEnv(network, certificate, plant="worst"), actions, seed)
            for (*_, info), (*_, expected) in zip(ours, theirs, strict=True):
                assert info["reason"] == expected["reason"]
                np.testing.assert_allclose(info["state"], expected["state"], atol=1e-12)
            assert {"accepted", "backup", "invalid"} <= {step[4]["reason"] for step in ours}
        check_env(env)
    assert not running(pids)
    env.close()
    with pytest.raises(FleetError, match="closed"):
        env.step(actions[0])


def test_the_plant_stands_still_when_an_agent_dies():
    certificate = training.passive_certificate()
    actions = [{"m1": [1], "m3": [1]}] * 10
    env = ParallelFleetEnv(certificate.network, certificate)
    try:
        expected = play(ParallelNetworkEnv(certificate.network, certificate), actions, 0)
        assert data_equivalence(play(env, actions, 0), expected)
        before = env.state()
        os.kill(env._fleet.pids["m2"], signal.SIGKILL)
        with pytest.raises(FleetError, match="m2"):
            env.step(actions[0])
        np.testing.assert_array_equal(env.state(), before)
    finally:
        env.close()
    assert not running(env._fleet.pids.values())


def test_a_fleet_needs_a_certificate():
    with pytest.raises(InputError, match="must be a Certificate"):
        FleetEnv(examples.network("chain3"), None)


def test_a_state_that_jumps_out_is_called_outside_under_iterative_consensus():
    certificate, rest = examples.certificate("chain3"), [[0.0]] * 3
    with HostedFleet(certificate.network, certificate, consensus="iterative") as fleet:
        assert {choice.reason for choice in fleet.choose(np.zeros(6), rest)} == {"accepted"}
        assert {choice.reason for choice in fleet.choose(np.ones(6), rest)} == {"outside"}
