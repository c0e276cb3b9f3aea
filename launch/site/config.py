"""All that a site is told when it starts."""

from dataclasses import dataclass, replace
from typing import Self

from safemesh.certificate.share import Share
from safemesh.errors import InputError
from safemesh.interfaces import Fallback
from safemesh.kinds import kind_named, suitable_filter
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

    @classmethod
    def checked(
        cls,
        network: Network,
        share: Share | None,
        equipment: EquipmentFile,
        run: RunOptions,
        agent: str,
    ) -> Self:
        """From a verified share. A site takes nobody's word that it covers this equipment."""
        model, share_of = network.agents[agent], None if share is None else lambda _: share
        own = replace(equipment, agents={agent: equipment.agents[agent]})
        schedule = schedules(network, share_of, own, run.is_filtered)[agent]
        if not run.is_filtered:
            return cls(model, run, network.dt, equipment.skew_s, schedule)
        if share is None:
            raise InputError("a site needs a certificate for its backup")
        suitable_filter(share.shape, share.links, run.filter, run.intervention, real_time=True)
        fallback = kind_named(share.shape).method.fallback(model, share)
        return cls(model, run, network.dt, equipment.skew_s, schedule, fallback, share.digest())
