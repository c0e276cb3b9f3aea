"""Fleet-wide sums from talks between neighbours. Every agent that finishes holds the same bits.

No agent is ever left out of a sum: its term is positive, so that would pass unsafe inputs. While
one is silent, the dialogue does not end.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from safemesh.protocol.conversation import Dialogue, Talk
from safemesh.protocol.messages import Vector

MAX_AVERAGING_ROUNDS = 100


def swap(values: Vector, neighbours: Sequence[str]) -> Dialogue[list[Vector]]:
    """Send `values` to every neighbour, and return theirs in the neighbours' order."""
    heard = yield Talk(dict.fromkeys(neighbours, values), dict.fromkeys(neighbours, len(values)))
    return [heard[peer] for peer in neighbours]


def fold_over_tree(
    values: Vector,
    combine: Callable[[Vector, Vector], Vector],
    parent: str | None,
    children: Sequence[str],
) -> Dialogue[Vector]:
    """Combine all agents' values up a spanning tree and pass the result down: 2(N - 1) messages."""
    size = len(values)
    if children:
        heard = yield Talk({}, dict.fromkeys(children, size))
        for child in children:  # in a fixed order, so that timing cannot change the rounding
            values = combine(values, heard[child])
    if parent is not None:
        values = (yield Talk({parent: values}, {parent: size}))[parent]
    if children:
        yield Talk(dict.fromkeys(children, values), {})
    return values


class Engine(Protocol):
    """Turns each agent's terms, whole numbers of at most 2^40, into bounds on their sums."""

    is_exact: ClassVar[bool]

    def total(self, terms: Vector, ranking: NDArray[np.bool_]) -> Dialogue[Vector]:
        """An upper bound on each sum. Entries marked `ranking` need only be an estimate."""


@dataclass(frozen=True)
class ExactEngine:
    """Finite-time consensus over the spanning tree. Whole numbers below 2^53 add exactly."""

    parent: str | None
    children: tuple[str, ...]
    is_exact: ClassVar[bool] = True

    def total(self, terms: Vector, ranking: NDArray[np.bool_]) -> Dialogue[Vector]:
        return fold_over_tree(terms, np.add, self.parent, self.children)


@dataclass(frozen=True)
class IterativeEngine:
    """The paper's consensus: Metropolis averaging, then max- and min-consensus.

    Averaging keeps the fleet's mean, so after any number of rounds the largest local value bounds
    that mean from above. Max-consensus spreads it over the whole diameter. Min-consensus does the
    same for the distances, whose least entry is then b*.
    """

    neighbours: tuple[str, ...]
    fleet_size: int
    diameter: int
    is_exact: ClassVar[bool] = False

    @property
    def rounds(self) -> int:
        """Averaging slows with the square of the diameter. Fewer rounds only loosen the bound."""
        return min(10 + 4 * self.diameter**2, MAX_AVERAGING_ROUNDS)

    def total(self, terms: Vector, ranking: NDArray[np.bool_]) -> Dialogue[Vector]:
        if not self.neighbours:
            return terms
        degree = len(self.neighbours)
        degrees = yield from swap(np.array([float(degree)]), self.neighbours)
        weights = 1 / (1 + np.maximum(degree, np.concatenate(degrees)))
        values = terms
        for _ in range(self.rounds):
            heard = yield from swap(values, self.neighbours)
            values = (1 - weights.sum()) * values + weights @ np.array(heard)
        signs = np.where(ranking, -1.0, 1.0)
        values = signs * values
        for _ in range(self.diameter):
            heard = yield from swap(values, self.neighbours)
            values = np.max([values, *heard], axis=0)
        # All values are positive, so each round loses at most this share of the mean to rounding.
        rounding = 4 * (self.fleet_size + 2) ** 2 * np.finfo(float).eps
        bounds: Vector = np.ceil(signs * values * self.fleet_size * (1 + self.rounds * rounding))
        return bounds
