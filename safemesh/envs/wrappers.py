"""The safety filter around a user's own Gymnasium or PettingZoo environment."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from safemesh.certificate.certificate import Certificate
from safemesh.envs.actions import as_numbers
from safemesh.envs.core import require_certificate
from safemesh.envs.parallel import ClosesOnExit, Infos, require_actions_by_name
from safemesh.envs.shield import Shield
from safemesh.errors import InputError, SafemeshError
from safemesh.filters.inputs import real_array
from safemesh.options import FilterKind, Intervention

StateReader = Callable[[Any, Any], ArrayLike]


class SafetyWrapper(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Filters every action before it reaches `env`.

    The actions of `env` must be the network's flat input in absolute units, and `env` must move as
    the network says. ``info["safemesh"]`` holds ``proposed``, ``applied``, ``reason`` and ``cost``.

    Parameters
    ----------
    env
        Its action space is a `Box` of m floats that holds the input limits.
    certificate
        For the network that `env` simulates.
    state
        ``state(env, observation)`` returns the flat state in absolute units. By default the
        observation is the state.
    filter, intervention
        As for `SafetyFilter`.

    Raises
    ------
    InputError
        If the action space does not fit, or float32 is too coarse for the certificate.

    Notes
    -----
    With float32, the wrapper bounds how far rounding can move the next state. A look-ahead proof
    allows for that already. With ellipsoids an input passes only with that much to spare. The
    backup takes the same room from its own decay and from the last 1% of each disturbance's range,
    so the guarantee then holds for disturbances up to 99% of their bounds. If that is not enough,
    as for a narrow range far from zero, the wrapper refuses to start; so it does for the implicit
    filter. With float64 for both the state and the action space, none of this applies.

    Examples
    --------
    >>> yours = safemesh.envs.NetworkEnv(network, spread=0.05)  # it has no filter
    >>> env = safemesh.envs.SafetyWrapper(yours, certificate)
    >>> observation, info = env.reset(seed=0)
    >>> sum(env.step([1, 1])[4]["safemesh"]["cost"] for _ in range(10))
    0.0
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        certificate: Certificate,
        *,
        state: StateReader | None = None,
        filter: FilterKind | None = None,
        intervention: Intervention = "switch",
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self,
            certificate=certificate,
            state=state,
            filter=filter,
            intervention=intervention,
            _disable_deepcopy=True,
        )
        gymnasium.Wrapper.__init__(self, env)
        require_certificate(certificate)
        network = certificate.network
        self._size = len(network.operating_input)
        box = _flat_box(env.action_space, self._size, "the action space")
        boxes = {
            name: spaces.Box(box.low[place], box.high[place], dtype=box.low.dtype.type)
            for name, place in network.input_slices.items()
            if network.agents[name].inputs
        }
        self._shield = Shield(certificate, boxes, filter, intervention)
        self._read = state or _observed_state

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset `env`, and the filter.

        Parameters
        ----------
        seed, options
            Passed on.

        Returns
        -------
        tuple
            What `env` returns.

        Raises
        ------
        InputError
            If `env` starts outside the safe set.
        """
        self._shield.forget()
        observation, info = self.env.reset(seed=seed, options=options)
        self._shield.begin(self._read(self.env, observation))
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Filter, and then step `env`.

        Parameters
        ----------
        action
            In absolute units, of shape (m,).

        Returns
        -------
        tuple
            What `env` returns, with "safemesh" added to the info.

        Raises
        ------
        InputError
            If the new state is not finite. Nothing more is applied until a reset.
        """
        shape = self.env.action_space.shape or ()
        proposed = as_numbers(action, self._size, shape)
        verdict = self._shield.decide(proposed)
        applied = np.concatenate(list(verdict.inputs.values()))
        observation, reward, terminated, truncated, info = self.env.step(
            applied.reshape(shape).copy()
        )
        at_fault = self._shield.conclude(verdict, self._read(self.env, observation))
        own = {
            "proposed": proposed,
            "applied": applied,
            "reason": verdict.reason,
            "cost": float(len(at_fault)),
        }
        return observation, reward, terminated, truncated, {**info, "safemesh": own}


class ParallelSafetyWrapper(ClosesOnExit, BaseParallelWrapper):  # type: ignore[misc]  # PettingZoo ships no types
    """`SafetyWrapper` for a PettingZoo parallel environment, whose agents all end together.

    Parameters
    ----------
    env, certificate, filter, intervention
        As for `SafetyWrapper`, with a `Box` for each agent.
    agents
        What `env` calls the agents that have inputs, in the network's order. By default, the
        network's names.
    state
        ``state(env, observations)`` returns the flat state in absolute units. By default it is
        ``env.state()``.

    Raises
    ------
    InputError
        As for `SafetyWrapper`, or if the agents do not match.

    Examples
    --------
    >>> yours = safemesh.envs.ParallelNetworkEnv(network, spread=0.05)
    >>> env = safemesh.envs.ParallelSafetyWrapper(yours, certificate)
    >>> observations, infos = env.reset(seed=0)
    >>> env.step({"a": [0.1], "b": [0.1]})[4]["a"]["safemesh"]["reason"]
    'accepted'
    """

    def __init__(
        self,
        env: ParallelEnv,
        certificate: Certificate,
        *,
        agents: Sequence[str] | None = None,
        state: StateReader | None = None,
        filter: FilterKind | None = None,
        intervention: Intervention = "switch",
    ) -> None:
        super().__init__(env)
        require_certificate(certificate)
        self._network = network = certificate.network
        acting = [name for name, model in network.agents.items() if model.inputs]
        theirs = list(acting if agents is None else agents)
        if not len(acting) == len(theirs) == len(set(theirs)) or {*theirs} != {
            *env.possible_agents
        }:
            raise InputError(
                f"the environment's agents are {list(env.possible_agents)}, and the network's "
                f"agents with inputs are {acting}: pass agents=, the former in the latter's order"
            )
        self._ours = dict(zip(theirs, acting, strict=True))
        self._sizes = {
            agent: len(network.agents[name].inputs) for agent, name in self._ours.items()
        }
        boxes = {
            name: _flat_box(
                env.action_space(agent), self._sizes[agent], f"{agent!r}'s action space"
            )
            for agent, name in self._ours.items()
        }
        self._shield = Shield(certificate, boxes, filter, intervention)
        self._read = state or _global_state

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], Infos]:
        """Reset `env`, and the filter.

        Parameters
        ----------
        seed, options
            Passed on.

        Returns
        -------
        tuple
            What `env` returns.

        Raises
        ------
        InputError
            If `env` starts outside the safe set.
        """
        self._shield.forget()
        observations, infos = self.env.reset(seed=seed, options=options)
        self._shield.begin(self._read(self.env, observations))
        return observations, infos

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Filter, and then step `env`.

        Parameters
        ----------
        actions
            In absolute units, by agent.

        Returns
        -------
        tuple
            What `env` returns, with "safemesh" added to the info.

        Raises
        ------
        InputError
            If the new state is not finite. Nothing more is applied until a reset.
        """
        require_actions_by_name(actions, self._ours)
        if set(getattr(self.env, "agents", ())) != set(self._ours):
            raise SafemeshError("the filter needs every agent to act at each step: call reset")
        shapes = {agent: self.env.action_space(agent).shape for agent in self._ours}
        proposed = {
            agent: as_numbers(actions.get(agent), size, shapes[agent])
            for agent, size in self._sizes.items()
        }
        verdict = self._shield.decide(np.concatenate(list(proposed.values())))
        applied = {agent: verdict.inputs[name] for agent, name in self._ours.items()}
        observations, rewards, terminated, truncated, infos = self.env.step(
            {agent: u.reshape(shapes[agent]).copy() for agent, u in applied.items()}
        )
        at_fault = self._shield.conclude(verdict, self._read(self.env, observations))
        infos = dict(infos)
        for agent, name in self._ours.items():
            own = {
                "proposed": proposed[agent],
                "applied": applied[agent],
                "reason": verdict.reasons[name],
                "cost": float(name in at_fault),
                "network_cost": float(len(at_fault)),
            }
            infos[agent] = {**infos.get(agent, {}), "safemesh": own}
        return observations, rewards, terminated, truncated, infos


def _observed_state(_: object, observation: Any) -> Any:
    if isinstance(observation, Mapping) or real_array(observation) is None:
        raise InputError(
            f"the observation is a {type(observation).__name__}, not the flat state: pass state=, "
            "a function of (env, observation) that returns it"
        )
    return observation


def _global_state(env: ParallelEnv, _: object) -> Any:
    try:
        return env.state()
    except NotImplementedError:
        raise InputError(
            "the environment has no state(): pass state=, a function of (env, observations)"
        ) from None


def _flat_box(space: spaces.Space[Any], size: int, what: str) -> spaces.Box:
    if not (
        isinstance(space, spaces.Box) and space.low.dtype.kind == "f" and space.low.size == size
    ):
        raise InputError(
            f"{what} must be a Box of {size} float(s), one for each input, not {space}; "
            "put any wrapper that rescales or discretises actions outside this one"
        )
    return spaces.Box(space.low.ravel(), space.high.ravel(), dtype=space.low.dtype.type)
