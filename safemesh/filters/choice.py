"""What a filter decides for one agent, and the levels at which it decides."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safemesh.model import AgentModel, Array
from safemesh.options import Reason

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Codes = NDArray[np.int8]

ACCEPT_LEVEL = 1 - 2.0**-16
"""The highest worst next level that passes. The gap to 1 absorbs every rounding error."""

OUTSIDE_LEVEL = 1 + 2.0**-17
"""Above this a state is outside. Rounding up adds at most 2^-18 over 4,096 agents."""

RANKED_REASONS: tuple[Reason, ...] = (
    "accepted",
    "clipped",
    "blended",
    "backup",
    "timeout",
    "invalid",
    "outside",
)
"""Arrays hold a reason as its index here. A fleet's one word is the highest of its agents'."""

ACCEPTED, CLIPPED, BLENDED, BACKUP, TIMEOUT, INVALID, OUTSIDE = range(len(RANKED_REASONS))


@dataclass(frozen=True, eq=False)
class Choice:
    """The input to apply in absolute units, why, and the set that vouches for it, if any does.

    The rest explains an override, for the trace alone.

    Attributes
    ----------
    by, limit
        The agents whose proposals caused it, and the label of the limit that stood in the way.
    excess
        In place of `by`, where a fleet refuses its inputs together: how much this agent's proposal
        is to blame, such as what it added to the level over its backup.
    """

    applied: Array
    reason: Reason
    set: int | None
    by: tuple[str, ...] = ()
    limit: str = ""
    excess: float = 0.0


def or_nan(proposal: Array | None, model: AgentModel) -> Array:
    """A proposal as arrays hold it: NaN stands for none."""
    return np.full(len(model.inputs), np.nan) if proposal is None else proposal
