"""How far a measured move is from those that the model allows."""

import numpy as np

from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.plant.enclosure import Enclosure
from safemesh.plant.explanation import Explainer
from safemesh.plant.stacks import DIVERGED, stack_agents
from safemesh.plant.timing import Timing, input_errors, noise_ends

_QUICK_UP_TO = 150  # states: beyond this, the agents' own small matrices are quicker
_ARITHMETIC_ROUNDING = 1e-9


class Moves:
    """Never raises a false alarm. With `is_quick` it is cheap, and may overlook more."""

    def __init__(self, network: Network, is_quick: bool = False) -> None:
        self._origin, self._operating_input = network.operating_state, network.operating_input
        self._is_quick = is_quick
        self._enclosure = None
        if network.discretization == "exact" or (is_quick and len(self._origin) <= _QUICK_UP_TO):
            self._enclosure = Enclosure(network)
            return
        noise = noise_ends(network)
        self._centre, self._ages = self._origin + noise.mean(axis=0), Timing(network).ages(0)[0]
        errors = np.ptp(noise, axis=0) / 2, input_errors(network)
        self._explainers = [
            (stack.own, Explainer(stack, self._origin, self._operating_input, *errors))
            for stack in stack_agents(network)
        ]

    def surely_fits(self, before: Array, history: Array, after: Array, precision: float) -> bool:
        """True if one move has no miss. False means that `misses` must tell."""
        enclosure = self._enclosure
        return enclosure is not None and enclosure.surely_holds(before, history, after, precision)

    @np.errstate(all="ignore")
    def misses(self, before: Array, histories: Array, after: Array, precision: float = 0) -> Array:
        """For each move and state, the size of the miss, or 0. NaN and runaways are skipped.

        Readings are (moves, n) and histories (moves, 1 + memory, m), in absolute units and with the
        relative error `precision`.
        """
        u, misses = histories - self._operating_input, np.zeros(after.shape)
        if not len(after):
            return misses
        if self._enclosure is not None:
            parts = before - self._origin, u.reshape(len(u), -1), np.ones((len(u), 1))
            z, x_next = np.concatenate(parts, axis=1), after - self._origin
            found = self._enclosure.misses(z, x_next, precision + _ARITHMETIC_ROUNDING)
            if (found > 0).any():
                is_tame = np.abs(z).max(axis=1, keepdims=True) < DIVERGED**0.5
                misses = np.where(is_tame & (found > 0), np.minimum(found, DIVERGED), 0)
            return misses
        x, x_next = (before - self._centre).T, (after - self._centre).T
        acting = u[:, self._ages, np.arange(u.shape[2])].T
        for own, explainer in self._explainers:
            misses.T[own] = explainer.misses(x, acting, x_next, precision, self._is_quick)
        return misses


def describe_miss(network: Network, misses: Array, agent: str) -> str:
    """One agent's part of a move's misses."""
    own = zip(network.agents[agent].states, misses[network.state_slices[agent]], strict=True)
    sizes = ", ".join(f"{state} is off by {size:.3g}" for state, size in own if size)
    return f"no parameter, disturbance or noise in the model explains the next state: {sizes}"
