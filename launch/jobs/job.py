"""What a fleet is asked to do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from safemesh.model import AgentModel
from safemesh.options import PATIENCE_S, RunOptions, SynthesisOptions
from safemesh.protocol.faults import Fault
from safemesh.protocol.messages import COORDINATOR, PLANT

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.network.network import Network


@dataclass(frozen=True)
class Job:
    """Synthesise if `synthesis` is given, then run if `run` is.

    A filtered run needs one of `synthesis` and `certificate`.
    """

    network: Network
    synthesis: SynthesisOptions | None = None
    run: RunOptions | None = None
    certificate: Certificate | None = None
    faults: tuple[Fault, ...] = ()
    patience_s: float = PATIENCE_S

    def peers(self) -> dict[str, tuple[str, ...]]:
        """Every process of the fleet, with those that it may talk to. Agents come first."""
        agents = tuple(self.network.agents)
        plant = (PLANT,) if self.run else ()
        peers = {
            name: (*model.neighbours, *plant, COORDINATOR)
            for name, model in self.network.agents.items()
        }
        if self.run:
            peers[PLANT] = (*agents, COORDINATOR)
        return {**peers, COORDINATOR: (*agents, *plant)}

    def continuous(self, agent: str) -> AgentModel | None:
        """The agent's continuous model, if it is to find sets of a kind that can use one."""
        if self.synthesis and "exact" in self.synthesis.kind.covers and self.network.continuous:
            return self.network.continuous[agent]
        return None
