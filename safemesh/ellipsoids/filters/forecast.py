"""What follows from states and proposals. Shapes are named as in `group`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from safemesh.ellipsoids.delay import queued
from safemesh.ellipsoids.filters.backup import HUGE
from safemesh.ellipsoids.filters.group import Group, Member, sort_into_groups
from safemesh.ellipsoids.parts import EllipsoidShare, SetPart, squared_norms
from safemesh.filters.choice import INVALID, Codes, Flags
from safemesh.interfaces import Decided
from safemesh.model import AgentModel, Array, consecutive_slices

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate

_ENTRIES_AT_ONCE = 200_000
"""A batch is cut into pieces whose largest array is about this long, to stay in the cache."""


class Forecast:
    """A group's next states, for flat deviations x and flat proposals that stand in columns.

    Attributes
    ----------
    invalid, reasons
        Whether each proposal (a, k) is not finite, and whether it is accepted, clipped or invalid.
    proposed, wanted
        The proposals (a, m, 1, k), before and after they are brought within the input limits. The
        operating input stands in for an invalid one.
    backups
        Each set's K x, within the input limits: (a, m, s, k).
    levels
        x'Px: (a, s, k).
    points
        W times each point of the next state, under the wanted input: (a, n, p, s, k).
    """

    def __init__(self, group: Group, x: Array, proposed: Array) -> None:
        self.group = group
        (m, a, n, p, s, _), k = group.B.shape, x.shape[1]
        x_N, u = x.take(group.states, axis=0), proposed.take(group.inputs, axis=0)[:, :, None]
        self.invalid: Flags = ~np.logical_and.reduce(np.isfinite(u), axis=(1, 2))
        self.any_invalid = bool(np.count_nonzero(self.invalid))
        if self.any_invalid:
            u = np.where(self.invalid[:, None, None], group.centre, u)
        self.proposed, self.wanted = u, group.project(u)
        self.reasons: Codes = (self.wanted != u).any(axis=(1, 2)).view(np.int8)  # CLIPPED is 1
        if self.any_invalid:
            self.reasons[self.invalid] = INVALID
        self.backups = group.project(group.centre + (group.K @ x_N).reshape(a, m, s, k))
        self.levels = squared_norms(group.W, x_N[:, :n])
        f = group.R @ x_N
        f += group.r
        features = [np.maximum(f, group.signs * f, out=f), (self.wanted - group.centre)[:, :, 0]]
        self.points = (group.QB @ np.concatenate(features, axis=1)).reshape(a, n, p, s, k)

    def squares(self, shift: Array | None = None) -> Array:
        """Each point's level (..., a, p, s, k), with the inputs moved by (..., a, m, s, k)."""
        y, out = self.points, None
        if shift is not None:
            y = np.broadcast_to(y, shift.shape[:-4] + y.shape) if not len(self.group.B) else y
            for j, B in enumerate(self.group.B):
                moved = B * shift[..., j, None, None, :, :]
                y = out = np.add(moved, y, out=moved)
        squares: Array = np.add.reduce(np.square(y, out=out), axis=-4)
        return squares

    def spill(self, squares: Array) -> Array:
        """The most that the leftover terms add to the norm of the next state: (..., a, s, k)."""
        return np.asarray(np.sqrt(squares[..., self.group.corners :, :, :]).sum(axis=-3))

    def worst(self, shift: Array | None = None) -> Array:
        """Each agent's highest next level (..., a, s, k), or with leftovers a bound on it."""
        squares = self.squares(shift)
        worst: Array = squares[..., : self.group.corners, :, :].max(axis=-3)
        return (np.sqrt(worst) + self.spill(squares)) ** 2 if self.group.has_leftovers else worst


class Agents:
    """The agents that one process filters for: one in a fleet, or all of a network's.

    `states` says where each of them, and each of their neighbours, lies in the flat state.
    """

    def __init__(
        self,
        models: Iterable[AgentModel],
        shares: Sequence[EllipsoidShare],
        states: Mapping[str, slice],
    ) -> None:
        self.models, self.links = list(models), shares[0].links
        self.inputs = consecutive_slices({one.name: len(one.inputs) for one in self.models})
        self.sets = len(shares[0].parts)
        self.members = [
            Member(model, share, states, self.inputs[model.name])
            for model, share in zip(self.models, shares, strict=True)
        ]
        self._groups = sort_into_groups(self.members)
        self._entries = max(group.QB[..., 0].size for group in self._groups)
        self._input_count = sum(len(one.inputs) for one in self.models)
        origins = {name: x for one in self.models for name, x in one.operating_states.items()}
        self.origin = np.concatenate([origins[name] for name in states])

    @classmethod
    def one(cls, model: AgentModel, share: EllipsoidShare) -> Self:
        """Its flat state is x_N."""
        return cls([model], [share], model.blocks)

    @classmethod
    def of(cls, certificate: "Certificate", *further: Mapping[str, SetPart]) -> Self:
        """A whole network, with the certificate's sets and any `further` ones."""
        network, sets = queued(certificate.network), [*certificate.sets, *further]
        models = network.agents.values()
        shares = [
            EllipsoidShare.of(one, certificate.shape, certificate.links, sets) for one in models
        ]
        return cls(models, shares, network.state_slices)

    def forecast(self, states: Array, proposed: Array) -> list[Forecast]:
        """One for each group, from absolute states and proposals that stand in rows."""
        x = np.minimum(np.maximum((states - self.origin).T, -HUGE, order="C"), HUGE)
        return [Forecast(group, x, proposed.T) for group in self._groups]

    def collect(self, choices: Sequence[tuple[Array, Codes]]) -> tuple[Array, Codes]:
        """From each group's inputs (a, m, 1, k) and reasons (a, k), flat rows of both."""
        k = choices[0][1].shape[1]
        applied, reasons = (
            np.empty((self._input_count, k)),
            np.empty((len(self.models), k), np.int8),
        )
        for group, (u, codes) in zip(self._groups, choices, strict=True):
            applied[group.inputs], reasons[group.rows] = u[:, :, 0], codes
        return applied.T, reasons.T

    def in_pieces(
        self, decide: Callable[[Array, Array], Decided], states: Array, proposed: Array, tries: int
    ) -> Decided:
        """`decide` on a long batch, for a filter that tries so many inputs at once."""
        size = max(32, _ENTRIES_AT_ONCE // (tries * self._entries))
        if len(states) <= size:
            return decide(states, proposed)
        # Once glibc has freed a large block, it keeps freed pages for the next piece to use.
        np.empty(2**21)
        starts = range(0, len(states), size)
        pieces = [decide(states[k : k + size], proposed[k : k + size]) for k in starts]
        return Decided(*map(np.concatenate, zip(*pieces, strict=True)))
