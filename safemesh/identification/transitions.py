"""A log as one regression for each agent."""

import numpy as np
from numpy.typing import NDArray

from safemesh.errors import InputError
from safemesh.identification.log import Log, column_names
from safemesh.identification.template import bounds_of
from safemesh.model import AgentModel, Array
from safemesh.network.network import Network
from safemesh.reading.wording import doubt, listed


class Transitions:
    """The steps of a log that have an outcome, and the inputs that acted in them."""

    def __init__(self, log: Log, network: Network) -> None:
        self._network, self._names = network, np.array(column_names(network))
        point = np.concatenate([network.operating_state, network.operating_input])
        self._table = np.asfortranarray(np.hstack([log.states, log.inputs]) - point)  # by columns
        self._bounds = (
            np.vstack([bounds_of(network, "state"), bounds_of(network, "input")]) - point[:, None]
        )
        usable = log.continues.copy()
        for lag in range(1, 1 + max(map(_lag, network.agents.values()))):
            usable &= np.roll(log.continues, lag)  # the input that acts now is in this episode
        self.steps = np.flatnonzero(usable)
        if not len(self.steps):
            raise InputError("the log has no transition: no row follows another in its episode")
        self._seen = np.stack([np.nanmin(self._table, axis=0), np.nanmax(self._table, axis=0)], 1)
        if not np.abs(self._seen).max() < 1e100:
            raise InputError("the log holds numbers above 1e100; did the plant run away?")
        self._reach = np.abs(np.where(np.isfinite(self._bounds), self._bounds, self._seen)).max(
            axis=1
        )

    def regression(self, model: AgentModel) -> tuple[Array, Array, Array, list[str]]:
        """(x_N, u) and the next x at each step; then the reach and the name of each of (x_N, u)."""
        network, columns = self._network, np.arange(len(self._names))
        states = np.concatenate([columns[network.state_slices[name]] for name in model.blocks])
        inputs = columns[len(network.state_names) :][network.input_slices[model.name]]
        Z = np.hstack([self._at(0, states), self._at(-_lag(model), inputs)])
        both = np.concatenate([states, inputs])
        return (
            Z,
            self._at(1, states[: len(model.states)]),
            self._reach[both],
            self._names[both].tolist(),
        )

    def _at(self, shift: int, columns: NDArray[np.int64]) -> Array:
        return self._table.T[columns].take(self.steps + shift, axis=1).T

    def doubt_the_unexplored(self) -> None:
        shy = (np.isfinite(self._bounds) & (self._seen / self._bounds < 0.5)).any(axis=1)
        if names := self._names[shy].tolist():
            doubt(
                f"the log goes less than halfway to a limit of {listed(names)}; "
                "beyond it, the bounds assume that the plant stays linear"
            )


def _lag(model: AgentModel) -> int:
    return int(model.delay[0]) if model.delay else 0
