"""How a distributed algorithm talks, with no I/O of its own.

One agent's part of an algorithm is a generator, a `Program`. It yields a request, and is resumed
with the reply. Every agent must make the same kinds of request in the same order, and every number
must be finite. A program must be deterministic: an agent that restarts runs it again, on the
replies that its neighbours kept.
"""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from safemesh.model import Array

Result = TypeVar("Result")


@dataclass(frozen=True)
class Exchange:
    """Send a flat vector to some neighbours, and wait for one of the given size from some.

    In real time, the reply lacks those that have not come when the share `due` of the step's window
    has passed.
    """

    outgoing: Mapping[str, Array]
    sizes: Mapping[str, int]
    due: float = math.inf


@dataclass(frozen=True)
class Agree:
    """Find fleet-wide sums and minima, entry by entry. Every agent gets the same bits."""

    sums: Array
    minima: Array


@dataclass(frozen=True)
class Progress:
    """Tell the log that an iteration is over. Nothing is sent to another agent.

    `size` is the fleet's geometric mean semi-axis, and `residual` its largest disagreement. They
    are None on an iteration that did not agree on them.
    """

    size: float | None = None
    residual: float | None = None


Program: TypeAlias = Generator[Exchange | Agree | Progress, Any, Result]


def exchange(
    outgoing: Mapping[str, Array], sizes: Mapping[str, int], due: float = math.inf
) -> Program[dict[str, Array]]:
    """Use as ``heard = yield from exchange(...)``."""
    heard: dict[str, Array] = yield Exchange(outgoing, sizes, due)
    return heard


def agree(sums: ArrayLike = (), minima: ArrayLike = ()) -> Program[tuple[Array, Array]]:
    """Use as ``sums, minima = yield from agree(...)``."""
    agreed: tuple[Array, Array] = yield Agree(
        np.asarray(sums, dtype=float), np.asarray(minima, dtype=float)
    )
    return agreed


def run_alone(program: Program[Result]) -> Result:
    """Run a program that speaks for the whole fleet, so that it agrees with itself."""
    reply = None
    try:
        while True:
            request = program.send(reply)
            reply = (request.sums, request.minima) if isinstance(request, Agree) else None
    except StopIteration as stop:
        result: Result = stop.value
        return result
