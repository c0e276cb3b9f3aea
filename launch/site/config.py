"""All that a site is told when it starts."""

from dataclasses import dataclass
from typing import Self

from safemesh.certificate.certificate import Certificate
from safemesh.errors import InputError
from safemesh.interfaces import Fallback
from safemesh.kinds import suitable_filter
from safemesh.launch.equipment.coverage import Schedule, schedules
from safemesh.launch.equipment.file import EquipmentFile
from safemesh.model import AgentModel
from safemesh.network.network import Network
from safemesh.options import RunOptions


@dataclass(frozen=True, eq=False)
class SiteConfig:
    """With no filter it has no `fallback`, and no `digest` that its agent's share must have."""

    model: AgentModel
    run: RunOptions
    period_s: float
    skew_s: float
    schedule: Schedule
    fallback: Fallback | None = None
    digest: str | None = None
    sets: int = 0

    @classmethod
    def checked(
        cls,
        network: Network,
        certificate: Certificate | None,
        equipment: EquipmentFile,
        run: RunOptions,
        agent: str,
    ) -> Self:
        """A site takes nobody's word that the proof is for this plant and this equipment."""
        model = network.agents[agent]
        schedule = schedules(network, certificate, equipment, run.is_filtered)[agent]
        if not run.is_filtered:
            return cls(model, run, network.dt, equipment.skew_s, schedule)
        if certificate is None:
            raise InputError("a site needs a certificate for its backup")
        certificate.require_network(network)
        suitable_filter(certificate.shape, certificate.links, run.filter, run.intervention, True)
        share = certificate.share(agent)
        guard = (
            certificate.kind.method.fallback(model, share),
            share.digest(),
            len(certificate.sets),
        )
        return cls(model, run, network.dt, equipment.skew_s, schedule, *guard)
