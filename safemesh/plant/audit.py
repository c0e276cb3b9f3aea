"""Checks a run against its limits and its assumptions.

It shares code with the filters: the set's levels, and the input limits. So it is no independent
check of those. The fault campaign is, as it uses neither.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.filters.inputs import input_set
from safemesh.model import AgentModel, Array
from safemesh.network.network import Network
from safemesh.plant.actuator import rate_excess
from safemesh.plant.limits import LimitRows
from safemesh.plant.moves import Moves, describe_miss
from safemesh.plant.stacks import stack_agents
from safemesh.plant.timing import Timing, noise_ends

_FULL_LOAD = 1 + 8 * np.finfo(float).eps
"""A state exactly on a limit can round to this share of it."""


@dataclass(frozen=True)
class Event:
    """Something that should not have happened. `agent` is None if it concerns the whole fleet."""

    step: int
    agent: str | None
    kind: Literal["violation", "outside", "unexplained"]
    text: str


class Audit:
    """Each check takes one row a step, flat and in absolute units, from `first_step` on.

    A state that is NaN was not measured, and the checks that need it are skipped. `applied` holds
    the committed inputs, and `previous` those before the first row, newest first.
    """

    def __init__(self, network: Network, certificate: Certificate | None) -> None:
        self._network = network
        self._certificate = certificate
        self.forget()
        self._stacks = stack_agents(network)
        # Now, and not in the middle of a timed step. A check of limits alone has no use for it.
        self._moves = None if certificate is None else Moves(network)
        self._timing, noise = Timing(network), noise_ends(network)
        self._bias, self._doubt = noise.mean(axis=0)[:, None], np.ptp(noise, axis=0) / 2
        self._has_mixed_limits = "mixed constraints" in network.features
        self._rated = [model for model in network.agents.values() if model.rate_limits]
        limits = {name: input_set(model) for name, model in network.agents.items()}
        self._lower = np.concatenate([one.lower for one in limits.values()])
        self._upper = np.concatenate([one.upper for one in limits.values()])
        self._polytopes = {name: one for name, one in limits.items() if not one.is_box}
        self._owners = [name for name, model in network.agents.items() for _ in model.inputs]

    def forget(self, previous: Array | None = None) -> None:
        """Let `outside` trust nothing that it has seen, as after a failed assumption."""
        past = None if previous is None else previous - self._network.operating_input
        geometry = None if self._certificate is None else self._certificate.geometry
        self._monitor = None if geometry is None else geometry.monitor(past)

    def take_over(self) -> None:
        """Let `outside` go on from a step that another audit found guaranteed."""
        self.forget()
        self.outside(self._network.operating_state[None], 0)  # which is in every set

    @np.errstate(all="ignore")
    def nearness(self, states: Array) -> tuple[Array, Array]:
        """The share of the way to each agent's nearest state limit, and that limit's index.

        Both are (steps, agents). The share is -inf where no limit of the agent was measured.
        """
        x = self._deviations(states).clip(-1e200, 1e200)
        order = {name: index for index, name in enumerate(self._network.agents)}
        shares = np.full((len(states), len(order)), -np.inf)
        limits = np.zeros(shares.shape, dtype=int)
        for stack in (stack for stack in self._stacks if stack.H.size):
            x_N, agents = x[stack.neighbourhood], [order[model.name] for model in stack.models]
            loads = np.where((stack.H != 0) @ np.isnan(x_N), -np.inf, stack.H @ np.nan_to_num(x_N))
            shares[:, agents], limits[:, agents] = loads.max(axis=1).T, loads.argmax(axis=1).T
        return shares, limits

    @np.errstate(all="ignore")
    def violations(
        self,
        states: Array,
        applied: Array | None,
        first_step: int,
        previous: Array | None = None,
        are_readings: bool = False,
    ) -> list[Event]:
        """One event for each limit that is broken at a tick, and each agent's input beyond its own.

        If the states `are_readings`, a limit counts as broken only if no noise explains it.
        """
        x, doubt = self._doubted(states, are_readings)
        events = []
        if applied is not None and self._has_mixed_limits:
            events += self._mixed_violations(x, doubt, applied, previous, first_step)
        unknown = np.isnan(x)
        x[unknown] = 0
        x = x.clip(-1e200, 1e200)
        for stack in self._stacks:
            loads = stack.H @ x[stack.neighbourhood]
            if not (loads > _FULL_LOAD).any():
                continue
            broken = loads - np.abs(stack.H) @ doubt[stack.neighbourhood, None] > _FULL_LOAD
            broken &= ~((stack.H != 0) @ unknown[stack.neighbourhood])
            for agent, row, step in np.argwhere(broken).tolist():
                model = stack.models[agent]
                text = f"the state breaks the limit {model.state_limits.labels[row]}"
                events.append(Event(first_step + step, model.name, "violation", text))
        if applied is not None:
            events += self._input_violations(applied, first_step)
            events += self._rate_violations(applied, previous, first_step) if self._rated else []
        return _by_step(events)

    def violations_after(
        self,
        state: Array,
        applied: Array,
        previous: Array,
        after: Array,
        are_readings: bool = False,
    ) -> list[Event]:
        """What an environment's step is charged with: its input, and the state `after` it."""
        if not self._has_mixed_limits:
            return self.violations(after[None], applied[None], 0, previous, are_readings)
        doubted, u = self._doubted(state[None], are_readings), applied[None]
        events = self._mixed_violations(*doubted, u, previous, 0) + self._input_violations(u, 0)
        events += self._rate_violations(u, previous, 0)
        return events + self.violations(after[None], None, 0, None, are_readings)

    @np.errstate(all="ignore")
    def violations_between(self, path: Array, acting: Array, step: int) -> list[Event]:
        """One event for each limit that a step breaks only after its tick, which is row 0."""
        if len(path) < 2:
            return []
        rows, network = self._rows, self._network
        loads = (path - network.operating_state) @ rows.on_states.T
        broken = loads + (acting - network.operating_input) @ rows.on_inputs.T > _FULL_LOAD
        is_new = ~broken[0] & ~broken[-1]  # the rest are reported at a tick
        is_new |= rows.is_mixed  # where the input that acts may be another
        return [
            Event(step, agent, "violation", f"between ticks, the plant breaks the limit {label}")
            for agent, label in (rows.names[k] for k in np.flatnonzero(broken.any(axis=0) & is_new))
        ]

    @np.errstate(all="ignore")
    def outside(self, states: Array, first_step: int, applied: Array | None = None) -> list[Event]:
        """One event for each state that has no guarantee. Give it every step, in order."""
        if self._monitor is None or not len(states):
            return []
        u = None if applied is None else applied - self._network.operating_input
        found = self._monitor(self._deviations(states).T.clip(-1e100, 1e100), u)
        return [Event(first_step + row, agent, "outside", text) for row, agent, text in found]

    def unexplained(
        self, states: Array, applied: Array, first_step: int, previous: Array | None = None
    ) -> list[Event]:
        """One event for each move that the model does not allow, at the step where it began."""
        return self.events_of(self.misses(states, applied, previous), first_step)

    def misses(self, states: Array, applied: Array, previous: Array | None = None) -> Array:
        """For each move and each state, how far the next reading is from one that is allowed."""
        self._moves = self._moves or Moves(self._network)
        return self._moves.misses(
            states[:-1], self._timing.histories(applied, previous), states[1:]
        )

    def events_of(self, misses: Array, first_step: int) -> list[Event]:
        network = self._network
        return [
            Event(
                first_step + row, agent, "unexplained", describe_miss(network, misses[row], agent)
            )
            for row in np.flatnonzero(misses.any(axis=1)).tolist()
            for agent, own in network.state_slices.items()
            if misses[row, own].any()
        ]

    @cached_property
    def _rows(self) -> LimitRows:
        return LimitRows(self._network)

    def _doubted(self, states: Array, are_readings: bool) -> tuple[Array, Array]:
        """The middle of where the true deviations lie, in columns, and how far they may be off."""
        x = self._deviations(states)
        return (x - self._bias, self._doubt) if are_readings else (x, 0 * self._doubt)

    def _mixed_violations(
        self, x: Array, doubt: Array, applied: Array, previous: Array | None, first_step: int
    ) -> list[Event]:
        """Where either of two inputs may act at the tick, the kinder one counts."""
        rows, mixed = self._rows, np.flatnonzero(self._rows.is_mixed)
        on_states, on_inputs = rows.on_states[mixed], rows.on_inputs[mixed]
        histories = self._timing.histories(applied, previous) - self._network.operating_input
        new, old = histories[:, self._timing.ages(0), np.arange(applied.shape[1])].swapaxes(0, 1)
        loads = np.nan_to_num(x.T) @ on_states.T - np.abs(on_states) @ doubt
        loads += ((new + old) @ on_inputs.T - np.abs(new - old) @ np.abs(on_inputs).T) / 2
        broken = (loads > _FULL_LOAD) & ~(np.isnan(x.T) @ (on_states != 0).T)
        return [
            Event(first_step + step, agent, "violation", f"the plant breaks the limit {label}")
            for step, row in np.argwhere(broken).tolist()
            for agent, label in [rows.names[mixed[row]]]
        ]

    def _rate_violations(self, applied: Array, previous: Array | None, first: int) -> list[Event]:
        histories, events = self._timing.histories(applied, previous), []
        for model in self._rated:
            assert model.rate_limits is not None
            own = histories[:, :, self._network.input_slices[model.name]]
            for step, row in np.argwhere(rate_excess(model, own[:, 0], own[:, 1])).tolist():
                text = f"the input breaks the limit {model.rate_limits.labels[row]}"
                events.append(Event(first + step, model.name, "violation", text))
        return events

    def _deviations(self, states: Array) -> Array:
        return (states - self._network.operating_state).T

    def _input_violations(self, applied: Array, first_step: int) -> list[Event]:
        within = np.isfinite(applied) & (self._lower <= applied) & (applied <= self._upper)
        for name, limits in self._polytopes.items():
            own = self._network.input_slices[name]
            within[:, own] = limits.contains(applied[:, own])[:, None]
        broken = dict.fromkeys((step, self._owners[k]) for step, k in np.argwhere(~within).tolist())
        return [
            Event(
                first_step + step,
                name,
                "violation",
                _input_text(
                    self._network.agents[name], applied[step, self._network.input_slices[name]]
                ),
            )
            for step, name in broken
        ]


def _input_text(model: AgentModel, u: Array) -> str:
    if not np.isfinite(u).all():
        return "the input is not finite"
    limits = model.input_limits
    row = (limits.H @ (u - model.operating_input) / limits.h).argmax()
    return f"the input breaks the limit {limits.labels[row]}"


def _by_step(events: list[Event]) -> list[Event]:
    return sorted(events, key=lambda event: event.step)
