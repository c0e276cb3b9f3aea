"""What a state machine is. The driver runs one over ZeroMQ, and the simulator runs many."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from safemesh.errors import SafemeshError, SynthesisError
from safemesh.protocol.messages import Message

Phase = Literal["synthesis", "waiting", "run", "done"]


@dataclass(frozen=True, slots=True)
class Send:
    """Try once to deliver a message. It may be lost, late or repeated."""

    peer: str
    message: Message


@dataclass(frozen=True, slots=True)
class Record:
    """Keep plain data for the coordinator. The kinds are listed in `safemesh.records.writer`."""

    kind: str
    data: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Work:
    """Run `job` where it cannot hold the machine up, then pass its result to `finish`.

    A machine has at most one job out at a time. A job never raises, but may never return.
    """

    job: Callable[[], object]
    finish: Callable[[Any, float], "list[Effect]"]


Effect = Send | Record | Work


def finish_record(process: str, error: SafemeshError | None) -> Record:
    """The record with which `process` ends its work, well or with `error`."""
    if error is None:
        return Record("finish", {"ok": True, "cause": None, "exit_status": 0})
    data = {"ok": False, "cause": f"{process}: {error}", "exit_status": error.exit_status}
    if isinstance(error, SynthesisError):  # the whole fleet's finding, not this process's
        data |= {"cause": str(error), "outcome": error.outcome, "agents": list(error.agents)}
    return Record("finish", data)


class Machine(Protocol):
    """A process's logic, without I/O. Time is an input, in seconds on any steady clock.

    A machine ends its work with a record of kind "finish". It still answers messages after that,
    since a peer may have missed its last one.
    """

    counters: Counter[str]
    """What it has dropped or missed, for the status."""

    @property
    def phase(self) -> Phase: ...

    @property
    def step(self) -> int:
        """The step in a run; in synthesis, the iteration, counted over all sets."""

    @property
    def wake_at_s(self) -> float:
        """When to call `wake`, or infinity. It may change with every call."""

    def start(self, now_s: float) -> list[Effect]: ...

    def receive(self, sender: str, message: Message, now_s: float) -> list[Effect]:
        """Take a message whose `sender` the link has authenticated."""

    def wake(self, now_s: float) -> list[Effect]: ...
