"""The filter in front of a plant that somebody else simulates, in that plant's number types."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from safemesh.certificate.certificate import Certificate
from safemesh.envs.core import checked_state
from safemesh.envs.ranges import input_bounds
from safemesh.envs.rounding import InputCast, precision
from safemesh.errors import InputError, SafemeshError
from safemesh.kinds import filter_named
from safemesh.model import Array
from safemesh.options import FilterKind, Intervention, Reason
from safemesh.plant.audit import Audit
from safemesh.safety_filter import SafetyFilter


@dataclass(frozen=True, eq=False)
class Cleared:
    """Each agent's input, ready for the environment, and why.

    `committed` is the flat input before its cast, for the reading `state` and after `previous`.
    """

    inputs: dict[str, NDArray[Any]]
    reason: Reason
    reasons: dict[str, Reason]
    state: Array
    committed: Array
    previous: Array


class Shield:
    """`boxes` holds the action space of each agent that has inputs, as a flat Box."""

    def __init__(
        self,
        certificate: Certificate,
        boxes: Mapping[str, spaces.Box],
        kind: FilterKind | None,
        intervention: Intervention,
    ) -> None:
        self._certificate, self._kind, self._intervention = certificate, kind, intervention
        self._network = certificate.network
        self._boxes = boxes
        self._casts = {name: InputCast(certificate, name, box) for name, box in boxes.items()}
        for name in boxes:
            self._require_room(name)
        self._audit = Audit(self._network, None)
        self._state: Array | None = None
        self._state_precision = 0.0
        self._filter = self._make_filter(0.0)

    def forget(self) -> None:
        """Call this before the plant is reset, so that a reset that fails leaves no stale state."""
        self._state = None
        self._filter.reset()

    def begin(self, value: Any) -> None:
        """Take the first state of an episode."""
        state = self._measure(value)
        if not self._filter.contains(state):
            raise InputError(
                "the environment starts outside the safe set, where nothing is proven "
                f"(level {self._filter.level(state):.3g}, above 1): reset it nearer to the "
                "operating point"
            )
        self._state = state

    def decide(self, proposed: Array) -> Cleared:
        # Until the next state is read, no other input may be judged on this one.
        state, self._state = self._state, None
        if state is None:
            raise SafemeshError("the filter has no state to check against: call reset first")
        watch = self._filter._watch
        previous = watch.previous
        for attempt in (proposed, np.full_like(proposed, np.nan)):
            decision = self._filter.filter(state, attempt, previous)
            places = self._network.input_slices
            cast = {
                name: cast(decision.applied[places[name]]) for name, cast in self._casts.items()
            }
            inputs = {name: u for name, u in cast.items() if u is not None}
            if len(inputs) == len(cast):
                reasons = dict(zip(self._network.agents, decision.reasons, strict=True))
                return Cleared(inputs, decision.reason, reasons, state, decision.applied, previous)
            watch.reset()  # the plant has not moved
        raise SafemeshError("the backup does not fit the dtype of the environment's actions")

    def conclude(self, cleared: Cleared, value: Any) -> set[str | None]:
        """Take the state that followed. Returns the agents that broke a limit."""
        self._state = self._measure(value)
        committed, watch = cleared.committed[None], self._filter._watch
        # Now, since the episode may end here.
        watch.see(self._state, np.concatenate([committed, cleared.previous]))
        events = self._audit.violations_after(
            cleared.state, committed[0], cleared.previous, self._state, are_readings=True
        )
        for event in events[:1]:
            watch.warn(f"for {event.agent}, {event.text}")
        return {event.agent for event in events}

    def _measure(self, value: Any) -> Array:
        state = checked_state(value, self._network, "the environment's state")
        state_precision = precision(np.asarray(value).dtype)
        if state_precision > self._state_precision:
            self._filter = self._make_filter(state_precision)
            self._state_precision = state_precision
        return state

    def _make_filter(self, state_precision: float) -> SafetyFilter:
        errors = {name: np.zeros(0) for name in self._network.agents}
        errors |= {name: cast.error for name, cast in self._casts.items()}
        margin = self._certificate.geometry.rounding_margin(state_precision, errors)
        if margin and self._kind and filter_named(self._kind).finds_sets:
            raise InputError(
                f"the {self._kind} filter leaves no room for rounding: use float64 for the state "
                "and the action space, or use the explicit filter"
            )
        made = SafetyFilter(self._certificate, self._kind, self._intervention, margin=margin)
        coarsest = max([state_precision, *(precision(b.low.dtype) for b in self._boxes.values())])
        made._watch.precision = max(made._watch.precision, 8 * coarsest)
        made._watch.follows_a_plant = True
        return made

    def _require_room(self, agent: str) -> None:
        """An environment that cut an input short would apply one that nobody checked."""
        model, box = self._network.agents[agent], self._boxes[agent]
        low, high = input_bounds(model)
        error = self._casts[agent].error
        for index in np.flatnonzero((box.low > low + error) | (box.high < high - error)):
            raise InputError(
                f"the action space lets {model.inputs[index]!r} of {agent!r} go from "
                f"{box.low[index]:g} to {box.high[index]:g}, but the filter may apply any value "
                f"from {low[index]:g} to {high[index]:g}: actions must be inputs in the network's "
                "units, with its limits"
            )
