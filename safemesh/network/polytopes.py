"""Limits on a global model's states, inputs and outputs, as entries of its agents."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Array, Plain
from safemesh.network.entries import Entries, as_sparse, nonzeros
from safemesh.network.partition import regrouping
from safemesh.reading import limits, literals, shapes, values
from safemesh.reading.wording import at, listed, require_at_most, shown

Groups = dict[str, list[int]]


def bounds_for(options: Mapping[str, object], what: str, names: list[str]) -> list[shapes.Interval]:
    """One interval for each name, where a single one stands for all."""
    if (key := f"{what}_bounds") not in options:
        return [(-math.inf, math.inf)] * len(names)
    with at(key):
        rows = values.as_list(values.unwrapped(literals.parsed(options[key])))
        if len(rows) == 2 and len(values.as_list(rows[0])) == 1:
            rows = [[values.unwrapped(end) for end in rows]] * len(names)
        return shapes.bounds(rows, [shown(name) for name in names], what)


def add_constraints(
    agents: dict[str, Plain], states: Groups, inputs: Groups, options: Plain
) -> None:
    """Give each row of a limit to the first agent that it involves."""
    found = {key: _polytope(options, key, states, inputs) for key in _MEANINGS}
    found["output_bounds"] = _outputs(options, states, inputs)
    for key, rows in found.items():
        for index, limit in enumerate(rows, 1):
            terms, driving = limit["terms"], limit["inputs"]
            if not (terms or driving):
                raise InputError(f"{key}: row {index}: every term is zero, so it limits nothing")
            if key == "input_constraints" and len(driving) > 1:
                raise InputError(
                    f"input_constraints: row {index} couples the inputs of {listed(driving)}, but "
                    f"must stay within one agent. {regrouping(states, [list(driving)])}. Or give "
                    "the row under mixed_constraints, which the look-ahead set covers"
                )
            owner = next(iter(terms or driving))
            if not terms and len(driving) == 1:
                limit["terms"] = limit.pop("inputs")[owner]
            kind = "constraints" if "inputs" in limit else "input_constraints"
            agents[owner].setdefault(kind, []).append(limit)


_MEANINGS = {
    "constraints": (["terms"], "a pair (H, h), which stands for H x <= h"),
    "input_constraints": (["inputs"], "a pair (H, h), which stands for H u <= h"),
    "mixed_constraints": (["terms", "inputs"], "(H, J, h), which stands for H x + J u <= h"),
}


def _polytope(options: Plain, key: str, states: Groups, inputs: Groups) -> list[Plain]:
    if key not in options:
        return []
    parts, meaning = _MEANINGS[key]
    with at(key):
        if len(given := values.as_list(options[key])) != len(parts) + 1:
            raise InputError(f"expected {meaning}")
        rows = _split(dict(zip(parts, given, strict=False)), states, inputs)
        bounds = shapes.vector(given[-1], len(rows), "one for each row of the matrix")
    return [row | {"max": bound} for row, bound in zip(rows, bounds, strict=True)]


def _outputs(options: Plain, states: Groups, inputs: Groups) -> list[Plain]:
    if ("C" in options) != ("output_bounds" in options):
        raise InputError("C and output_bounds go together; one of them is missing")
    if "C" not in options:
        for key in options.keys() & {"D", "operating_output"}:
            raise InputError(f"{key} is given, but C and output_bounds are not")
        return []
    with at("C and D"):
        matrices = {"terms": options["C"]}
        if "D" in options and as_sparse(options["D"]).count_nonzero():  # a bare 0 has any shape
            matrices["inputs"] = options["D"]
        rows = _split(matrices, states, inputs)
    bounds = np.array(bounds_for(options, "output", [f"y{k + 1}" for k in range(len(rows))]))
    if "operating_output" in options:
        bounds += _offsets(options, matrices, len(rows))[:, None]
    return [
        row | {"min": lo, "max": hi}
        for row, (lo, hi) in zip(rows, bounds.tolist(), strict=True)
        if (lo, hi) != (-math.inf, math.inf)
    ]


def _offsets(options: Plain, matrices: Plain, count: int) -> Array:
    """C x + D u at the operating point, less the output there, which a linearisation gives."""
    with at("operating_output"):
        offsets = -np.array(shapes.vector(options["operating_output"], count, "one for each"))
    for part, key in (("terms", "operating_state"), ("inputs", "operating_input")):
        if part in matrices and key in options:
            matrix = as_sparse(matrices[part], rows=count)
            offsets += matrix @ np.array(shapes.vector(options[key], matrix.shape[1], key))
    return offsets


def _split(matrices: Plain, states: Groups, inputs: Groups) -> list[Plain]:
    """For each row of the matrices side by side, each agent's nonzero `terms` and `inputs`."""
    rows: list[Plain] = []
    for part, given in matrices.items():
        groups = states if part == "terms" else inputs
        matrix = nonzeros(given, len(rows) or None, sum(map(len, groups.values())))
        rows = rows or [{"terms": {}, "inputs": {}} for _ in range(matrix.rows)]
        for row, agent in _blocks(matrix, groups):
            rows[row][part][agent] = matrix.block([row], groups[agent])[0]
    return rows


def _blocks(matrix: Entries, groups: Groups) -> Sequence[tuple[int, str]]:
    owners = {index: agent for agent, group in groups.items() for index in group}
    blocks = list(dict.fromkeys((row, owners[column]) for row, column in matrix.cells))
    size = sum(len(groups[agent]) for _, agent in blocks)
    require_at_most(size, limits.MODEL_ENTRIES, "matrix entries")
    return blocks
