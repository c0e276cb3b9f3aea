"""The plant as an enemy that looks ahead, to the limit that the backup's path comes nearest."""

from collections.abc import Mapping

import numpy as np

from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.plant.enclosure import Enclosure
from safemesh.plant.limits import LimitRows
from safemesh.plant.timing import Timing, noise_ends

_HORIZON = 40
_OTHERS = 1e-3  # the weight of all other limits, which guide whatever cannot move the first


class Aim:
    """Forecasts the closed loop on z = (state, history), in deviations.

    `backup` holds the gain, as `Geometry.backup` gives it. Without one, the input is held.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, network: Network, backup: Mapping[str, Mapping[str, Array]] | None, w_reach: Array
    ) -> None:
        timing = Timing(network)
        n, m = len(network.operating_state), len(network.operating_input)
        z = np.eye(n + (1 + timing.memory) * m)
        history = z[n:].reshape(1 + timing.memory, m, len(z))
        # On the state and the inputs before this step, which are rows 1 on of the history.
        self._gain = history[1].copy() if backup is None else np.zeros((m, len(z)))
        for agent, blocks in (backup or {}).items():
            for other, block in blocks.items():
                own, depth = network.input_slices[other], network.agents[other].memory
                extended = np.concatenate(
                    [z[network.state_slices[other]], *history[1:, own][:depth]]
                )
                self._gain[network.input_slices[agent]] += block @ extended
        self._decide = np.concatenate([z[:n], self._gain, z[n + m :]])
        centre = Enclosure(network).centre[:, :-1]
        self._shift = np.concatenate([centre, np.zeros((m, len(z))), z[n : len(z) - m]])
        self._loop = self._decide @ self._shift
        limits = LimitRows(network)
        acting = history[timing.ages(0)[1], np.arange(m)]
        self._rows = limits.on_states @ z[:n] + limits.on_inputs @ acting
        self._n, self._m = n, m
        # What disturbances and noise can add by each step, so that a far step gets its due.
        noise = np.concatenate([np.zeros((n, n)), self._gain[:, :n], np.zeros((len(z) - n - m, n))])
        pushes = np.hstack(
            [self._decide[:, :n] @ w_reach, noise * np.ptp(noise_ends(network), 0) / 2]
        )
        pushes, added = pushes[:, pushes.any(axis=0)], []
        for _ in range(_HORIZON):
            added.append(np.abs(self._rows @ pushes).sum(axis=1))
            pushes = self._loop @ pushes
        self._added = np.cumsum(added, axis=0)

    def direction(self, x: Array, history: Array) -> Array:
        """Where to push the next state."""
        z = self._loop @ np.concatenate([x, history.ravel()])
        return (self._costate(z) @ self._decide)[: self._n]

    def deception(self, x: Array, past: Array) -> Array:
        """Where to push the reading: so that the backup does harm, and the filter sees none."""
        costate = self._costate(self._decide @ np.concatenate([x, np.zeros(self._m), past.ravel()]))
        harm = costate[self._n : self._n + self._m] @ self._gain[:, : self._n]
        return np.where(harm == 0, -costate[: self._n], harm)

    def _costate(self, z: Array) -> Array:
        """The gradient in z of the highest load of any limit, at any step ahead."""
        path = [z]
        for _ in range(_HORIZON - 1):
            path.append(self._loop @ path[-1])
        loads = np.nan_to_num(np.array(path) @ self._rows.T + self._added, posinf=1e300)
        costate = np.zeros(len(z))
        if not loads.size:
            return costate
        weights = _OTHERS / _HORIZON * np.exp(10 * (loads - loads.max()).clip(-50))
        weights.flat[loads.argmax()] = 1
        for pull in (weights @ self._rows)[::-1]:
            costate = pull + costate @ self._loop
        return np.asarray(np.nan_to_num(costate))
