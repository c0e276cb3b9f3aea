"""The messages that no state machine sees: the coordinator's, and a hosted fleet's."""

from dataclasses import dataclass

from safemesh.protocol.messages import Vector


@dataclass(frozen=True, slots=True)
class Status:
    """To the coordinator: a `safemesh.protocol.report.Report`, as JSON."""

    report: str


@dataclass(frozen=True, slots=True)
class Chunk:
    """To the coordinator: the bytes of one journal segment from `offset` on."""

    segment: int
    offset: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Ack:
    """From the coordinator: it holds the first `size` bytes of this segment."""

    segment: int
    size: int


@dataclass(frozen=True, slots=True)
class Stop:
    """From the coordinator: the job is over, so hand in the journal and leave."""


@dataclass(frozen=True, slots=True, eq=False)
class Proposal:
    """From a plant that is also the learner: the input wanted in one attempt, if any."""

    conversation: int
    values: Vector | None


@dataclass(frozen=True, slots=True)
class Reset:
    """From such a plant: its state has jumped, so start afresh as this incarnation."""

    incarnation: int


Control = Status | Chunk | Ack | Stop | Proposal | Reset
