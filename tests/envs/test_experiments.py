"""The three experiments at their quick size, run as a user runs them."""

import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from support import examples

pytestmark = pytest.mark.experiments

FOLDER = examples.EXAMPLES / "experiments"


def run(name, out, figures):
    command = [sys.executable, FOLDER / f"{name}.py", "--size", "quick", "--out", out]
    subprocess.run(command, check=True, cwd=out, timeout=1800)
    assert sorted(path.stem for path in out.glob("*.png")) == sorted(figures)
    assert all(imread(path).std() > 0 for path in out.glob("*.png"))
    return json.loads((out / "numbers.json").read_text(encoding="utf-8"))


def assert_only_the_unfiltered_break_limits(results, filters):
    broken = {kind: result["steps_with_a_broken_limit"] for kind, result in results.items()}
    assert broken.pop("none") > 0
    assert broken == dict.fromkeys(filters, 0)
    assert all(0 < results[kind]["share_overridden"] < 1 for kind in filters)


def test_ppo_in_the_plane(tmp_path):
    numbers = run("plane3_ppo", tmp_path, ["plane3_sets", "plane3_coverage", "plane3_ppo"])
    assert_only_the_unfiltered_break_limits(numbers["learning"], ["explicit", "lookahead"])
    for result in numbers["learning"].values():
        assert len(result["last_return"]) == 3
        assert min(result["last_return"]) > max(result["random_return"]) + 1
    for shares in numbers["coverage"]["all_masses"].values():
        assert 0 < shares[0] < shares[-1] < 1


def test_exploration_on_25_masses(tmp_path):
    numbers = run("chain25_exploration", tmp_path, ["chain25_states", "chain25_learning"])
    assert_only_the_unfiltered_break_limits(
        numbers["exploration"], ["explicit", "local", "lookahead"]
    )
    for kind, result in numbers["exploration"].items():
        assert (result["largest_position"] > 1) == (kind == "none")
        assert max(result["last_error"]) < min(result["first_error"]) / 2
    guided, random = numbers["exploration"]["none"], numbers["random"]["none"]
    assert np.mean(guided["last_deviation"]) < np.mean(random["last_deviation"])


def test_double_dqn_on_three_masses(tmp_path):
    numbers = run("chain3_dqn", tmp_path, ["chain3_dqn"])
    assert_only_the_unfiltered_break_limits(
        numbers["learning"], ["implicit", "explicit", "lookahead"]
    )


def test_double_dqn_picks_the_next_action_with_its_present_weights(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    import learners
    import training

    from safemesh.envs import NetworkEnv

    env = NetworkEnv(examples.network("chain3"), actions="discrete")
    network = learners.double_dqn(1, env, training.Schedule(1, 1, 1, 1), 0)._agent.q_network
    seen, zero = {"observations": np.ones((1, 6))}, np.zeros((1, 1), dtype=int)
    for best in (3, 9):
        params = learners.jax.tree.map(np.zeros_like, network.state_dict.params)
        params["params"]["Dense_2"]["bias"][best] = 1
        network.state_dict = network.state_dict.replace(params=params)
        *_, target = learners.ddqn._update_q_network(
            network.act, network.state_dict, np.arange(27.0)[None], seen, seen, zero, zero, zero, 1
        )
        assert target.item() == best
