"""One agent's actuator, without I/O or a clock: what it commits to, and when that acts.

A step goes `sample`, then `commit` once, and `switch` at `switch_share` of the period. Inputs are
in absolute units, and times in steps.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from safemesh.filters.choice import Choice, Flags
from safemesh.filters.inputs import project_input, within_input_limits
from safemesh.interfaces import Fallback
from safemesh.model import AgentModel, Array

_ROUNDING = 8 * np.finfo(float).eps
_SAME_INSTANT = 1e-9


class Switch(NamedTuple):
    """The input of `step` began to act, `delay` steps after that step's tick."""

    step: int
    applied: Array
    delay: float


def aimed_delay(model: AgentModel) -> float:
    """When to switch, or 0 for as soon as the command comes.

    A timer is late and never early, so this is the start of the range. A range from 0 would leave
    no time to decide, and is switched in its middle.
    """
    lo, hi = model.delay or (0.0, 0.0)
    return lo or hi / 2


def decision_window(models: Iterable[AgentModel]) -> float:
    """The share of a period within which a fleet must decide: its shortest delay, or all of it."""
    return min([1.0, *filter(None, map(aimed_delay, models))])


def memory_of(models: Iterable[AgentModel]) -> int:
    """How many past inputs a whole network keeps: at least one, for the trace and the learners."""
    return max([1, *(model.memory for model in models)])


def rate_excess(model: AgentModel, u: Array, before: Array) -> Flags:
    """Which rate limits each input along the last axis breaks, by more than rounding."""
    limits = model.rate_limits
    assert limits is not None
    rounding = _ROUNDING * ((np.abs(u) + np.abs(before)) @ np.abs(limits.H).T + limits.h)
    return np.asarray((u - before) @ limits.H.T > limits.h + rounding)


class Actuator:
    """Commits to one input in each step, the command or else the backup, and queues it.

    Parameters
    ----------
    fallback
        None in a run with no filter, where any command of the right shape goes through.
    previous
        What it committed to before, newest first. The operating input fills up the rest.
    delay
        The steps after which to switch, in place of `aimed_delay`.

    Attributes
    ----------
    previous
        The last inputs that it committed to, newest first: `model.memory` of them, or one. It is
        the same all through a step.
    committed
        This step's input, or None while a command may still come.
    """

    def __init__(
        self,
        model: AgentModel,
        fallback: Fallback | None,
        previous: Array | None = None,
        delay: float | None = None,
    ) -> None:
        self.model = model
        self.delay = aimed_delay(model) if delay is None else delay
        self.committed: Array | None = None
        self.previous = np.tile(model.operating_input, (memory_of([model]), 1))
        if previous is not None:
            self.previous = np.concatenate([previous, self.previous])[: len(self.previous)]
        self._fallback = fallback
        self._reading: Array | None = None
        self._step = 0

    @property
    def switch_share(self) -> float:
        """Where in each period the switch lies. Under a step's delay, commit before that."""
        return self.delay % 1

    @property
    def acting(self) -> Array:
        """What must act from this step's tick until its switch."""
        return np.asarray(self.previous[min(int(self.delay), len(self.previous) - 1)])

    def sample(self, step: int, reading: Array | None) -> None:
        """Open a step, with the reading that the agent gets too. None is a failed sensor."""
        if self.committed is not None:
            self.previous = np.concatenate([self.committed[None], self.previous[:-1]])
        self._step, self._reading, self.committed = step, reading, None

    def accepts(self, command: Array) -> bool:
        """Whether a command is in time, and within the input limits."""
        return (
            self.committed is None
            and command.shape == self.model.operating_input.shape
            and (self._fallback is None or within_input_limits(self.model, command))
        )

    def keeps_rate(self, command: Array) -> bool:
        """Whether a command may follow the last input."""
        if self._fallback is None or self.model.rate_limits is None:
            return True
        return not rate_excess(self.model, command, self.previous[0]).any()

    def backup(self) -> Choice:
        """What to commit to without a command. With no reading it heads for the operating input."""
        wanted = self.model.operating_input
        if self._reading is None:
            return Choice(self._slowed(wanted), "outside", None)
        if self._fallback is not None:
            wanted = self._fallback(self._reading, self.previous)
        return Choice(self._slowed(wanted), "watchdog", None)

    def commit(self, applied: Array) -> None:
        """Settle this step's input. Every later command is refused."""
        assert self.committed is None
        self.committed = applied

    def switch(self, share: float) -> Switch:
        """The input that takes over in this step, if that happens at `share` of the period."""
        age = int(self.delay)
        applied = self.previous[age - 1] if age else self.committed
        assert applied is not None
        return Switch(self._step - age, applied, age + share)

    def is_on_time(self, switch: Switch) -> bool:
        """Whether the proof covers a switch."""
        lo, hi = self.model.delay or (0.0, math.inf)
        return lo - _SAME_INSTANT <= switch.delay <= hi + _SAME_INSTANT

    def _slowed(self, wanted: Array) -> Array:
        """As far along the line from the last input as the rate limits allow."""
        limits, last = self.model.rate_limits, self.previous[0]
        if limits is None or self.keeps_rate(wanted):
            return wanted
        load = (limits.H @ (wanted - last) / limits.h).max()
        return project_input(self.model, last + (wanted - last) / load)
