"""A few numbers from which every agent works out its backup and its promise."""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from safemesh.lookahead.bounds.member import Member
from safemesh.lookahead.bounds.region import Region
from safemesh.lookahead.synthesis.backup import Regulator, in_step_with_neighbours
from safemesh.lookahead.synthesis.scales import farther_limits
from safemesh.model import Array

ROAMING = 0.25
"""In this share of the samples, the first, unlimited states and past inputs are not at rest."""


@dataclass(frozen=True, eq=False)
class Design:
    """What the agents search for together. Factors repeat along a longer state.

    Attributes
    ----------
    radius
        None for the whole graph.
    effort, in_step
        Which LQR the backup starts from.
    gains
        The relative change of the gain on each agent's first state, second state, and so on.
    entries
        If any, a further change of each gain of each agent.
    promises
        The logarithm of each promise, as a share of the state's farther limit or else its scale.
    """

    radius: int | None
    effort: float = 1.0
    in_step: bool = False
    gains: Array = field(default_factory=partial(np.zeros, 1))
    entries: Array = field(default_factory=partial(np.zeros, 0))
    promises: Array = field(default_factory=partial(np.zeros, 1))


class Designer:
    """Applies designs to the agents in `members`, to which more may be added."""

    def __init__(self, members: Mapping[str, Member], is_lossy: bool) -> None:
        self._members, self._is_lossy = members, is_lossy
        self._gains: dict[tuple[tuple[str, ...], bool, float], tuple[Region, Array]] = {}

    def backups(self, design: Design, names: Collection[str]) -> dict[str, dict[str, Array]]:
        """Each agent's blocks F[j], in the file's units."""
        found = {}
        for name in names:
            member = self._members[name]
            region, gain = self._regulator(design, (name,) if self._is_lossy else self._everyone())
            rows, blocks = gain[region.inputs[name]], {}
            for other, columns in region.extended.items():
                block = rows[:, columns] * (1 + np.resize(design.gains, len(columns)))
                if design.entries.size:
                    own = design.entries[self._first_entry(name) :][: block.size]
                    sizes = np.abs(block) + 0.1 * np.abs(block).max(initial=0)
                    block = block + own.reshape(block.shape) * sizes
                to_inputs = member.scale[len(member.model.states) :, None]
                blocks[other] = to_inputs * block / region.scale[columns]
            found[name] = blocks
        return found

    def promise(self, design: Design, name: str, readers: Collection[str]) -> Array:
        """Infinite for the states on which none of `readers` depends."""
        member = self._members[name]
        farther = farther_limits(member.model)
        is_read = np.zeros(len(farther), dtype=bool)
        for model in (self._members[reader].model for reader in readers):
            if design.radius is not None and name in model.neighbours:
                is_read |= model.A[:, :, model.blocks[name]].any(axis=(0, 1))
        size = np.where(np.isinf(farther), member.scale[: len(farther)], farther)
        promise = size * np.exp(np.resize(design.promises, len(farther)).clip(-12, 12))
        return np.where(is_read, np.minimum(promise, farther), np.inf)

    def _everyone(self) -> tuple[str, ...]:
        return tuple(sorted(self._members))

    def _first_entry(self, name: str) -> int:
        earlier = (self._members[other] for other in self._members if other < name)
        return sum(len(one.model.inputs) * one.extended_size for one in earlier)

    def _regulator(self, design: Design, names: tuple[str, ...]) -> tuple[Region, Array]:
        key = names, design.in_step, design.effort
        if key not in self._gains:
            members = {name: self._members[name] for name in names}
            if design.in_step:
                members = {name: in_step_with_neighbours(one) for name, one in members.items()}
            regulator = Regulator(members)
            self._gains[key] = regulator.region, regulator.gain(design.effort)
        return self._gains[key]


def samples(region: Region, count: int, seed: int) -> Array:
    """Extended states in columns, drawn evenly within the limits. All regions draw the same."""
    drawn = np.zeros((region.size, count))
    for name, member in region.members.items():
        limits, n = member.model.state_limits, len(member.model.states)
        slopes = limits.H[:, :n] / limits.h[:, None] * member.scale[:n]
        low, high = np.full((2, member.extended_size), [[-0.5], [0.5]])
        is_limited = np.pad(slopes.any(axis=0), (0, len(low) - n))
        for end, side in ((low, -1), (high, 1)):
            steepest = (side * slopes).max(axis=0, initial=0)
            end[:n][is_limited[:n]] = side / np.where(steepest > 0, steepest, 1)[is_limited[:n]]
        rng = np.random.default_rng([seed, zlib.crc32(name.encode(errors="replace"))])
        own = rng.uniform(low, high, (count, len(low))).T
        if region.limits.H.size:
            own[~is_limited, int(ROAMING * count) :] = 0
        drawn[region.extended[name]] = own
    return drawn
