"""All regions of a certificate, in one process."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from safemesh.certificate.certificate import Certificate
from safemesh.filters.choice import Flags, Indices
from safemesh.lookahead.bounds.member import Member
from safemesh.lookahead.filters.actuators import Actuators
from safemesh.lookahead.filters.grantor import Grantor
from safemesh.lookahead.filters.rule import HUGE
from safemesh.lookahead.share import RegionShare
from safemesh.model import Array


class Regions:
    """Takes k plants' extended states in rows: the flat state, then `memory` flat past inputs."""

    def __init__(self, certificate: Certificate, members: Mapping[str, Member]) -> None:
        network, (parts,) = certificate.network, certificate.sets
        self.actuators = Actuators(members)
        self.memory = max(model.memory for model in network.agents.values())
        n, m = len(network.operating_state), len(network.operating_input)
        self._width = n + self.memory * m
        inputs = {name: np.arange(m)[own] for name, own in network.input_slices.items()}
        extended = {
            name: np.concatenate(
                [np.arange(n)[own], *(n + k * m + inputs[name] for k in range(one.model.memory))]
            )
            for (name, own), one in zip(network.state_slices.items(), members.values(), strict=True)
        }
        F = sparse.lil_array((m, self._width))
        together: dict[object, list[str]] = {}
        for name, part in parts.items():
            together.setdefault(part.terminal, []).append(name)
            for other, block in part.F.items():
                F[np.ix_(inputs[name], extended[other])] = block
        self._F = F.toarray() if m * self._width < 20_000 else F.tocsr()

        order = {name: index for index, name in enumerate(parts)}
        self._regions: list[tuple[Grantor, Indices, Indices, Indices]] = []
        for owners in together.values():
            grantor = Grantor(RegionShare.of(owners[0], certificate.links, members, parts), owners)
            names, states = grantor.region.members, np.zeros(grantor.region.size, dtype=np.intp)
            for name in names:
                states[grantor.region.extended[name]] = extended[name]
            own_inputs = np.concatenate([inputs[name] for name in names])
            self._regions.append((grantor, states, own_inputs, np.array([order[a] for a in names])))
        self._agents = len(order)

    def extended(self, deviations: Array, past: Array | None) -> Array:
        """`past` is (k, steps, m) in deviations, newest first. Inputs before those were at rest."""
        states = np.zeros((len(deviations), self._width))
        states[:, : deviations.shape[1]] = deviations
        if past is not None and self.memory:
            known = past[:, : self.memory].reshape(len(past), past[:1, : self.memory].size)
            states[:, deviations.shape[1] :][:, : known.shape[1]] = known
        return np.minimum(np.maximum(states, -HUGE), HUGE)

    def backups(self, states: Array) -> Array:
        return np.asarray((self._F @ states.T).T)

    def levels(self, states: Array) -> Array:
        levels = np.zeros(len(states))
        for grantor, places, _, _ in self._regions:
            if (moved := states[:, places].any(axis=1) | grantor.is_empty).any():
                own = grantor.levels(states[:, places][moved].T)
                levels[moved] = np.maximum(levels[moved], own)
        return levels

    def shares(self, states: Array, changes: Array, margin: float) -> tuple[Array, Flags]:
        """Each agent's least share (k, agents), and whether every row of every region holds."""
        shares, holds = np.ones((self._agents, len(states))), np.ones(len(states), dtype=bool)
        for grantor, places, inputs, members in self._regions if len(states) else ():
            grants = grantor.grants(states.T[places], changes.T[inputs], margin)
            shares[members] = np.minimum(shares[members], grants.shares)
            holds &= grants.holds
        return shares.T, holds
