"""Which agent owns each state and each input of a global model."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

from safemesh.errors import InputError
from safemesh.reading import limits, values
from safemesh.reading.wording import at, listed, require_at_most, shown

Group = int | Sequence[int | str]
Partition = Sequence[Group] | Mapping[str, Group]


def index_of(item: object, positions: Mapping[str, int], what: str) -> int:
    """The position of a state or an input that is given by name, or by index from 0."""
    if isinstance(item, str):
        return positions[values.one_of(item, positions, what)]
    if (index := values.whole(item)) >= len(positions):
        raise InputError(f"there is no {what} {index}: they count from 0 to {len(positions) - 1}")
    return index


def group_states(partition: object, names: Sequence[str]) -> dict[str, list[int]]:
    """Each agent's states. Every state has exactly one owner."""
    if not isinstance(partition, Mapping):
        partition = {f"agent{k}": group for k, group in enumerate(values.as_list(partition), 1)}
    require_at_most(len(partition), limits.AGENTS, "agents")
    agents = [values.name(agent) for agent in partition]
    values.require_distinct(agents, "agent name")
    positions = {name: index for index, name in enumerate(names)}
    groups: dict[str, list[int]] = {}
    start = 0
    for agent, group in zip(agents, partition.values(), strict=True):
        with at(f"agent {shown(agent)}"):
            if isinstance(group, Real):
                if start + (size := values.whole(group)) > len(names):
                    raise InputError(f"the sizes add up to more than the {len(names)} states of A")
                groups[agent] = list(range(start, start + size))
            else:
                groups[agent] = [index_of(x, positions, "state") for x in values.as_list(group)]
            if not groups[agent]:
                raise InputError("it has no state")
            require_at_most(len(groups[agent]), limits.STATES, "states")
        start = max(groups[agent]) + 1
    taken = [names[index] for group in groups.values() for index in group]
    values.require_distinct(taken, "state")
    if left := sorted(positions.keys() - taken, key=positions.__getitem__):
        raise InputError(f"of the {len(names)} states of A, no agent has {listed(left)}")
    return groups


def group_inputs(
    groups: Mapping[str, list[int]], driven: Sequence[list[str]], names: Sequence[str]
) -> dict[str, list[int]]:
    """Each agent's inputs, given the agents that each input drives. Refuses a shared input."""
    shared = {name: agents for name, agents in zip(names, driven, strict=True) if len(agents) > 1}
    if shared:
        which = "; ".join(f"{shown(u)} drives {listed(a)}" for u, a in list(shared.items())[:4])
        raise InputError(
            f"the partition couples inputs, but each input must drive one agent only: {which}"
            f"{'; and more' if len(shared) > 4 else ''}. {regrouping(groups, shared.values())}"
        )
    inputs: dict[str, list[int]] = {agent: [] for agent in groups}
    owner = next(iter(groups))
    for index, agents in enumerate(driven):
        owner = agents[0] if agents else owner  # an idle input keeps its place in the order
        inputs[owner].append(index)
    return inputs


def regrouping(groups: Mapping[str, list[int]], ties: Iterable[list[str]]) -> str:
    """Advice on the finest partition that keeps each list in `ties` within one agent."""
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(groups)
    for agents in ties:
        nx.add_path(graph, agents)
    order = {agent: index for index, agent in enumerate(groups)}
    pieces = [sorted(piece, key=order.__getitem__) for piece in nx.connected_components(graph)]
    merges = [listed(piece) for piece in pieces if len(piece) > 1]
    advice = f"Regroup the states: merge {'; merge '.join(merges[:8])}"
    states = [sorted(index for agent in piece for index in groups[agent]) for piece in pieces]
    flat = [index for group in states for index in group]
    if len(states) <= 32 and flat == sorted(flat):
        advice += f", which gives the partition {[len(group) for group in states]}"
    if len(pieces) == 1:
        advice += ". Exact discretisation fills in B: if it did so here, give the continuous model"
    return advice
