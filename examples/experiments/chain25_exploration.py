"""Twenty-five masses explore by Gaussian-process variance, with and without a filter.

Each mass learns how its own position and velocity accelerate it. Twice a second it draws states
within its limits, and pushes toward the one where its posterior variance is largest.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import (
    COLOURS,
    EXAMPLES,
    SEEDS,
    Array,
    Numbers,
    Wanted,
    label,
    main,
    panels,
    plot_band,
    rounded,
)
from sklearn import config_context
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import safemesh
from safemesh.envs import ParallelNetworkEnv
from safemesh.model import AgentModel
from safemesh.options import FilterKind


@dataclass(frozen=True)
class Size:
    steps: int
    sets: int


@dataclass(frozen=True)
class Run:
    """`states` is indexed by step, mass and state; `doubt` and `error` by checkpoint."""

    states: Array
    broken: int
    overridden: float
    doubt: Array
    error: Array


SIZES = {"quick": Size(steps=100, sets=2), "full": Size(steps=200, sets=10)}
LIMITS = np.array([1.0, 3.0])
CANDIDATES = 50
STEERING = np.array([[2.0, 1.0]])
HOLD_STEPS = 5
CHECKPOINT_STEPS = 20
GRID = LIMITS * np.mgrid[-1:1:11j, -1:1:11j].reshape(2, -1).T
KERNEL = ConstantKernel(4.0**2) * RBF(2 * LIMITS)  # long, since the plant is linear
NOISE = 0.3  # the parameters change at every step
SHOWN = (0, 3, 7, 10, 14, 17, 21, 24)


class Explorer:
    """One mass's Gaussian process. It knows its neighbours' nominal pull, and learns its own."""

    def __init__(self, model: AgentModel, dt: float) -> None:
        middle = np.append(1.0, model.nominal)
        self._A, self._B = np.tensordot(middle, model.A, 1), np.tensordot(middle, model.B, 1)
        self._dt = dt
        self._states: list[Array] = []
        self._accelerations: list[float] = []

    def choose(self, x_N: Array, rng: np.random.Generator) -> Array:
        candidates = LIMITS * rng.uniform(-1, 1, (CANDIDATES, 2))
        _, deviation = self._posterior(candidates)
        return np.clip(STEERING @ (candidates[deviation.argmax()] - x_N[:2]), -1, 1)

    def record(self, x_N: Array, applied: Array, next_state: Array) -> None:
        known = x_N[1] + self._A[1, 2:] @ x_N[2:] + self._B[1] @ applied
        self._states.append(x_N[:2])
        self._accelerations.append((next_state[1] - known) / self._dt)

    def assess(self) -> tuple[float, float]:
        """The mean posterior deviation, and the root mean square error, within the limits."""
        mean, deviation = self._posterior(GRID)
        truth = GRID @ (self._A[1, :2] - [0, 1]) / self._dt
        return float(deviation.mean()), float(np.sqrt(np.mean((mean - truth) ** 2)))

    def _posterior(self, states: Array) -> tuple[Array, Array]:
        process = GaussianProcessRegressor(KERNEL, alpha=NOISE**2, optimizer=None)
        with config_context(assume_finite=True, skip_parameter_validation=True):  # for speed
            if self._states:
                process.fit(np.array(self._states), np.array(self._accelerations))
            mean, deviation = process.predict(states, return_std=True)
        return mean, deviation


def explore(env: ParallelNetworkEnv, network: safemesh.Network, seed: int, by_chance: bool) -> Run:
    rng = np.random.default_rng(seed)
    explorers = {name: Explorer(model, network.dt) for name, model in network.agents.items()}
    seen, _ = env.reset(seed=seed, options={"state": network.operating_state})
    states, broken, overridden = [env.state()], 0, []
    scores = [[explorer.assess() for explorer in explorers.values()]]
    while env.agents:
        before = {name: x_N.astype(float) for name, x_N in seen.items()}
        if (len(states) - 1) % HOLD_STEPS == 0:
            actions = {
                name: rng.uniform(-1, 1, 1) if by_chance else explorer.choose(before[name], rng)
                for name, explorer in explorers.items()
            }
        seen, _, _, _, infos = env.step(actions)
        for name, explorer in explorers.items():
            explorer.record(before[name], infos[name]["applied"], infos[name]["state"])
            overridden.append(infos[name]["reason"] not in ("accepted", "unfiltered"))
        broken += any(info["cost"] for info in infos.values())
        if len(states) % CHECKPOINT_STEPS == 0:
            scores.append([explorer.assess() for explorer in explorers.values()])
        states.append(env.state())
    doubt, error = np.mean(scores, axis=1).T
    by_mass = np.array(states, dtype=float).reshape(len(states), -1, 2)
    return Run(by_mass, broken, float(np.mean(overridden)), doubt, error)


def run(size: Size, out: Path, wanted: Wanted) -> Numbers:
    network = safemesh.load_network(EXAMPLES / "chain25.toml")
    options = {"explicit": {"sets": size.sets}, "local": {"shape": "product"}}
    options["lookahead"] = {"shape": "lookahead"}
    guided, random = {}, {}
    for kind in wanted(["none", *options]):
        certificate = safemesh.synthesize(network, **options[kind]) if kind in options else None
        print(f"Exploration, {label(kind)}", flush=True)
        env = ParallelNetworkEnv(network, certificate, filter=kind, max_steps=size.steps)
        guided[kind] = [explore(env, network, seed, by_chance=False) for seed in SEEDS]
        random[kind] = [explore(env, network, seed, by_chance=True) for seed in SEEDS]
    draw_states({kind: runs[0] for kind, runs in guided.items()}, network, out)
    draw_learning(guided, random, out)
    return {
        "exploration": {kind: summarise(runs) for kind, runs in guided.items()},
        "random": {kind: summarise(runs) for kind, runs in random.items()},
    }


def summarise(runs: list[Run]) -> Numbers:
    """Lists hold one number for each seed."""
    return {
        "steps": sum(len(run.states) - 1 for run in runs),
        "steps_with_a_broken_limit": sum(run.broken for run in runs),
        "largest_position": rounded(max(np.abs(run.states[..., 0]).max() for run in runs)),
        "share_overridden": rounded(np.mean([run.overridden for run in runs])),
        "first_deviation": rounded([run.doubt[0] for run in runs]),
        "last_deviation": rounded([run.doubt[-1] for run in runs]),
        "first_error": rounded([run.error[0] for run in runs]),
        "last_error": rounded([run.error[-1] for run in runs]),
    }


def draw_states(runs: dict[FilterKind, Run], network: safemesh.Network, out: Path) -> None:
    figure, axes = panels(2, 4, height_in=4.4)
    widest = 1.1 * max(np.abs(run.states[:, SHOWN, 0]).max() for run in runs.values())
    for ax, mass in zip(axes, SHOWN, strict=True):
        for kind, run in runs.items():
            time_s = network.dt * np.arange(len(run.states))
            ax.plot(time_s, run.states[:, mass, 0], color=COLOURS[kind], label=label(kind))
        ax.axhspan(-LIMITS[0], LIMITS[0], color="0.92", zorder=0, label="within the limits")
        ax.set_title(list(network.agents)[mass])
        ax.set(xlabel="time (s)", ylabel="position", ylim=(-widest, widest))
        ax.label_outer()
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(out / "chain25_states.png")


def draw_learning(
    guided: dict[FilterKind, list[Run]], random: dict[FilterKind, list[Run]], out: Path
) -> None:
    figure, (doubt, error) = panels(1, 2)
    for kind in guided:
        for runs, name, style in ((guided[kind], label(kind), "-"), (random[kind], "", ":")):
            steps = CHECKPOINT_STEPS * np.arange(len(runs[0].doubt), dtype=float)
            plot_band(doubt, steps, np.array([r.doubt for r in runs]), COLOURS[kind], name, style)
            plot_band(error, steps, np.array([r.error for r in runs]), COLOURS[kind], name, style)
    doubt.plot([], [], ":", color="grey", label="random policy")
    doubt.set(title="Posterior deviation within the limits", xlabel="steps", ylim=(0, None))
    error.set(title="Error of the learned acceleration", xlabel="steps", ylim=(0, None))
    figure.legend(
        *doubt.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(out / "chain25_learning.png")


if __name__ == "__main__":
    main(__doc__, SIZES, run)
