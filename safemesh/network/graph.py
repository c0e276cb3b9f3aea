"""Who talks to whom, and the spanning tree that sums travel on."""

from collections.abc import Mapping, Sequence

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Place
from safemesh.network.schema import NetworkSpec
from safemesh.reading.wording import listed, shown

Neighbours = Mapping[str, Sequence[str]]


def neighbours_of(spec: NetworkSpec) -> dict[str, list[str]]:
    """Each agent's neighbours, in file order. Refuses a graph in pieces."""
    order = {agent.name: index for index, agent in enumerate(spec.agents)}
    pairs = list(spec.links)
    for agent in spec.agents:
        named = [*agent.coupling]
        named += [other for limit in agent.constraints for other in (*limit.terms, *limit.inputs)]
        pairs += [(agent.name, other) for other in named if other != agent.name]
    found: dict[str, set[str]] = {name: set() for name in order}
    for first, second in pairs:
        found[first].add(second)
        found[second].add(first)
    neighbours = {name: sorted(others, key=order.__getitem__) for name, others in found.items()}
    first = spec.agents[0].name
    reached = _parents(neighbours, first)
    if apart := [name for name in order if name not in reached]:
        raise InputError(
            f"the graph is not connected: it is in pieces, with no path from {shown(first)} to "
            f"{listed(apart)}; join them with links = [[{shown(first)}, {shown(apart[0])}]], "
            "or make each piece a network of its own"
        )
    return neighbours


def _parents(neighbours: Neighbours, root: str) -> dict[str, str | None]:
    """The breadth-first tree from `root`."""
    parents: dict[str, str | None] = {root: None}
    queue = [root]
    for name in queue:
        for other in neighbours[name]:
            if other not in parents:
                parents[other] = name
                queue.append(other)
    return parents


def _eccentricities(neighbours: Neighbours) -> list[int]:
    """Each agent's distance to the agent furthest from it."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    order = {name: index for index, name in enumerate(neighbours)}
    columns = [order[other] for others in neighbours.values() for other in others]
    starts = np.cumsum([0, *map(len, neighbours.values())])
    graph = csr_matrix((np.ones(len(columns)), columns, starts), shape=(len(order), len(order)))
    batches = np.array_split(np.arange(len(order)), 1 + len(order) // 256)  # bounds the memory
    return [int(far) for batch in batches for far in dijkstra(graph, indices=batch).max(axis=1)]


def places_in(neighbours: Neighbours) -> dict[str, Place]:
    """Places on the breadth-first tree from the first centre, which is the shallowest tree."""
    far = _eccentricities(neighbours)
    diameter, parents = max(far), _parents(neighbours, list(neighbours)[far.index(min(far))])
    return {
        name: Place(
            index=index,
            fleet_size=len(neighbours),
            diameter=diameter,
            parent=parents[name],
            children=tuple(other for other in others if parents[other] == name),
        )
        for index, (name, others) in enumerate(neighbours.items())
    }
