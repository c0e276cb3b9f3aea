"""Audits steps and packs them into batches, whether one plant or many sites made them.

A batch is plain data. It has one entry for each step from `first_step` on, in `states`, `applied`,
`proposed`, `reasons`, `sets`, `causes`, `ms`, `messages` and `times`. `states` are the true ones
where those are known, and `applied` the committed inputs. Beside those:

=====================  ============================================================================
events, event_counts   what the audit found in these steps: the first of each kind, and how many
pending                what it has found already in the next step, which a later batch repeats
void                   the steps that the guarantee did not cover
nearness               for each agent, its nearest state limit `now` and at its `peak`
measured               for each step, the reading, if it is noisy and the true state is known
acted                  for each step and each agent with a delay, the inputs that began to act
misses                 for each agent and state, the most by which a move missed the model
previous               the inputs that were committed before the first step, newest first
final                  in a run's last batch, the state after its last step
=====================  ============================================================================
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.filters.choice import Choice
from safemesh.model import Array, Plain
from safemesh.network.network import Network
from safemesh.options import RunOptions
from safemesh.plant.actuator import Switch
from safemesh.plant.audit import Audit
from safemesh.plant.timing import Timing

_EVENTS_A_BATCH = 20  # of each kind; the rest are only counted
_OVERRIDES = ("blended", "backup")
_BLAMED_FROM = 0.5  # of the largest excess


class Step(NamedTuple):
    """For each agent in order, what reached the plant and what was proposed."""

    choices: Sequence[Choice]
    proposed: Sequence[Array | None]
    took_s: float
    messages: int


class Batcher:
    """Takes states and steps in turn. A step leaves once the state after it is known.

    The guarantee covers a step in which the audit finds nothing. After any finding, the kind of
    set judges the state afresh, and calls it outside until it is in the set again.
    """

    def __init__(
        self,
        network: Network,
        certificate: Certificate | None,
        run: RunOptions,
        first_step: int,
        previous: Array | None = None,
    ) -> None:
        self._network = network
        self._audit = Audit(network, certificate)
        self._timing = Timing(network)
        self._previous = self._timing.past(previous)
        self._audit.forget(self._previous)
        self.take_over = self._audit.take_over
        self._truths: list[Array] = []
        self._acted: dict[int, dict[str, list[Plain]]] = {}
        self._is_filtered = run.is_filtered
        # A filter that finds sets leaves the certificate's on purpose, and reports for itself.
        self._watches_sets = run.is_filtered and not run.traits.finds_sets
        self._first_step = self._audited_until = first_step
        self._states: list[Array] = []
        self._times: list[float | None] = []
        self._steps: list[Step] = []
        self._events: list[Plain] = []
        self._afresh_at: set[int] = set()

    def __len__(self) -> int:
        return len(self._steps)

    def add_state(
        self, state: Array, time: float | None = None, truth: Array | None = None
    ) -> None:
        """`state` is the reading, and `time` when it was taken, in seconds since 1970.

        Give the `truth` behind a noisy reading for every state or for none.
        """
        self._states.append(state)
        self._truths += [] if truth is None else [truth]
        self._times.append(None if time is None else round(time, 4))

    def add_step(self, step: Step) -> None:
        self._steps.append(step)
        if self._watches_sets and any(choice.reason == "outside" for choice in step.choices):
            self._afresh_at.add(self._first_step + len(self._steps))

    def add_switch(self, step: int, agent: str, switch: Switch) -> None:
        """An input began to act in `step`."""
        delay_s = round(float(switch.delay) * self._network.dt, 9)
        acted = {"step": switch.step, "input": switch.applied.tolist(), "delay": delay_s}
        self._acted.setdefault(step, {}).setdefault(agent, []).append(acted)

    def add_path(self, step: int, path: Array, acting: Array) -> None:
        """The true states within `step`, and the input that acted at each."""
        self._note([asdict(event) for event in self._audit.violations_between(path, acting, step)])

    def assumption_failed(self, agent: str | None, text: str, step: int | None = None) -> None:
        """By default, in the step that is under way."""
        step = self._first_step + len(self._steps) if step is None else step
        self._note([{"step": step, "agent": agent, "kind": "assumption", "text": text}])

    def take(self, is_last: bool = False) -> Plain:
        """The steps that can leave. The last batch has all, and the last state."""
        if is_last and len(self._states) == len(self._steps):  # ended before the next reading
            unknown = np.full_like(self._network.operating_state, np.nan)
            self.add_state(unknown, truth=unknown if self._truths else None)
        first, path, count = self._first_step, np.array(self._states), len(self._states) - 1
        inputs = [choice.applied for step in self._steps for choice in step.choices]
        applied = np.concatenate([[], *inputs]).reshape(len(self._steps), self._inputs)
        truths, previous = np.array(self._truths or path), self._previous
        misses = self._audit.misses(path, applied[:count], previous)
        self._note([asdict(event) for event in self._audit.events_of(misses, first)])
        inputs_so_far = np.concatenate([previous[::-1], applied])

        def before(step: int) -> Array:
            return inputs_so_far[step - first :][: len(previous)][::-1]

        new = slice(self._audited_until - first, len(applied))
        self._audit_states(path[new], truths[new], applied[new], before)
        if is_last:
            self._audit_states(path[-1:], truths[-1:], None, before)
        shares, limits = self._audit.nearness(truths)
        self._previous = before(first + count)
        measured = {"measured": _plain(path[:count])} if self._truths else {}
        steps, times = self._steps[:count], self._times
        self._times = times[count:]
        del self._steps[:count], self._states[:count], self._truths[:count]
        self._first_step += count
        reasons = [[choice.reason for choice in step.choices] for step in steps]
        void = {event["step"] for event in self._events}
        return {
            "first_step": first,
            "states": _plain(truths[:count]),
            **measured,
            "acted": [self._acted.pop(step, None) for step in range(first, first + count)],
            "misses": self._largest_misses(misses),
            "previous": previous.tolist(),
            "applied": applied[:count].tolist(),
            "proposed": [[u if u is None else u.tolist() for u in s.proposed] for s in steps],
            "reasons": reasons,
            "sets": [[choice.set for choice in step.choices] for step in steps],
            "causes": [self._causes(s.choices, limits[row]) for row, s in enumerate(steps)],
            "ms": [1e3 * step.took_s for step in steps],
            "messages": [step.messages for step in steps],
            "times": times[:count],
            "void": [
                step
                for step, own in enumerate(reasons, first)
                if step in void or "outside" in own or not self._is_filtered
            ],
            "nearness": self._nearness(shares, limits, first),
            **self._take_events(math.inf if is_last else first + count, first, times),
            **({"final": _plain(truths[-1:])[0]} if is_last else {}),
        }

    @property
    def _inputs(self) -> int:
        return len(self._network.operating_input)

    def _note(self, events: list[Plain]) -> None:
        self._events += events
        for event in events if self._watches_sets else ():
            # A move is at the step where it began, and a sample or a write may be what failed.
            self._afresh_at |= {event["step"] + (event["kind"] == "unexplained"), event["step"] + 1}

    def _largest_misses(self, misses: Array) -> Plain:
        largest: Plain = {}
        sizes = misses.max(axis=0, initial=0)
        for index in np.flatnonzero(sizes).tolist():
            agent, state = self._network.state_names[index]
            largest.setdefault(agent, {})[state] = float(sizes[index])
        return largest

    def _audit_states(
        self, states: Array, truths: Array, applied: Array | None, before: Callable[[int], Array]
    ) -> None:
        if not len(states):
            return
        first, end = self._audited_until, self._audited_until + len(states)
        broken = self._audit.violations(truths, applied, first, before(first), not self._truths)
        self._note([asdict(event) for event in broken])
        cuts = {first, end} | {step for step in self._afresh_at if first < step < end}
        for start, stop in pairwise(sorted(cuts)) if self._watches_sets else ():
            if start in self._afresh_at:
                self._audit.forget(before(start))
            rows = slice(start - first, stop - first)
            inputs = None if applied is None else applied[rows]
            self._events += map(asdict, self._audit.outside(states[rows], start, inputs))
        self._audited_until = end
        self._afresh_at = {step for step in self._afresh_at if step >= end}

    def _take_events(self, until: float, first: int, times: list[float | None]) -> Plain:
        counts: Counter[str] = Counter()
        events, kept = sorted(self._events, key=lambda event: event["step"]), []
        for event in events:
            if (time := times[min(event["step"] - first, len(times) - 1)]) is not None:
                event["time"] = time
            if event["step"] < until:
                counts[event["kind"]] += 1
                kept += [event] * (counts[event["kind"]] <= _EVENTS_A_BATCH)
        self._events = [event for event in events if event["step"] >= until]
        return {"events": kept, "event_counts": dict(counts), "pending": self._events.copy()}

    def _nearness(self, shares: Array, limits: Array, first: int) -> Plain:
        nearness = {}
        for index, (agent, model) in enumerate(self._network.agents.items()):
            own, labels, rows = shares[:, index], model.state_limits.labels, limits[:, index]
            if own[peak := int(own.argmax())] > -np.inf:
                now = int(np.flatnonzero(own > -np.inf)[-1])
                nearness[agent] = {
                    "now": [float(own[now]), labels[rows[now]]],
                    "peak": [float(own[peak]), labels[rows[peak]], first + peak],
                }
        return nearness

    def _causes(self, choices: Sequence[Choice], nearest: Array) -> list[Plain | None] | None:
        """For each override, whose proposals caused it and at which limit, as far as is known."""
        if not any(choice.reason in _OVERRIDES for choice in choices):
            return None
        models = list(self._network.agents.values())

        def cause(by: Sequence[str], limit: str, index: int) -> Plain:
            if not limit and (labels := models[index].state_limits.labels):
                limit = f"the safe set, toward {labels[nearest[index]]}"
            return {"by": list(by), "limit": limit or "the safe set"}

        # Where the fleet refuses its inputs together, each agent knows its own part alone.
        most = max(range(len(choices)), key=lambda index: choices[index].excess)
        joint = None
        if (least := _BLAMED_FROM * choices[most].excess) > 0:
            by = [m.name for m, c in zip(models, choices, strict=True) if c.excess >= least]
            joint = cause(by, choices[most].limit, most)
        return [
            (cause(c.by, c.limit, index) if c.by else joint) if c.reason in _OVERRIDES else None
            for index, c in enumerate(choices)
        ]


def _plain(states: Array) -> list[list[float | None]]:
    plain: list[list[float | None]] = np.where(np.isfinite(states), states, None).tolist()  # type: ignore[call-overload]
    return plain
