"""Trains a learner on `NetworkEnv` under several filters and seeds, beside a random policy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from common import COLOURS, SEEDS, Array, Numbers, label, panels, plot_band, rounded
from numpy.typing import NDArray

from safemesh import Certificate, SafetyFilter
from safemesh.envs import NetworkEnv
from safemesh.options import FilterKind

Batch = NDArray[Any]

_RANDOM_SEED = 100


class Learner(Protocol):
    """Acts in several environments at once, one row for each."""

    def act(self, observations: Batch) -> Batch: ...

    def learn(self, rewards: Batch, next_observations: Batch, is_last: bool) -> None: ...


@dataclass(frozen=True)
class Schedule:
    """In each of `rounds`, `copies` environments each play one episode of `steps`.

    The learner holds each action for `hold` steps. The filter checks it anew at every one.
    """

    rounds: int
    copies: int
    steps: int
    hold: int

    @property
    def decisions(self) -> int:
        return self.steps // self.hold


@dataclass(frozen=True)
class Curves:
    """For each seed and round, the mean over that round's steps, or for `broken` their count."""

    reward: Array
    broken: Array
    overridden: Array
    change: Array


class LookAheadEnv(NetworkEnv):
    """Starts each episode where `like` would, so that returns compare. Its own set is far larger.

    The rare start that lies outside its own set is drawn in.
    """

    def __init__(self, certificate: Certificate, like: NetworkEnv, **options: Any) -> None:
        super().__init__(certificate.network, certificate, **options)
        self._like, self._guard = like, SafetyFilter(certificate)
        self._rest = certificate.network.operating_state

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        start = self._like.reset(seed=seed)[1]["state"]
        start = self._rest + (start - self._rest) / max(1, 1.01 * self._guard.level(start))
        return super().reset(seed=seed, options={"state": start})


class RandomPolicy:
    def __init__(self, env: NetworkEnv, seed: int) -> None:
        self._space = env.action_space
        self._space.seed(seed)

    def act(self, observations: Batch) -> Batch:
        return np.array([self._space.sample() for _ in observations])

    def learn(self, rewards: Batch, next_observations: Batch, is_last: bool) -> None:
        """It never does."""


def compare(
    name: str,
    make_env: Callable[[FilterKind], NetworkEnv],
    make_learner: Callable[[NetworkEnv, Schedule, int], Learner],
    filters: Sequence[FilterKind],
    schedule: Schedule,
    figure: Path,
) -> Numbers:
    """Train with the same settings and starting states under each filter, and draw the curves."""
    tail = replace(schedule, rounds=max(1, schedule.rounds // 10))
    trained, random = {}, {}
    for kind in filters:
        print(f"{name}, {label(kind)}", flush=True)
        envs = [make_env(kind) for _ in range(schedule.copies)]
        trained[kind] = _over_seeds(envs, make_learner, schedule)
        random[kind] = _over_seeds(envs, _random_policy, tail)
    _draw(name, trained, random, schedule, figure)
    return {kind: _summarise(trained[kind], random[kind], schedule) for kind in filters}


def _random_policy(env: NetworkEnv, _: Schedule, seed: int) -> Learner:
    return RandomPolicy(env, _RANDOM_SEED + seed)


def _over_seeds(
    envs: Sequence[NetworkEnv],
    make_learner: Callable[[NetworkEnv, Schedule, int], Learner],
    schedule: Schedule,
) -> Curves:
    runs = []
    for seed in SEEDS:
        learner = make_learner(envs[0], schedule, seed)
        starts = np.random.default_rng(seed).integers(2**31, size=(schedule.rounds, len(envs)))
        runs.append([_play_round(envs, learner, seeds.tolist(), schedule) for seeds in starts])
    return Curves(*np.moveaxis(runs, 2, 0))


def _play_round(
    envs: Sequence[NetworkEnv], learner: Learner, seeds: Sequence[int], schedule: Schedule
) -> list[float]:
    observations = np.array([env.reset(seed=s)[0] for env, s in zip(envs, seeds, strict=True)])
    rewards: list[Sequence[float]] = []
    infos: list[dict[str, Any]] = []
    for decision in range(1, schedule.decisions + 1):
        actions = learner.act(observations)
        for _ in range(schedule.hold):
            results = [env.step(action) for env, action in zip(envs, actions, strict=True)]
            seen, earned, _, _, told = zip(*results, strict=True)
            rewards.append(earned)
            infos += told
        observations = np.array(seen)
        held = np.mean(rewards[-schedule.hold :], axis=0)
        learner.learn(held, observations, decision == schedule.decisions)
    changes = np.array([np.mean((info["applied"] - info["proposed"]) ** 2) for info in infos])
    broken = sum(info["cost"] > 0 for info in infos)
    overridden = [info["reason"] not in ("accepted", "unfiltered") for info in infos]
    return [float(np.mean(rewards)), broken, float(np.mean(overridden)), float(changes.mean())]


def _summarise(trained: Curves, random: Curves, schedule: Schedule) -> Numbers:
    """Lists hold one number for each seed. "First" and "last" are tenths of the training."""
    tenth = random.reward.shape[1]
    returns = schedule.steps * trained.reward
    last = returns[:, -tenth:].mean(axis=1)
    is_near = returns >= (last - 0.05 * np.abs(last))[:, None]
    return {
        "steps": trained.reward.size * schedule.copies * schedule.steps,
        "steps_with_a_broken_limit": int(trained.broken.sum()),
        "random_steps_with_a_broken_limit": int(random.broken.sum()),
        "random_return": rounded(schedule.steps * random.reward.mean(axis=1)),
        "first_return": rounded(returns[:, :tenth].mean(axis=1)),
        "last_return": rounded(last),
        "episodes_to_95_percent": (schedule.copies * (is_near.argmax(axis=1) + 1)).tolist(),
        "share_overridden": rounded(trained.overridden.mean()),
        "last_share_overridden": rounded(trained.overridden[:, -tenth:].mean()),
        "random_share_overridden": rounded(random.overridden.mean()),
        "mean_squared_change": rounded(trained.change.mean()),
        "random_mean_squared_change": rounded(random.change.mean()),
        "returns": rounded(returns),
    }


def _draw(
    name: str,
    trained: dict[FilterKind, Curves],
    random: dict[FilterKind, Curves],
    schedule: Schedule,
    path: Path,
) -> None:
    figure, (returns, broken, overridden) = panels(1, 3)
    episodes = schedule.copies * np.arange(1.0, schedule.rounds + 1)
    for kind, curves in trained.items():
        colour = COLOURS[kind]
        plot_band(returns, episodes, schedule.steps * curves.reward, colour, label(kind))
        returns.axhline(schedule.steps * random[kind].reward.mean(), color=colour, linestyle=":")
        plot_band(broken, episodes, curves.broken.cumsum(axis=1), colour, label(kind))
        if kind != "none":
            plot_band(overridden, episodes, 100 * curves.overridden, colour, label(kind))
    returns.plot([], [], ":", color="grey", label="random policy")
    returns.set(title=f"Return of {name}", xlabel="episodes")
    broken.set(title="Steps with a broken limit, so far", xlabel="episodes")
    overridden.set(title="Inputs overridden (%)", xlabel="episodes", ylim=(0, None))
    figure.legend(
        *returns.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(path)
