"""One agent's uncertain parameters, mapped onto δ in [-1, 1]."""

import itertools
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Array
from safemesh.network.parameters import ParameterSpec
from safemesh.network.schema import AgentSpec, NetworkSpec
from safemesh.reading import limits, values
from safemesh.reading.expressions import Scope, names_in
from safemesh.reading.wording import at, listed, require_at_most, shown, unknown


@dataclass(frozen=True)
class Uncertainty:
    """θ = middle + radius · δ for the parameters `names`, which are sorted."""

    scope: Scope
    names: tuple[str, ...]
    middle: Array
    radius: Array
    nominal: Array
    vertices: Array | None


def names_used(agent: AgentSpec) -> set[str]:
    entries = (entry for block in agent.matrices().values() for row in block for entry in row)
    return {name for entry in entries if isinstance(entry, str) for name in names_in(entry)}


def match_parameter_case(spec: NetworkSpec) -> None:
    """Give each declared parameter the letter case that the expressions use.

    Only a spelling that no expression uses is changed. With both m and M in use, they stay two.
    """
    used = set().union(*map(names_used, spec.agents))
    spellings: dict[str, list[str]] = {}
    for name in used:
        spellings.setdefault(name.casefold(), []).append(name)

    def respelled(names: list[str]) -> list[str]:
        given, result = set(names), []
        for name in names:
            meant = spellings.get(name.casefold(), [])
            result.append(meant[0] if len(meant) == 1 and meant[0] not in given else name)
        values.require_distinct(result, "parameter")
        return result

    with at("parameters"):
        names = respelled(list(spec.parameters))
    spec.parameters = dict(zip(names, spec.parameters.values(), strict=True))
    for agent in spec.agents:
        with at(f"agent {shown(agent.name)}: parameter_vertices"):
            agent.parameter_vertices = [
                dict(zip(respelled(list(vertex)), vertex.values(), strict=True))
                for vertex in agent.parameter_vertices
            ]


def drop_folded(spec: NetworkSpec, folded: Mapping[str, str]) -> None:
    """Forget the parameters that only numbers named, since those now hold the values."""
    used = set().union(*map(names_used, spec.agents))
    varied = {name.casefold() for a in spec.agents for x in a.parameter_vertices for name in x}
    for spelling, name in folded.items():
        if spelling != name and (name in used or name in folded):
            raise unknown("parameter", spelling, [name])
        if name.casefold() in varied:
            raise InputError(
                f"parameters: {shown(name)} varies over parameter_vertices, so only matrices "
                "may name it"
            )
    kept = {name.casefold() for name in used}
    if isinstance(spec.shared_parameters, list):
        kept.update(name.casefold() for name in spec.shared_parameters)
    for name in {name for name in folded.values() if name.casefold() not in kept}:
        del spec.parameters[name]


def resolve_shared(spec: NetworkSpec) -> None:
    """Give each name under `shared_parameters` the spelling of its declaration."""
    if isinstance(spec.shared_parameters, bool):
        return
    own = {name for agent in spec.agents for vertex in agent.parameter_vertices for name in vertex}
    with at("shared_parameters"):
        for name in own.difference(spec.parameters).intersection(spec.shared_parameters):
            raise InputError(
                f"{shown(name)} is only in parameter_vertices, which are always one agent's own; "
                "to share it, declare it under [parameters] instead"
            )
        names = [values.one_of(x, spec.parameters, "parameter") for x in spec.shared_parameters]
        values.require_distinct(names, "parameter")
    spec.shared_parameters = names


def shared_by(agent: AgentSpec, names: tuple[str, ...], spec: NetworkSpec) -> tuple[str, ...]:
    """Those of the agent's uncertain parameters `names` that are not its own copies."""
    own = agent.parameter_vertices[0] if agent.parameter_vertices else {}
    shared = spec.shared_parameters
    return tuple(x for x in names if x not in own and (shared is True or x in (shared or ())))


def scope_of(parameters: Mapping[str, ParameterSpec]) -> dict[str, float | None]:
    return {name: p.ends[0] if p.ends[0] == p.ends[1] else None for name, p in parameters.items()}


def uncertainty_of(
    agent: AgentSpec, declared: Mapping[str, ParameterSpec], scope: dict[str, float | None]
) -> Uncertainty:
    """The parameters that `agent` uses. Its vertices, if it has any, override declared ranges."""
    used = names_used(agent)
    with at("parameter_vertices"):
        columns = _columns(agent.parameter_vertices, used, declared)
        own = {n: ParameterSpec.read({"range": [min(c), max(c)]}) for n, c in columns.items()}
    scope_here = ChainMap(scope_of(own), scope)
    names = tuple(sorted(name for name in used if scope_here.get(name, 0.0) is None))
    ends = np.array([(own.get(name) or declared[name]).ends for name in names]).reshape(-1, 2)
    middle, radius = ends[:, 0] / 2 + ends[:, 1] / 2, ends[:, 1] / 2 - ends[:, 0] / 2
    nominal = [declared[n].value if n in declared else _mean(columns[n]) for n in names]
    vertices = None
    if columns.keys() & set(names):
        with at("parameter_vertices"):
            vertices = np.clip((_corners(names, ends, columns) - middle) / radius, -1, 1)
    return Uncertainty(scope_here, names, middle, radius, (nominal - middle) / radius, vertices)


def _mean(column: list[float]) -> float:
    return float(np.cumsum(np.array(column) / len(column))[-1])  # summed in a fixed order


def _columns(
    vertices: list[dict[str, float]], used: set[str], declared: Mapping[str, ParameterSpec]
) -> dict[str, list[float]]:
    """Each parameter's values over the vertices."""
    names = {name for vertex in vertices for name in vertex}
    for name in sorted(names - used):
        if name not in declared:
            values.one_of(name, {*used, *declared}, "parameter")
    for index, vertex in enumerate(vertices, 1):
        if missing := sorted(names - vertex.keys()):
            raise InputError(f"vertex {index} gives no value for {listed(missing)}")
    return {name: [vertex[name] for vertex in vertices] for name in sorted(names & used)}


def _corners(names: tuple[str, ...], ends: Array, columns: Mapping[str, list[float]]) -> Array:
    """The given vertices, times the box of the parameters that they leave out."""
    given = [k for k, name in enumerate(names) if name in columns]
    boxed = [k for k, name in enumerate(names) if name not in columns]
    points = list(dict.fromkeys(zip(*(columns[names[k]] for k in given), strict=True)))
    what = "vertices (each uncertain parameter that they leave out doubles them)"
    require_at_most(len(points) * 2 ** min(len(boxed), 64), limits.VERTICES, what)
    rows = [point + corner for point in points for corner in itertools.product(*ends[boxed])]
    return np.array(rows)[:, np.argsort(given + boxed)]


def admissible(nominal: Array, vertices: Array | None) -> Array:
    """`nominal` if the parameters can take that value, or else the mean of the vertices."""
    if vertices is None:
        return np.clip(nominal, -1, 1)
    from scipy.optimize import nnls

    if np.all(np.abs(nominal) <= 1 + 1e-9):
        _, distance = nnls(np.vstack([vertices.T, np.ones(len(vertices))]), np.append(nominal, 1))
        if distance <= 1e-9:
            return np.clip(nominal, -1, 1)
    return np.asarray(vertices.mean(axis=0))
