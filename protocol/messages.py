"""The messages that state machines exchange. Vectors are flat, finite and in float64."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

PLANT = "plant"
COORDINATOR = "coordinator"
SITE = "site:"
MAX_NAMES = 16
"""In one field of a message."""


def site_of(agent: str) -> str:
    """The process that is this agent's plant, in a fleet on equipment."""
    return SITE + agent


@dataclass(frozen=True, slots=True, eq=False)
class Data:
    """Between neighbours: the `index`th vector on this link within one conversation.

    A conversation is the synthesis of one set, or one attempt at a step. Their numbers only rise.
    """

    conversation: int
    index: int
    values: Vector
    resent: bool = False


@dataclass(frozen=True, slots=True)
class Need:
    """Between neighbours: send again from `index` on. With `probe`, answer even if not ready."""

    conversation: int
    index: int
    probe: bool = False


@dataclass(frozen=True, slots=True)
class Alive:
    """A sign of life, in answer to a probe, a tick or a hello that came too early."""


@dataclass(frozen=True, slots=True)
class Hello:
    """Agent to plant: this incarnation is up, and holds the share with this digest.

    `share` holds the sets that it found, as JSON, for a plant that has no certificate yet.
    """

    incarnation: int
    digest: str
    share: str = ""


@dataclass(frozen=True, slots=True)
class Refusal:
    """Plant to agent: this incarnation cannot join, and why."""

    incarnation: int
    cause: str


@dataclass(frozen=True, slots=True, eq=False)
class Tick:
    """Plant to agent: a measurement, which opens one attempt at a step.

    `incarnation` is the agent's, as the plant knew it when the attempt began. `applied`, `reason`
    and `vouched` tell of the step before: its input, why, and its set (-1 for none). The tick
    numbered as the run's length carries the last state, and asks for nothing.

    `earlier` holds the inputs that the actuator committed to before `applied`, end to end and
    newest first, as far as a delay makes them matter. `window` is the fleet's shortest delay as a
    share of the period, if that is less than 1: the deadline shrinks by it.

    Nothing that the neighbours in `distrusted` say in this step may be used, and nothing is said
    to them: their clocks are not known to agree with this site's.
    """

    conversation: int
    step: int
    incarnation: int
    state: Vector
    applied: Vector
    reason: str
    vouched: int
    earlier: Vector = field(default_factory=lambda: np.zeros(0))
    window: float = 1.0
    distrusted: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Command:
    """Agent to plant: the input for one attempt, and what the trace says of it.

    `set` is -1 for none. `messages` counts those sent to neighbours since the last command. `by`,
    `limit` and `excess` explain an override, as in `safemesh.filters.choice.Choice`.
    """

    conversation: int
    applied: Vector
    proposed: Vector | None
    reason: str
    set: int
    messages: int
    by: tuple[str, ...] = ()
    limit: str = ""
    excess: float = 0.0


@dataclass(frozen=True, slots=True)
class Ping:
    """Between neighbours' sites: what time is it? With the sender's view of the run.

    `asked_at_s` is on the sender's steady clock. `origin` and `step` are -1 before the run.
    """

    asked_at_s: float
    is_ready: bool
    origin: int
    step: int


@dataclass(frozen=True, slots=True)
class Pong:
    """The answer to a ping, in seconds since 1970."""

    asked_at_s: float
    time: float


Message = Data | Need | Alive | Hello | Refusal | Tick | Command | Ping | Pong
