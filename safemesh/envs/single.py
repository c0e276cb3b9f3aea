"""The whole network as one Gymnasium environment, for one learner."""

from typing import Any

import gymnasium

from safemesh.certificate.certificate import Certificate
from safemesh.envs.actions import ActionKind, Actions
from safemesh.envs.core import Core, Observed, Reward, observation_space
from safemesh.envs.rendering import METADATA, draw, require_render_mode
from safemesh.network.network import Network
from safemesh.options import FilterKind, Intervention


class NetworkEnv(gymnasium.Env[Observed, Any]):
    """A simulated network whose every input passes the safety filter.

    The observation is the flat state, as measured, of shape (n,). The action is the flat input, of
    shape (m,). Both are float32, in the agents' order and absolute units.

    Parameters
    ----------
    network
        The plant to simulate.
    certificate
        With none, there is no filter.
    filter
        By default the one that the certificate implies. "none" keeps the certificate's starting
        states, for a fair comparison.
    intervention
        "switch" or "blend", as for `SafetyFilter`.
    plant
        "random", "nominal", "worst" or "exact", as for `safemesh run`.
    reward
        A function of a `Step` that returns one number, or one for each agent, which are averaged.
        By default an agent gets -1 if it broke a limit, and otherwise exp(-‖z‖). Here z is its new
        state's deviation, each entry over its distance to the further of its limits.
    actions, levels
        "continuous"; "multidiscrete", which picks one of `levels` values for each input; or
        "discrete", which numbers every combination, the last input counting fastest. An odd count
        has the operating input in the middle.
    normalize
        Observe z, or the plain deviation of a state with no limit. Actions -1, 0 and 1 are then the
        lowest, the operating and the highest input. Neural networks learn better this way.
    max_steps
        The length of an episode. A broken limit does not end it; an unfiltered state of 1e30 does.
    spread
        Episodes start in the safe set, shrunk by this factor; with no certificate, in the limits.
    render_mode
        With "rgb_array", `render` draws each state between its limits.

    Raises
    ------
    InputError
        If an option is wrong, or the certificate is for another network.

    Notes
    -----
    The action space is the box around the input limits. A side with no limit ends one unit from the
    operating input, or as far as the other side if that is further. With no filter nothing is
    clipped, so an action outside the input limits counts as a broken limit.

    Examples
    --------
    >>> env = safemesh.envs.NetworkEnv(network, certificate)
    >>> observation, info = env.reset(seed=0)
    >>> sum(env.step([1, 1])[4]["cost"] for _ in range(10))
    0.0
    """

    metadata = METADATA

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
        self.render_mode = require_render_mode(render_mode)
        self._core = Core(
            network, certificate, filter, intervention, plant, reward, normalize, max_steps, spread
        )
        self._actions = Actions(list(network.agents.values()), actions, levels, normalize)
        self.observation_space = observation_space(len(network.operating_state))
        self.action_space = self._actions.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observed, dict[str, Any]]:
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
            The observation, and an info with the true ``state``, in float64.

        Raises
        ------
        InputError
            If there is a filter, and the first state is outside the safe set.
        """
        super().reset(seed=seed)
        self._core.reset(self.np_random, options)
        return self._core.observe(), {"state": self._core.state.copy()}

    def render(self) -> Any:
        """With ``render_mode="rgb_array"``, a picture of shape (480, 640, 3)."""
        return draw(self._core.network, self._core.state) if self.render_mode else None

    def step(self, action: Any) -> tuple[Observed, float, bool, bool, dict[str, Any]]:
        """Filter an action, and move by one `dt`.

        Parameters
        ----------
        action
            One that is NaN, of the wrong size or no valid level is "invalid": the plant gets the
            backup, or with no filter the operating input.

        Returns
        -------
        tuple
            Gymnasium's five. The info has the true ``state``, ``proposed`` and ``applied``, in
            absolute units; ``reason``; and ``cost``, the number of agents that broke a limit.
        """
        core = self._core
        step, rewards = core.step(self._actions.to_input(action))
        info = {
            "state": step.next_state,
            "proposed": step.proposed,
            "applied": step.applied,
            "reason": step.reason,
            "cost": float(step.costs.sum()),
        }
        reward = float(rewards.sum()) / len(rewards)
        return core.observe(), reward, core.has_diverged, core.is_out_of_time, info
