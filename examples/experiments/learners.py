"""PPO and double DQN from skrl, on JAX, with the small networks that these plants need."""

import logging
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from common import Array
from skrl import config, logger
from skrl.agents.jax.ddqn import DDQN, ddqn
from skrl.agents.jax.ppo import PPO
from skrl.memories.jax import RandomMemory
from skrl.models.jax import DeterministicMixin, GaussianMixin, Model
from skrl.utils import set_seed
from training import Batch, Schedule

from safemesh.envs import NetworkEnv

logger.setLevel(logging.WARNING)
config.jax.device = "cpu"
# These networks are so small that compiling them can take longer than training them. So compile
# quickly, and only once for all seeds and filters.
_COMPILED = TemporaryDirectory()
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_compilation_cache_dir", _COMPILED.name)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

_WIDTH = 64
_NO_FILES = {"write_interval": 0, "checkpoint_interval": 0}
_BEST_REWARD = 1.0


_skrl_update = ddqn._update_q_network


@partial(jax.jit, static_argnums=0)
def _update_with_present_weights(act: Any, state_dict: Any, *batch: Any) -> Any:
    return _skrl_update.__wrapped__(partial(act, params=state_dict.params), state_dict, *batch)


# skrl 2.1.1 compiles the online network's first weights into its choice of the next action, so it
# learns the values of an untrained policy. Double Q-learning needs the present weights.
ddqn._update_q_network = _update_with_present_weights


def _linear(x: jax.Array, outputs: int) -> jax.Array:
    return nn.Dense(outputs, kernel_init=nn.initializers.zeros)(x)


def _perceptron(x: jax.Array, outputs: int) -> jax.Array:
    # A linear plant's values are nearly quadratic, so the products of states are inputs too.
    products = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1) / x.shape[1] ** 0.5
    x = jnp.concatenate([x, products], axis=1)
    for _ in range(2):
        x = nn.tanh(nn.Dense(_WIDTH)(x))
    return _linear(x, outputs)


class _Policy(GaussianMixin, Model):  # type: ignore[misc]  # skrl ships no types
    def __init__(self, **spaces: Any) -> None:
        Model.__init__(self, **spaces)
        GaussianMixin.__init__(self)

    @nn.compact
    def __call__(self, inputs: dict[str, Any], role: str) -> tuple[jax.Array, dict[str, Any]]:
        log_std = self.param("log_std", lambda _: jnp.full(self.num_actions, -0.7, jnp.float32))
        return _linear(inputs["observations"], self.num_actions), {"log_std": log_std}


class _Values(DeterministicMixin, Model):  # type: ignore[misc]
    """The value of each action if there is an action space, and otherwise of the state."""

    def __init__(self, **spaces: Any) -> None:
        Model.__init__(self, **spaces)
        DeterministicMixin.__init__(self)

    @nn.compact
    def __call__(self, inputs: dict[str, Any], role: str) -> tuple[jax.Array, dict[str, Any]]:
        return _perceptron(inputs["observations"], self.num_actions or 1), {}


class SkrlLearner:
    """A `training.Learner`. It divides observations by `scale`, and makes the best reward 0."""

    def __init__(self, agent: Any, schedule: Schedule, scale: Array, reward_scale: float) -> None:
        self._agent, self._scale, self._reward_scale = agent, scale, reward_scale
        self._clock = {"timestep": 0, "timesteps": schedule.rounds * schedule.decisions}
        agent.init()
        agent.enable_training_mode(True)

    def act(self, observations: Batch) -> Batch:
        self._observations = (observations / self._scale).astype(np.float32)
        self._actions, _ = self._agent.act(self._observations, None, **self._clock)
        actions = np.asarray(self._actions)
        # A Gaussian's tails are no input: unclipped, they would count against the unfiltered runs.
        return actions.clip(-1, 1) if actions.dtype.kind == "f" else actions

    def learn(self, rewards: Batch, next_observations: Batch, is_last: bool) -> None:
        shaped = self._reward_scale * (rewards[:, None] - _BEST_REWARD)
        self._agent.record_transition(
            observations=self._observations,
            actions=self._actions,
            rewards=shaped.astype(np.float32),
            next_observations=(next_observations / self._scale).astype(np.float32),
            terminated=np.zeros(shaped.shape, np.int8),
            truncated=np.full(shaped.shape, is_last, np.int8),
            states=None,
            next_states=None,
            infos=None,
            **self._clock,
        )
        self._agent.post_interaction(**self._clock)
        self._clock["timestep"] += 1


def ppo(scale: Array, env: NetworkEnv, schedule: Schedule, seed: int) -> SkrlLearner:
    """Proximal policy optimisation, with a linear Gaussian policy."""
    set_seed(seed)
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    models = {
        "policy": _Policy(**spaces),
        "value": _Values(observation_space=env.observation_space),
    }
    settings = {
        "rollouts": schedule.decisions,
        "learning_epochs": 8,
        "mini_batches": 1,
        "discount_factor": 0.8,
        "gae_lambda": 0.7,
        "learning_rate": (5e-3, 2e-3),
        "value_clip": 0.0,
        "time_limit_bootstrap": True,
        "experiment": _NO_FILES,
    }
    memory = RandomMemory(memory_size=schedule.decisions, num_envs=schedule.copies)
    agent = PPO(models=_initialised(models, env), memory=memory, cfg=settings, **spaces)
    return SkrlLearner(agent, schedule, scale, reward_scale=0.3)


def double_dqn(scale: Array, env: NetworkEnv, schedule: Schedule, seed: int) -> SkrlLearner:
    """Double deep Q-learning, ε-greedy with ε falling to 0.05 over the first half."""
    set_seed(seed)
    env.action_space.seed(seed)
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    models = {"q_network": _Values(**spaces), "target_q_network": _Values(**spaces)}
    settings = {
        "batch_size": 256,
        "discount_factor": 0.9,
        "learning_rate": 2e-3,
        "learning_starts": schedule.decisions,
        "target_update_interval": 25,
        "polyak": 1.0,
        "exploration_scheduler": lambda step, steps: max(0.05, 1 - 2 * step / steps),
        "experiment": _NO_FILES,
    }
    memory = RandomMemory(
        memory_size=schedule.rounds * schedule.decisions, num_envs=schedule.copies, replacement=True
    )
    agent = DDQN(models=_initialised(models, env), memory=memory, cfg=settings, **spaces)
    return SkrlLearner(agent, schedule, scale, reward_scale=1.0)


def _initialised(models: dict[str, Any], env: NetworkEnv) -> dict[str, Any]:
    observations = np.zeros((1, *(env.observation_space.shape or ())), np.float32)
    for role, model in models.items():
        model.init_state_dict({"observations": observations}, role=role)
    return models
