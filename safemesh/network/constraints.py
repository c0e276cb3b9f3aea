"""Bounds and constraints in absolute units, as polytopes about the operating point."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Limits
from safemesh.network.schema import AgentSpec, InputConstraintSpec
from safemesh.reading.shapes import Interval


class _Row(NamedTuple):
    """Σ weights[column] · v[column] ≤ bound, from the file's `key`."""

    key: str
    weights: dict[int, float]
    bound: float
    label: str


def state_limits(agent: AgentSpec, neighbourhood: Mapping[str, AgentSpec]) -> Limits:
    """The agent's limits on x_N, which `neighbourhood` lays out."""
    rows = list(_bound_rows("state_bounds", agent.states, agent.state_bounds))
    rows += _spanning_rows(agent, neighbourhood, mixed=False)
    return _about(rows, [x for other in neighbourhood.values() for x in other.operating_state])


def mixed_limits(agent: AgentSpec, neighbourhood: Mapping[str, AgentSpec]) -> Limits | None:
    """The agent's limits on (x_N, u_N)."""
    point = [x for other in neighbourhood.values() for x in other.operating_state]
    point += [u for other in neighbourhood.values() for u in other.operating_input]
    found = _about(list(_spanning_rows(agent, neighbourhood, mixed=True)), point)
    return found if found.labels else None


def input_limits(agent: AgentSpec) -> Limits:
    rows = list(_bound_rows("input_bounds", agent.inputs, agent.input_bounds))
    for index, limit in enumerate(agent.input_constraints, 1):
        key = f"input_constraints: entry {index}"
        rows += _constraint_rows(key, agent.inputs, dict(enumerate(limit.terms)), limit)
    return _about(rows, agent.operating_input)


def rate_limits(agent: AgentSpec, dt: float) -> Limits | None:
    """The agent's limits on the change of its input in one step."""
    if agent.input_rate_bounds is None:
        return None
    names = [f"rate of {name}" for name in agent.inputs]
    rows = list(_bound_rows("input_rate_bounds", names, agent.input_rate_bounds))
    for row in rows:
        if not row.bound * dt > 0:
            raise InputError(
                f"input_rate_bounds: 0 is not strictly inside the limit {row.label}, and an input "
                "must be free to move both ways"
            )
    found = _about([row._replace(bound=row.bound * dt) for row in rows], [0.0] * len(names))
    return found if found.labels else None


def _spanning_rows(
    agent: AgentSpec, neighbourhood: Mapping[str, AgentSpec], mixed: bool
) -> Iterator[_Row]:
    """The rows of `constraints` that do, or do not, weigh an input. Columns are (x_N, u_N)."""
    names: list[str] = []
    starts = {}
    for what in ("states", "inputs"):
        for other in neighbourhood.values():
            starts[what, other.name] = len(names)
            prefix = "" if other is agent else f"{other.name}."
            names += [prefix + name for name in getattr(other, what)]
    for index, limit in enumerate(agent.constraints, 1):
        if limit.is_mixed == mixed:
            weights = {
                starts[what, other] + k: weight
                for what, rows in (("states", limit.terms), ("inputs", limit.inputs))
                for other, row in rows.items()
                for k, weight in enumerate(row)
            }
            yield from _constraint_rows(f"constraints: entry {index}", names, weights, limit)


def _bound_rows(key: str, names: Sequence[str], bounds: Sequence[Interval]) -> Iterator[_Row]:
    for column, (name, ends) in enumerate(zip(names, bounds, strict=True)):
        yield from _both_sides(key, name, {column: 1.0}, ends)


def _constraint_rows(
    key: str, names: list[str], weights: dict[int, float], limit: InputConstraintSpec
) -> Iterator[_Row]:
    weights = {column: weights[column] for column in sorted(weights) if weights[column] != 0}
    if not weights:
        raise InputError(f"{key}: every term is zero, so it limits nothing")
    terms = [
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):.10g} '}{names[column]}"
        for column, w in weights.items()
    ]
    text = " ".join(terms)
    text = text[2:] if text[0] == "+" else "-" + text[2:]
    return _both_sides(key, text, weights, (limit.min, limit.max))


def _both_sides(key: str, text: str, weights: dict[int, float], ends: Interval) -> Iterator[_Row]:
    lo, hi = ends
    yield _Row(key, weights, hi, f"{text} <= {hi:.10g}")
    yield _Row(key, {column: -w for column, w in weights.items()}, -lo, f"{text} >= {lo:.10g}")


def _about(rows: Sequence[_Row], point: Sequence[float]) -> Limits:
    rows = [row for row in rows if row.bound != math.inf]
    H, h = np.zeros((len(rows), len(point))), np.zeros(len(rows))
    for index, row in enumerate(rows):
        H[index, list(row.weights)] = list(row.weights.values())
        room = row.bound
        for column, weight in row.weights.items():
            room -= weight * point[column]
        if not 0 < room < math.inf:
            values = ", ".join(f"{point[column]:.10g}" for column in row.weights)
            raise InputError(
                f"{row.key}: the operating point ({values}) is not strictly inside the limit "
                f"{row.label}; correct the limit, or set operating_"
                f"{'input' if row.key.startswith('input') else 'state'}, which defaults to 0"
            )
        h[index] = room
    return Limits(H, h, tuple(row.label for row in rows))
