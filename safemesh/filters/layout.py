"""Sorts a network's agents into a few groups, and finds their entries in the flat vectors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from safemesh.filters.choice import Indices
from safemesh.filters.group import Group, Member

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.network.network import Network

_GROUP_OVERHEAD = 20_000
"""The numpy calls for one more group take about as long as work on this many entries."""


class PlacedGroup:
    """A group, with indices into the flat vectors.

    `states` (a, width) indexes the state followed by a 1 and a 0, and `inputs` (a, m, 1) the input
    followed by a 0. Those zeros are the padding.
    """

    def __init__(self, network: Network, members: Sequence[Member], agents: list[int]) -> None:
        self.group = Group([members[agent] for agent in agents])
        self.agents = np.array(agents)
        one, spare = len(network.operating_state), len(network.operating_input)
        self.states = np.full((len(agents), self.group.width), one + 1)
        self.inputs = np.full((len(agents), self.group.inputs, 1), spare)
        for row, agent in enumerate(agents):
            model = members[agent].model
            states = flat_indices([network.state_slices[name] for name in model.blocks])
            inputs = flat_indices([network.input_slices[model.name]])
            self.states[row, : len(states) + 1] = [*states, one]
            self.inputs[row, : len(inputs), 0] = inputs


def flat_indices(slices: Sequence[slice]) -> Indices:
    """The indices that the slices cover, end to end."""
    return np.concatenate([np.arange(part.start, part.stop) for part in slices])


def place_groups(certificate: Certificate) -> list[PlacedGroup]:
    """Pad agents to a common size wherever that costs less than another group would."""
    network, sets = certificate.network, len(certificate.sets)
    members = [Member(model, certificate.share(name)) for name, model in network.agents.items()]
    alike: defaultdict[tuple[int, tuple[int, ...]], list[int]] = defaultdict(list)
    for agent, member in enumerate(members):
        alike[max(1, len(member.model.inputs)), member.sizes].append(agent)

    def work(sizes: Sequence[int], count: int) -> int:
        points, states, features, width = sizes
        return count * (points * states * (4 * sets + features) + (features + sets) * width)

    groups: list[tuple[int, tuple[int, ...], list[int]]] = []
    for inputs, sizes in sorted(alike, key=lambda key: (key[0], work(key[1], 1))):
        agents = alike[inputs, sizes]
        if groups and groups[-1][0] == inputs:
            _, last_sizes, last_agents = groups[-1]
            padded = tuple(map(max, sizes, last_sizes))
            apart = work(sizes, len(agents)) + work(last_sizes, len(last_agents))
            if work(padded, len(agents) + len(last_agents)) <= apart + _GROUP_OVERHEAD:
                sizes, agents = padded, groups.pop()[2] + agents
        groups.append((inputs, sizes, agents))
    return [PlacedGroup(network, members, sorted(agents)) for _, _, agents in groups]
