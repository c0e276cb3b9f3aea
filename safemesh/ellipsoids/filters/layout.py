"""Sorts a network's agents into a few groups, and finds their entries in the flat vectors."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from safemesh.ellipsoids.filters.group import Group, Member, Sizes
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.choice import Codes, Indices
from safemesh.filters.indexing import flat_indices
from safemesh.model import Array

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate

_GROUP_OVERHEAD = 50_000
"""The numpy calls for one more group take about as long as work on this many entries."""


class Layout:
    """The groups, and their indices into the column (state, input, 1, 0). The 0 is the padding.

    `given` holds, for each group, the entries that fill its forecast: (width + m, a).
    """

    def __init__(self, certificate: Certificate) -> None:
        network = certificate.network
        n, m = len(network.operating_state), len(network.operating_input)
        self.origin, self.inputs = network.operating_state[:, None], m
        members = [
            Member(
                model,
                EllipsoidShare.of(model, certificate.shape, certificate.links, certificate.sets),
            )
            for model in network.agents.values()
        ]
        sorted_agents = _sort_into_groups(members, len(certificate.sets))
        self.groups = [Group([members[agent] for agent in agents]) for agents in sorted_agents]
        self.given: list[Indices] = []
        for group, agents in zip(self.groups, sorted_agents, strict=True):
            given = np.full((group.sizes.width + group.inputs, group.agents), n + m + 1)
            for entries, agent in zip(given.T, agents, strict=True):
                model = members[agent].model
                states = flat_indices([network.state_slices[name] for name in model.blocks])
                inputs = flat_indices([network.input_slices[model.name]])
                entries[: len(states) + 1] = [*states, n + m]
                entries[group.sizes.width :][: len(inputs)] = n + inputs
            self.given.append(given)
        proposed = [
            given[-one.inputs :] for one, given in zip(self.groups, self.given, strict=True)
        ]
        self._input_order = np.argsort(np.concatenate(proposed, axis=None))[:m]
        self._agent_order = np.argsort(np.concatenate(sorted_agents))

    def collect(self, choices: list[tuple[Array, Codes]]) -> tuple[Array, Codes]:
        """The groups' inputs (m, 1, a, k) and reasons (a, k) as columns in the agents' order."""
        applied, reasons = choices[0]
        batch = reasons.shape[1]
        if len(choices) > 1:
            applied = np.concatenate([u.reshape(-1, batch) for u, _ in choices])
            reasons = np.concatenate([codes for _, codes in choices]).take(self._agent_order, 0)
        return applied.reshape(-1, batch).take(self._input_order, 0), reasons


def _sort_into_groups(members: list[Member], sets: int) -> list[list[int]]:
    """Pad agents to a common size wherever that costs less than another group would."""
    alike: defaultdict[tuple[int, Sizes], list[int]] = defaultdict(list)
    for agent, member in enumerate(members):
        alike[max(1, len(member.model.inputs)), member.sizes].append(agent)

    def work(sizes: Sizes, count: int) -> int:
        features = sizes.states + sizes.signed + sizes.unsigned
        points = sets * sizes.states * (1 + sizes.corners + sizes.leftovers)
        return count * (points * (8 + features) + (features + sets) * sizes.width)

    groups: list[tuple[int, Sizes, list[int]]] = []
    for inputs, sizes in sorted(alike, key=lambda key: (key[0], work(key[1], 1))):
        agents = alike[inputs, sizes]
        if groups and groups[-1][0] == inputs:
            _, last_sizes, last_agents = groups[-1]
            padded = Sizes(*map(max, sizes, last_sizes))
            apart = work(sizes, len(agents)) + work(last_sizes, len(last_agents))
            if work(padded, len(agents) + len(last_agents)) <= apart + _GROUP_OVERHEAD:
                sizes, agents = padded, groups.pop()[2] + agents
        groups.append((inputs, sizes, agents))
    return [sorted(agents) for _, _, agents in groups]
