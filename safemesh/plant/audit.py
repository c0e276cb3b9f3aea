"""Checks a run against its limits and its assumptions. It shares no test with the filters."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.filters.inputs import input_set
from safemesh.model import AgentModel, Array
from safemesh.network.network import Network
from safemesh.plant.explanation import Explainer
from safemesh.plant.stacks import stack_agents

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

    A state that is NaN was not measured, and the checks that need it are skipped.
    """

    def __init__(self, network: Network, certificate: Certificate | None) -> None:
        self._network = network
        self._certificate = certificate
        self.forget()
        self._stacks = stack_agents(network)
        self._explainers = [
            Explainer(stack, network.operating_state, network.operating_input)
            for stack in self._stacks
        ]
        limits = {name: input_set(model) for name, model in network.agents.items()}
        self._lower = np.concatenate([one.lower for one in limits.values()])
        self._upper = np.concatenate([one.upper for one in limits.values()])
        self._polytopes = {name: one for name, one in limits.items() if not one.is_box}
        self._owners = [name for name, model in network.agents.items() for _ in model.inputs]

    def forget(self) -> None:
        """Let `outside` trust nothing that it has seen, as after a failed assumption."""
        self._monitor = None if self._certificate is None else self._certificate.geometry.monitor()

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
    def violations(self, states: Array, applied: Array | None, first_step: int) -> list[Event]:
        """One event for each state limit that is broken, and each agent's input beyond its own."""
        x = self._deviations(states)
        unknown = np.isnan(x)
        x[unknown] = 0
        x = x.clip(-1e200, 1e200)
        events = []
        for stack in self._stacks:
            broken = stack.H @ x[stack.neighbourhood] > _FULL_LOAD
            if not broken.any():
                continue
            broken &= ~((stack.H != 0) @ unknown[stack.neighbourhood])
            for agent, row, step in np.argwhere(broken).tolist():
                model = stack.models[agent]
                text = f"the state breaks the limit {model.state_limits.labels[row]}"
                events.append(Event(first_step + step, model.name, "violation", text))
        if applied is not None:
            events += self._input_violations(applied, first_step)
        return _by_step(events)

    @np.errstate(all="ignore")
    def outside(self, states: Array, first_step: int, applied: Array | None = None) -> list[Event]:
        """One event for each state that has no guarantee. Give it every step, in order."""
        if self._monitor is None or not len(states):
            return []
        u = None if applied is None else applied - self._network.operating_input
        found = self._monitor(self._deviations(states).T.clip(-1e100, 1e100), u)
        return [Event(first_step + row, agent, "outside", text) for row, agent, text in found]

    @np.errstate(all="ignore")
    def unexplained(self, states: Array, applied: Array, first_step: int) -> list[Event]:
        """One event for each move that the model does not allow, at the step where it began."""
        x = self._deviations(states)
        u = (applied - self._network.operating_input).T
        text = "no parameter or disturbance in the model explains the move to the next state"
        return _by_step(
            [
                Event(first_step + step, stack.models[agent].name, "unexplained", text)
                for stack, explainer in zip(self._stacks, self._explainers, strict=True)
                for agent, step in np.argwhere(
                    explainer.unexplained(x[:, :-1], u, x[:, 1:])
                ).tolist()
            ]
        )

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
