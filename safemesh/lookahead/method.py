"""The look-ahead set's row in the table of kinds. An agent loads only what its phase needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from safemesh.certificate.failure import Failure, list_failures
from safemesh.collective import Program, agree, run_alone
from safemesh.errors import InputError, SynthesisError
from safemesh.interfaces import (
    AgentFilter,
    Fallback,
    Geometry,
    Method,
    NetworkFilter,
    Sets,
    Subsystem,
)
from safemesh.lookahead.filters.agent import LookAheadAgent, OwnBackup
from safemesh.lookahead.part import MAX_STEPS, Part
from safemesh.lookahead.share import RegionShare
from safemesh.lookahead.synthesis import program
from safemesh.lookahead.verifier.checks import check_agent, check_certificate, check_region
from safemesh.model import AgentModel, Array, Plain
from safemesh.options import Intervention, Links, RunOptions, SynthesisOptions

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.lookahead.geometry import LookAheadGeometry
    from safemesh.network.network import Network


class LookAhead(Method):
    verifies_shares = True

    def read_part(self, data: object, network: Network, agent: str) -> Part:
        from safemesh.lookahead.document import read_part

        return read_part(data, network, agent)

    def verify(self, network: Network, links: Links, sets: Sets) -> list[Failure]:
        if len(sets) != 1 or not all(isinstance(part, Part) for part in sets[0].values()):
            return [Failure(None, "form", "a look-ahead certificate has one set, of its own kind")]
        continuous = _continuous(network)
        dt = network.dt if continuous else None
        return check_certificate(continuous or network.agents, dt, links == "lossy", sets[0])

    def share(self, certificate: Certificate, agent: str) -> RegionShare:
        members = cast("LookAheadGeometry", certificate.geometry).members
        return RegionShare.of(agent, certificate.links, members, certificate.sets[0])

    def read_share(self, plain: Plain) -> RegionShare:
        return RegionShare.from_plain(plain)

    def verify_share(self, network: Network, share: RegionShare) -> list[Failure]:
        continuous, own = _continuous(network), share.part
        parts = {name: replace(own, promise=promise) for name, promise in share.promises.items()}
        for name, member in share.members.items():
            sizes = {key: getattr(member, key) for key in ("noise", "input_error", "scale")}
            parts[name] = replace(parts[name], F=share.backups[name], **sizes)
        parts[share.agent] = own
        models, dt = continuous or network.agents, network.dt if continuous else None
        return check_agent(models, dt, share.links == "lossy", parts, share.agent)

    def tolerances(self, share: RegionShare) -> tuple[Array, Array]:
        return share.part.noise, share.part.input_error

    def geometry(self, certificate: Certificate) -> Geometry:
        from safemesh.lookahead.geometry import LookAheadGeometry

        return LookAheadGeometry(certificate)

    def cost_warning(self, network: Network, options: SynthesisOptions) -> None:
        if options.horizon is not None and options.horizon > MAX_STEPS:
            raise InputError(f"horizon must be at most {MAX_STEPS}, not {options.horizon}")
        if options.links == "reliable" and options.radius is not None:
            raise InputError(
                "with reliable links the backup uses every state, so the region is the whole "
                "graph: leave out the radius"
            )

    def synthesize(
        self, network: Network, options: SynthesisOptions, progress: Callable[[int], object]
    ) -> tuple[Sets, Plain]:
        continuous = _continuous(network) or {}
        everyone = {
            name: Subsystem(model, network.places[name], network.dt, continuous.get(name))
            for name, model in network.agents.items()
        }
        found = run_alone(program.synthesize(everyone, options))
        progress(1)
        return [found.parts], {
            "method": "central",
            "iterations": [found.evaluations],
            "seed": options.seed,
        }

    def find_set(
        self, subsystem: Subsystem, options: SynthesisOptions, earlier: Sequence[Plain]
    ) -> Program[Plain]:
        name = subsystem.model.name
        found = yield from program.synthesize({name: subsystem}, options)
        models = {other: member.model for other, member in found.members.items()}
        failures = check_region(models, found.members[name].dt, found.parts, [name])
        if (yield from agree(sums=[len(failures)]))[0][0]:
            own = list_failures(failures) or "another agent's region"
            raise SynthesisError(f"the verifier refused the set: {own}", "numerical failure")
        return {
            "part": found.parts[name].to_plain(),
            "share": RegionShare.of(name, options.links, found.members, found.parts).to_plain(),
            "iterations": found.evaluations,
            "reached": True,
            "notes": [],
        }

    def share_found(self, options: SynthesisOptions, found: Sequence[Plain]) -> RegionShare:
        return RegionShare.from_plain(found[0]["share"])

    def network_filter(
        self, certificate: Certificate, filter: str, intervention: Intervention, margin: float
    ) -> NetworkFilter:
        from safemesh.lookahead.filters.network import LookAheadNetwork

        regions = cast("LookAheadGeometry", certificate.geometry).regions
        return LookAheadNetwork(certificate.network, regions, margin)

    def agent_filter(
        self, subsystem: Subsystem, share: RegionShare, run: RunOptions
    ) -> AgentFilter:
        return LookAheadAgent(share)

    def fallback(self, model: AgentModel, share: RegionShare) -> Fallback:
        return OwnBackup(share)


def _continuous(network: Network) -> dict[str, AgentModel] | None:
    """The continuous models, if the guarantee is for them."""
    return network.continuous if network.discretization == "exact" else None


LOOKAHEAD = LookAhead()
