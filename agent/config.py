"""All that an agent is told when it starts."""

from dataclasses import dataclass

from safemesh.certificate.share import Share
from safemesh.interfaces import Subsystem
from safemesh.model import AgentModel, Place
from safemesh.options import PATIENCE_S, RunOptions, SynthesisOptions
from safemesh.protocol.messages import PLANT


@dataclass(frozen=True, eq=False)
class AgentConfig:
    """An agent's own model and its job.

    With `synthesis` and no `share`, it first finds its share. With `run`, it then filters, on the
    ticks of the process `plant`.
    """

    model: AgentModel
    place: Place
    synthesis: SynthesisOptions | None = None
    run: RunOptions | None = None
    share: Share | None = None
    patience_s: float = PATIENCE_S
    dt: float | None = None
    continuous: AgentModel | None = None
    plant: str = PLANT

    @property
    def subsystem(self) -> Subsystem:
        return Subsystem(self.model, self.place, self.dt, self.continuous)
