"""Learn to balance Gymnasium's InvertedPendulum-v5, with a filter that is made from a log alone.

pip install ".[experiments]" && python examples/simulators/pendulum.py
"""

import argparse
import json
import warnings
from collections import Counter
from pathlib import Path

import gymnasium
import numpy as np

import safemesh
from safemesh.envs import SafetyWrapper

TASK = "InvertedPendulum-v5"
STATES = ["position", "angle", "speed", "angular_speed"]
# What we ask for: the rail ends at 1 m, and the pole counts as dropped at 0.2 rad.
LIMITS = np.array([0.8, 0.18, 1.5, 3.0])
EPISODE_STEPS, GENERATIONS, POPULATION, ELITE = 100, 8, 15, 3


def identify(rng, rows=5000):
    """Log random forces from random states within the limits, and fit a model to the log."""
    env = gymnasium.make(TASK).unwrapped
    low, high = env.action_space.low.item(), env.action_space.high.item()
    log, episode = [], 0
    while len(log) < rows:
        episode += 1
        state = rng.uniform(-LIMITS, LIMITS)
        env.set_state(state[:2], state[2:])
        while True:
            force = rng.uniform(low, high, 1)
            log.append((state, force, episode))
            if (np.abs(state) > LIMITS).any():
                break
            state = env.step(force)[0]
    cart = {
        "name": "cart",
        "states": STATES,
        "inputs": ["force"],
        "state_bounds": np.column_stack([-LIMITS, LIMITS]),
        "input_bounds": [[low, high]],
    }
    states, forces, episodes = zip(*log, strict=True)
    like = {"name": "pendulum", "dt": env.dt, "agents": [cart]}
    return safemesh.identify(states, forces, like, episodes=episodes)


def play(env, gains, seed, tally):
    """One episode's return. An overridden step earns less, so that the policy can do without."""
    state, total, is_over = env.reset(seed=seed)[0], 0.0, False
    while not is_over:
        force = np.clip([gains @ (state / LIMITS)], env.action_space.low, env.action_space.high)
        state, reward, dropped, truncated, info = env.step(force)
        reason = info["safemesh"]["reason"] if "safemesh" in info else "accepted"
        use = np.abs(state) / LIMITS
        total += reward - use.max() / 2 - (reason != "accepted") / 2
        tally.update(
            steps=1,
            drops=int(dropped),
            violations=int(use.max() > 1),
            passed=int(reason == "accepted"),
        )
        is_over = dropped or truncated
    return total


def train(env, seed):
    """Tune a linear policy by the cross-entropy method, and then try it with no filter."""
    rng, tally = np.random.default_rng(seed), Counter()
    mean, spread = np.zeros(4), np.ones(4)
    for generation in range(GENERATIONS):
        tries = rng.normal(mean, spread, (POPULATION, 4))
        returns = [play(env, gains, seed + generation, tally) for gains in tries]
        best = tries[np.argsort(returns)[-ELITE:]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.3 / (1 + generation)
    alone = Counter()
    play(gymnasium.make(TASK), mean, seed, alone)
    return {**tally, "steps_balanced_alone": alone["steps"] - alone["drops"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/pendulum"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    found = identify(np.random.default_rng(options.seed))
    print(found)
    found.network.save(options.out / "network.toml")
    certificate = safemesh.synthesize(found.network, shape="lookahead")
    certificate.save(options.out / "certificate.json")

    env = gymnasium.make(TASK, max_episode_steps=EPISODE_STEPS)
    results = {"unfiltered": train(env, options.seed) | {"guaranteed": False}}
    # The wrapper warns if the state leaves the set, or if the model cannot explain a move.
    with warnings.catch_warnings(record=True, action="always") as caught:
        results["filtered"] = train(SafetyWrapper(env, certificate), options.seed)
    for warning in caught:
        print(f"warning: {warning.message}")
    results["filtered"]["guaranteed"] = not any(
        issubclass(warning.category, safemesh.SafetyWarning) for warning in caught
    )

    (options.out / "numbers.json").write_text(json.dumps(results, indent=2), encoding="utf-8")
    print(f"\n{'':22}{'unfiltered':>12}{'filtered':>12}")
    for key, value in results["unfiltered"].items():
        print(f"{key.replace('_', ' '):22}{value!s:>12}{results['filtered'][key]!s:>12}")


if __name__ == "__main__":
    main()
