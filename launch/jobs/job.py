"""What a fleet is asked to do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from safemesh.errors import InputError
from safemesh.model import AgentModel
from safemesh.options import PATIENCE_S, RunOptions, SynthesisOptions, require_count
from safemesh.protocol.faults import Fault
from safemesh.protocol.messages import COORDINATOR, PLANT, site_of

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.launch.equipment.file import EquipmentFile
    from safemesh.network.network import Network

FOREVER = 2**53
"""The steps of a run that has no end."""

EQUIPMENT = "equipment"
"""The plant of a run that has sites."""

_KEEP = 100_000


def run_length(steps: int, forever: bool, keep: int | None) -> tuple[int, int | None]:
    """A run's `steps` and its job's `keep`, from the three flags."""
    if not forever:
        if keep is not None:
            raise InputError("--keep needs --forever: a run of fixed length keeps every step")
        return steps, None
    if steps != RunOptions.steps:
        raise InputError("give --steps or --forever, not both")
    keep = _KEEP if keep is None else keep
    require_count("--keep", keep, 1)
    return FOREVER, keep


@dataclass(frozen=True)
class Job:
    """Synthesise if `synthesis` is given, then run if `run` is.

    A filtered run needs one of `synthesis` and `certificate`. With `keep` the run has no end, and
    its folder holds the last so many steps. With `equipment`, each agent has a site in place of
    the one plant.
    """

    network: Network
    synthesis: SynthesisOptions | None = None
    run: RunOptions | None = None
    certificate: Certificate | None = None
    faults: tuple[Fault, ...] = ()
    patience_s: float = PATIENCE_S
    keep: int | None = None
    equipment: EquipmentFile | None = None

    @property
    def sites(self) -> dict[str, str]:
        """The agent of each site."""
        has_sites = self.equipment is not None and self.run is not None
        return {site_of(agent): agent for agent in self.network.agents if has_sites}

    def peers(self) -> dict[str, tuple[str, ...]]:
        """Every process of the fleet, with those that it may talk to. Agents come first."""
        agents = tuple(self.network.agents)
        if self.sites:
            near = {name: model.neighbours for name, model in self.network.agents.items()}
            return {
                **{a: (*near[a], site_of(a), COORDINATOR) for a in agents},
                **{site_of(a): (a, *map(site_of, near[a]), COORDINATOR) for a in agents},
                COORDINATOR: (*agents, *self.sites),
            }
        plant = (PLANT,) if self.run else ()
        peers = {
            name: (*model.neighbours, *plant, COORDINATOR)
            for name, model in self.network.agents.items()
        }
        if self.run:
            peers[PLANT] = (*agents, COORDINATOR)
        return {**peers, COORDINATOR: (*agents, *plant)}

    def continuous(self, agent: str) -> AgentModel | None:
        """The agent's continuous model, if it is to find sets that hold for that model."""
        if self.synthesis and "exact" in self.network.features and self.network.continuous:
            return self.network.continuous[agent]
        return None
