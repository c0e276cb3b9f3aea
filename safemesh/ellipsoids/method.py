"""The paper's method, as the table of kinds sees it.

Most imports wait until they are needed, so that a filtering agent loads no solver and no reader.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from safemesh.certificate.failure import Failure
from safemesh.collective import Program, exchange
from safemesh.ellipsoids import parts
from safemesh.ellipsoids.delay import Queues, queue_size, queued, queued_model
from safemesh.ellipsoids.filters.backup import own_state_backup
from safemesh.ellipsoids.filters.delayed import DelayedAgent, DelayedNetwork, own_queue
from safemesh.ellipsoids.filters.explicit import ExplicitFilter, ExplicitNetwork
from safemesh.ellipsoids.filters.forecast import Agents
from safemesh.ellipsoids.filters.local import LocalFilter, LocalNetwork
from safemesh.ellipsoids.parts import EllipsoidShare, SetPart
from safemesh.ellipsoids.synthesis.found import FoundSet
from safemesh.ellipsoids.verifier.checks import check_certificate
from safemesh.errors import SynthesisError
from safemesh.filters.choice import ACCEPT_LEVEL
from safemesh.interfaces import (
    AgentFilter,
    Fallback,
    Geometry,
    Method,
    NetworkFilter,
    Sets,
    Subsystem,
)
from safemesh.model import AgentModel, Plain
from safemesh.options import Intervention, Links, RunOptions, Shape, SynthesisOptions

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.network.network import Network


@dataclass(frozen=True)
class Ellipsoids(Method):
    shape: Shape

    def read_part(self, data: object, network: Network, agent: str) -> SetPart:
        from safemesh.ellipsoids.document import read_part

        return read_part(data, network, agent)

    def frozen(self, part: SetPart) -> SetPart:
        return parts.frozen(part)

    def verify(self, network: Network, links: Links, sets: Sets) -> list[Failure]:
        return check_certificate(queued(network).agents, self.shape, links, sets)

    def share(self, certificate: Certificate, agent: str) -> EllipsoidShare:
        model = certificate.network.agents[agent]
        return EllipsoidShare.of(model, self.shape, certificate.links, certificate.sets)

    def read_share(self, plain: Plain) -> EllipsoidShare:
        return EllipsoidShare.from_plain(plain)

    def geometry(self, certificate: Certificate) -> Geometry:
        from safemesh.ellipsoids.geometry import Product, Union

        return Product(certificate) if self.shape == "product" else Union(certificate)

    def cost_warning(self, network: Network, options: SynthesisOptions) -> str | None:
        from safemesh.conic.solvers import require_solver
        from safemesh.ellipsoids.cost import cost_warning

        require_solver(options.solver)
        return cost_warning(network, options)

    def synthesize(
        self, network: Network, options: SynthesisOptions, progress: Callable[[int], object]
    ) -> tuple[Sets, Plain]:
        from safemesh.ellipsoids.synthesis.central import find_sets

        return find_sets(queued(network), options, progress)

    def load_solver(self, options: SynthesisOptions) -> None:
        import_module("safemesh.ellipsoids.admm.program")
        import_module("safemesh.conic.solvers").require_solver(options.solver)

    def find_set(
        self, subsystem: Subsystem, options: SynthesisOptions, earlier: Sequence[Plain]
    ) -> Program[Plain]:
        from safemesh.ellipsoids.admm.program import find_set

        before = list(map(FoundSet.from_plain, earlier))
        ones, own = dict.fromkeys(subsystem.model.neighbours, 1), queue_size(subsystem.model)
        sizes = yield from exchange(dict.fromkeys(ones, np.full(1, float(own))), ones)
        model = queued_model(subsystem.model, {name: int(size[0]) for name, size in sizes.items()})
        return (yield from find_set(model, subsystem.place, options, before)).to_plain()

    def share_found(self, options: SynthesisOptions, found: Sequence[Plain]) -> EllipsoidShare:
        sets = list(map(FoundSet.from_plain, found))
        own, others = tuple(one.part for one in sets), tuple(one.neighbour_P for one in sets)
        return EllipsoidShare(self.shape, options.links, own, others)

    def diagnose(
        self, network: Network, options: SynthesisOptions, error: SynthesisError
    ) -> SynthesisError:
        from safemesh.ellipsoids.synthesis.diagnosis import diagnose

        return diagnose(queued(network), options, error)

    def network_filter(
        self, certificate: Certificate, filter: str, intervention: Intervention, margin: float
    ) -> NetworkFilter:
        inner: NetworkFilter
        if filter == "implicit":
            from safemesh.ellipsoids.implicit.filter import ImplicitFilter

            inner = ImplicitFilter(certificate)
        elif filter == "local":
            inner = LocalNetwork(Agents.of(certificate), math.sqrt(max(0, ACCEPT_LEVEL - margin)))
        else:
            inner = ExplicitNetwork(Agents.of(certificate), intervention, margin)
        queues, rest = Queues(certificate.network), certificate.network.operating_input
        return DelayedNetwork(inner, queues, rest) if queues.memory else inner

    def agent_filter(
        self, subsystem: Subsystem, share: EllipsoidShare, run: RunOptions
    ) -> AgentFilter:
        sizes = share.queue_sizes(subsystem.model)
        model = queued_model(subsystem.model, sizes)
        inner: AgentFilter
        if run.filter == "implicit":
            from safemesh.ellipsoids.implicit.agent import ImplicitAgent

            inner = ImplicitAgent(model, share)
        elif run.filter == "local":
            inner = LocalFilter(model, share)
        else:
            place = subsystem.place if run.consensus == "iterative" else None
            inner = ExplicitFilter(model, share, run.intervention, place)
        swaps = share.links == "reliable" or run.traits.finds_sets
        return (
            inner
            if model is subsystem.model
            else DelayedAgent(inner, subsystem.model, sizes, swaps)
        )

    def fallback(self, model: AgentModel, share: EllipsoidShare) -> Fallback:
        whole = queued_model(model, share.queue_sizes(model))
        return lambda x, past: own_state_backup(whole, share, np.append(x, own_queue(model, past)))


UNION, PRODUCT = Ellipsoids("union"), Ellipsoids("product")
