"""Bounds and constraints in absolute units, as polytopes about the operating point."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Limits
from safemesh.network.schema import AgentSpec
from safemesh.reading.shapes import Interval


class _Row(NamedTuple):
    """Σ weights[column] · v[column] ≤ bound, from the file's `key`."""

    key: str
    weights: dict[int, float]
    bound: float
    label: str


def state_limits(agent: AgentSpec, neighbourhood: Mapping[str, AgentSpec]) -> Limits:
    """The agent's limits on x_N, which `neighbourhood` lays out."""
    names: list[str] = []
    starts = {}
    for other in neighbourhood.values():
        starts[other.name] = len(names)
        names += [state if other is agent else f"{other.name}.{state}" for state in other.states]
    rows = list(_bound_rows("state_bounds", agent.states, agent.state_bounds))
    for index, limit in enumerate(agent.constraints, 1):
        weights = {starts[o] + k: w for o, row in limit.terms.items() for k, w in enumerate(row)}
        rows.append(_constraint_row(f"constraints: entry {index}", names, weights, limit.max))
    return _about(rows, [x for other in neighbourhood.values() for x in other.operating_state])


def input_limits(agent: AgentSpec) -> Limits:
    rows = list(_bound_rows("input_bounds", agent.inputs, agent.input_bounds))
    for index, limit in enumerate(agent.input_constraints, 1):
        key = f"input_constraints: entry {index}"
        rows.append(_constraint_row(key, agent.inputs, dict(enumerate(limit.terms)), limit.max))
    return _about(rows, agent.operating_input)


def _bound_rows(key: str, names: Sequence[str], bounds: Sequence[Interval]) -> Iterator[_Row]:
    for column, (name, (lo, hi)) in enumerate(zip(names, bounds, strict=True)):
        yield _Row(key, {column: 1.0}, hi, f"{name} <= {hi:.10g}")
        yield _Row(key, {column: -1.0}, -lo, f"{name} >= {lo:.10g}")


def _constraint_row(key: str, names: list[str], weights: dict[int, float], bound: float) -> _Row:
    weights = {column: weights[column] for column in sorted(weights) if weights[column] != 0}
    if not weights:
        raise InputError(f"{key}: every term is zero, so it limits nothing")
    terms = [
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):.10g} '}{names[column]}"
        for column, w in weights.items()
    ]
    text = " ".join(terms)
    text = text[2:] if text[0] == "+" else "-" + text[2:]
    return _Row(key, weights, bound, f"{text} <= {bound:.10g}")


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
