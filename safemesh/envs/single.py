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

    The observation is the flat state, as measured, and the action is the flat input, in the agents'
    order. `info` holds the true ``state`` (in float64), and after a step ``proposed``, ``applied``,
    ``reason`` and ``cost``, the number of agents that broke a limit. All are in absolute units.
    ``reset(options={"state": x})`` starts from a given state.

    Parameters
    ----------
    certificate
        With none, there is no filter.
    filter
        By default the one that the certificate implies. "none" keeps the certificate's starting
        states, for a fair comparison.
    intervention
        "switch" or "blend", as for `SafetyFilter`.
    plant
        "random", "nominal", "worst" or "exact".
    reward
        A function of a `Step` that returns one number, or one for each agent, which are averaged.
        By default an agent gets -1 if it broke a limit, and otherwise ::

            exp(-‖z‖),    z = (next state - operating state) / distance to the limit

    actions, levels
        "continuous"; "multidiscrete", which picks one of `levels` values for each input; or
        "discrete", which numbers every combination of those.
    normalize
        Observe z, and act in [-1, 1] with 0 at the operating input, not in absolute units.
    max_steps
        The length of an episode. A broken limit does not end it.
    spread
        Episodes start in the safe set, shrunk by this factor; with no certificate, in the limits.
    render_mode
        With "rgb_array", `render` draws each state between its limits.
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
        super().reset(seed=seed)
        self._core.reset(self.np_random, options)
        return self._core.observe(), {"state": self._core.state.copy()}

    def render(self) -> Any:
        """With ``render_mode="rgb_array"``, a picture of shape (480, 640, 3)."""
        return draw(self._core.network, self._core.state) if self.render_mode else None

    def step(self, action: Any) -> tuple[Observed, float, bool, bool, dict[str, Any]]:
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
