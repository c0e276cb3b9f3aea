"""Checks a run against its limits and its assumptions. It shares no test with the filters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from safemesh.filters.inputs import input_set
from safemesh.model import AgentModel, Array
from safemesh.plant.explanation import Explainer
from safemesh.plant.stacks import INSIDE_LEVEL, agent_levels, stack_agents

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.network.network import Network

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
        self._shape = None if certificate is None else certificate.shape
        self._stacks = stack_agents(network, certificate)
        self._names = [model.name for stack in self._stacks for model in stack.models]
        self._explainers = [
            Explainer(stack, network.operating_state, network.operating_input)
            for stack in self._stacks
        ]
        limits = {name: input_set(model) for name, model in network.agents.items()}
        self._lower = np.concatenate([one.lower for one in limits.values()])
        self._upper = np.concatenate([one.upper for one in limits.values()])
        self._polytopes = {name: one for name, one in limits.items() if not one.is_box}
        self._owners = [name for name, model in network.agents.items() for _ in model.inputs]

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
    def outside(self, states: Array, first_step: int) -> list[Event]:
        """One event for each state in no set; in a product, for each agent outside its own."""
        if self._shape is None or not len(states):
            return []
        levels = agent_levels(self._stacks, self._deviations(states).clip(-1e100, 1e100))
        names: list[str | None]
        if self._shape == "product":
            levels, names, where = levels[:, 0], [*self._names], "the agent's set"
        else:
            levels, names, where = levels.sum(axis=0).min(axis=0)[None], [None], "every set"
        return [
            Event(
                first_step + step,
                names[row],
                "outside",
                f"the state is outside {where}, at level {levels[row, step]:.6g}",
            )
            for step, row in np.argwhere(levels.T > INSIDE_LEVEL).tolist()
        ]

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
