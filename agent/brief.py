"""All that an agent is told when it starts."""

from dataclasses import dataclass

from safemesh.ellipsoids.parts import Share
from safemesh.model import AgentModel, Place
from safemesh.options import PATIENCE_S, RunOptions, SynthesisOptions


@dataclass(frozen=True, eq=False)
class Brief:
    """An agent's own model and its job.

    With `synthesis` and no `share`, it first finds its share by ADMM. With `run`, it then filters.
    """

    model: AgentModel
    place: Place
    synthesis: SynthesisOptions | None = None
    run: RunOptions | None = None
    share: Share | None = None
    patience_s: float = PATIENCE_S
