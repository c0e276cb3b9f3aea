"""The network as a PettingZoo environment, with one learner for each agent."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from safemesh.certificate.certificate import Certificate
from safemesh.envs.actions import ActionKind, Actions
from safemesh.envs.core import Core, Observed, Reward, Step, observation_space
from safemesh.envs.ranges import state_indices
from safemesh.envs.rendering import METADATA, draw, require_render_mode
from safemesh.errors import InputError, SafemeshError
from safemesh.network.network import Network
from safemesh.options import FilterKind, Intervention

Infos = dict[str, dict[str, Any]]


class ClosesOnExit:
    """Lets a PettingZoo environment stand in a ``with``, as Gymnasium's can."""

    close: Callable[[], None]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class ParallelNetworkEnv(ClosesOnExit, ParallelEnv):  # type: ignore[misc]  # PettingZoo ships no types
    """`NetworkEnv` with one learner for each agent. It takes the same options.

    An agent observes its own state and then its neighbours', in the file's order, and acts on its
    own inputs. One with no input is not among `agents`, though its neighbours see it.
    Each `info` holds that agent's part, and ``network_cost``, which counts every agent.
    A reward function that returns one number gives it to all.

    Parameters
    ----------
    network, certificate, filter, intervention, plant, reward
        As for `NetworkEnv`.
    actions, levels, normalize, max_steps, spread, render_mode
        Likewise.

    Raises
    ------
    InputError
        As for `NetworkEnv`.

    Examples
    --------
    >>> env = safemesh.envs.ParallelNetworkEnv(network, certificate)
    >>> observations, infos = env.reset(seed=0)
    >>> env.step({"a": [1], "b": [1]})[4]["a"]["network_cost"]
    0.0
    """

    metadata: ClassVar = {"name": "safemesh_network_v0", **METADATA}

    def __init__(
        self,
        network: Network,
        certificate: Certificate | None = None,
        *,
        filter: FilterKind | None = None,
        intervention: Intervention = "switch",
        plant: str = "random",
        reward: Reward | None = None,
        actions: ActionKind = "continuous",
        levels: int = 3,
        normalize: bool = False,
        max_steps: int = 200,
        spread: float = 0.9,
        render_mode: str | None = None,
    ) -> None:
        self._core = Core(
            network, certificate, filter, intervention, plant, reward, normalize, max_steps, spread
        )
        self.render_mode = require_render_mode(render_mode)
        self._actions = {
            name: Actions([model], actions, levels, normalize)
            for name, model in network.agents.items()
            if model.inputs
        }
        self._seen = {name: state_indices(network, name) for name in self._actions}
        self._numbers = {name: index for index, name in enumerate(network.agents)}
        self._rng = np.random.default_rng()
        self.possible_agents = list(self._actions)
        self.agents: list[str] = []
        self.observation_spaces = {
            name: observation_space(len(seen)) for name, seen in self._seen.items()
        }
        self.action_spaces = {name: own.space for name, own in self._actions.items()}
        self.state_space = observation_space(len(network.operating_state))

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """What one agent sees.

        Parameters
        ----------
        agent
            Its name.

        Returns
        -------
        Box
            Its own states, and then its neighbours'.
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """What one agent sets.

        Parameters
        ----------
        agent
            Its name.

        Returns
        -------
        Space
            Its own inputs, in the form that `actions` chose.
        """
        return self.action_spaces[agent]

    def state(self) -> Observed:
        """The whole network's state, for a centralised critic."""
        return self._core.observe()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observed], Infos]:
        """Start an episode.

        Parameters
        ----------
        seed
            Fixes the episode.
        options
            ``{"state": x}`` starts from the flat state x, in absolute units.

        Returns
        -------
        tuple
            The observations and the infos, by agent.

        Raises
        ------
        InputError
            If there is a filter, and the first state is outside the safe set.
        """
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._core.reset(self._rng, options)
        self.agents = list(self.possible_agents)
        state, places = self._core.state, self._core.network.state_slices
        return self._observe(), {
            name: {"state": state[places[name]].copy()} for name in self.agents
        }

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[dict[str, Observed], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Filter all agents' actions, and move by one `dt`.

        Parameters
        ----------
        actions
            By agent. One that is missing is "invalid".

        Returns
        -------
        tuple
            PettingZoo's five dicts, by agent.

        Raises
        ------
        SafemeshError
            If no episode is under way, or a name is no agent's.
        """
        core, agents = self._core, self.agents
        if not agents:
            raise SafemeshError("no episode is under way: call reset first")
        require_actions_by_name(actions, self._numbers)
        inputs = [own.to_input(actions.get(name)) for name, own in self._actions.items()]
        step, rewards = core.step(np.concatenate(inputs))
        terminated, truncated = core.has_diverged, core.is_out_of_time
        if terminated or truncated:
            self.agents = []
        network_cost = float(step.costs.sum())
        return (
            self._observe(),
            {name: float(rewards[self._numbers[name]]) for name in agents},
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            {name: self._info(name, step, network_cost) for name in agents},
        )

    def render(self) -> Any:
        """With ``render_mode="rgb_array"``, a picture of shape (480, 640, 3)."""
        return draw(self._core.network, self._core.state) if self.render_mode else None

    def _observe(self) -> dict[str, Observed]:
        observed = self._core.observe()
        return {name: observed[seen] for name, seen in self._seen.items()}

    def _info(self, agent: str, step: Step, network_cost: float) -> dict[str, Any]:
        network, number = self._core.network, self._numbers[agent]
        return {
            "state": step.next_state[network.state_slices[agent]],
            "proposed": step.proposed[network.input_slices[agent]],
            "applied": step.applied[network.input_slices[agent]],
            "reason": step.reasons[number],
            "cost": float(step.costs[number]),
            "network_cost": network_cost,
        }


def require_actions_by_name(actions: object, agents: Collection[str]) -> None:
    """Refuse what is not a mapping from some of `agents` to their actions."""
    if not isinstance(actions, Mapping):
        raise InputError(f"actions must map agents' names to actions, not be {actions!r}")
    for name in actions:
        if name not in agents:
            raise InputError(f"there is an action for {name!r}, which is no agent of the network")
