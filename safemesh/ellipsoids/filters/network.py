"""The explicit and the local filter, for a whole network in one process."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from safemesh.ellipsoids.filters.layout import Layout
from safemesh.ellipsoids.filters.verdict import ExplicitRule
from safemesh.ellipsoids.filters.workspace import ExplicitWorkspace, LocalWorkspace, Workspace
from safemesh.filters.choice import ACCEPT_LEVEL
from safemesh.interfaces import Decided, NetworkFilter
from safemesh.model import Array
from safemesh.options import Intervention

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate

_ENTRIES_AT_ONCE = 200_000


class _Network(NetworkFilter):
    def __init__(self, certificate: Certificate) -> None:
        super().__init__(certificate)
        self._layout = Layout(certificate)
        self._idle: dict[int, Workspace] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_idle": {}}

    def _new(self, batch: int) -> Workspace:
        raise NotImplementedError

    def decide_batch(self, states: Array, proposed: Array, previous: Array | None) -> Decided:
        k, agents = len(states), len(self.certificate.network.agents)
        out = Decided(
            np.empty(proposed.shape), np.empty((k, agents), np.int8), np.empty(k, np.intp)
        )
        piece = max(32, _ENTRIES_AT_ONCE // max(one.B[0].size for one in self._layout.groups))
        for start in range(0, k, piece):
            rows, size = slice(start, start + piece), min(piece, k - start)
            workspace = self._idle.pop(size, None) or self._new(size)
            workspace.load(states[rows].T, proposed[rows].T)
            out.applied.T[:, rows], out.reasons.T[:, rows], out.sets[rows] = workspace.decide()
            self._idle = {size: workspace}
        return out


class ExplicitNetwork(_Network):
    def __init__(self, certificate: Certificate, intervention: Intervention, margin: float) -> None:
        super().__init__(certificate)
        self._rule = ExplicitRule(len(certificate.sets), certificate.links, intervention, margin)

    def _new(self, batch: int) -> Workspace:
        return ExplicitWorkspace(self._layout, self._rule, batch)


class LocalNetwork(_Network):
    def __init__(self, certificate: Certificate, margin: float) -> None:
        super().__init__(certificate)
        self._radius = math.sqrt(max(0, ACCEPT_LEVEL - margin))

    def _new(self, batch: int) -> Workspace:
        return LocalWorkspace(self._layout, self._radius, batch)
