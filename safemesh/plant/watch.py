"""Follows one plant from reading to reading, and warns once when the guarantee stops applying."""

import sys
import warnings
from collections.abc import Callable

import numpy as np

from safemesh.errors import SafetyWarning
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.plant.moves import Moves, describe_miss
from safemesh.plant.timing import Timing

_SINGLE = 4 * float(np.finfo(np.float32).eps)
_SMALL_MISS = 0.25  # of the largest size that a state has had
_SMALL_MISSES = 3


class Watch:
    """Call `see` with each reading, and `commit` with the input that answers it.

    It calls `on_miss` after every move that the model does not allow.

    Attributes
    ----------
    previous
        The inputs that were committed, newest first.
    follows_a_plant
        Until the readings show that, a jump is taken for an unrelated state and gives no warning.
        They show it by one move that fits the model, or a few in a row that nearly do.
    precision
        The relative error of readings and inputs. Many plants keep theirs in float32.
    """

    def __init__(self, network: Network, on_miss: Callable[[], None] = lambda: None) -> None:
        self._on_miss = on_miss
        self.precision = _SINGLE
        self.has_warned = self.follows_a_plant = False
        self._origin, self._small_misses = network.operating_state, 0
        self._sizes = np.zeros(len(self._origin))
        self._network, self._timing = network, Timing(network)
        self._moves = Moves(network, is_quick=True)
        self.reset()

    def reset(self) -> None:
        """The plant starts anew."""
        self._history = self._timing.past(None)[[0] * (1 + self._timing.memory)]
        self._reading: Array | None = None

    @property
    def previous(self) -> Array:
        return self._history[:-1]

    def commit(self, reading: Array, applied: Array, is_outside: bool = False) -> None:
        self._reading, self._history = reading, np.concatenate([applied[None], self._history[:-1]])
        if is_outside:
            self.warn("the state is outside the safe set, and the backup is only a best effort")

    @np.errstate(all="ignore")
    def see(self, reading: Array, previous: Array | None = None) -> None:
        """Check the move since `commit`. `previous` says what was applied, if that differs."""
        if previous is not None:
            self._history = np.concatenate([previous, self._history[len(previous) :]])
            self._history = self._history[: 1 + self._timing.memory]
        before, self._reading = self._reading, None
        if before is None:
            return
        if self.follows_a_plant and self._moves.surely_fits(
            before, self._history, reading, self.precision
        ):
            return
        misses = self._moves.misses(
            before[None], self._history[None], reading[None], self.precision
        )
        if not self.follows_a_plant and (reading != before).any():
            self._sizes = np.maximum(self._sizes, np.abs(reading - self._origin))
            is_small = (misses <= _SMALL_MISS * self._sizes).all()
            self._small_misses = self._small_misses + 1 if is_small else 0
            self.follows_a_plant = not misses.any() or self._small_misses >= _SMALL_MISSES
        if not misses.any():
            return
        self._on_miss()
        if self.follows_a_plant and not self.has_warned:
            agent = self._network.state_names[misses.argmax()][0]
            self.warn(
                f"the plant did not move as its model allows. For {agent}, "
                f"{describe_miss(self._network, misses[0], agent)}. Widen the model, and see that "
                "nothing changes an input after the filter. If the plant started anew, call reset"
            )

    def warn(self, what: str) -> None:
        if self.has_warned:
            return
        self.has_warned = True
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(
            ("safemesh.", "contextlib", "numpy.")
        ):
            frame, level = frame.f_back, level + 1
        warnings.warn(f"safety is not guaranteed: {what}", SafetyWarning, stacklevel=level)
