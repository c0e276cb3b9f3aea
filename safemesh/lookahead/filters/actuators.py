"""Keeps inputs within their limits and their rate limits, in absolute units."""

from collections.abc import Mapping

import numpy as np

from safemesh.filters.inputs import input_set
from safemesh.lookahead.bounds.member import Member
from safemesh.lookahead.bounds.safe_set import LARGEST
from safemesh.model import Array, consecutive_slices


class Actuators:
    """Some agents' inputs, end to end along the last axis."""

    def __init__(self, members: Mapping[str, Member]) -> None:
        self.slices = consecutive_slices({a: len(one.model.inputs) for a, one in members.items()})
        sets = {name: input_set(member.model) for name, member in members.items()}
        self.operating = np.concatenate([one.centre for one in sets.values()])
        self.error = np.concatenate([member.input_error for member in members.values()])
        self.rounding = np.concatenate([member.input_rounding for member in members.values()])
        far = LARGEST * np.concatenate([m.scale[len(m.model.states) :] for m in members.values()])
        self._lower, self._upper = (
            np.hstack([getattr(s, k) for s in sets.values()]) for k in ("lower", "upper")
        )
        self._least = np.where(np.isinf(self._lower), self.operating - far, -np.inf)
        self._most = np.where(np.isinf(self._upper), self.operating + far, np.inf)
        self._polytopes = [(self.slices[name], one) for name, one in sets.items() if not one.is_box]
        self._fall, self._rise = np.hstack([_largest_changes(one) for one in members.values()])
        self._has_rates = bool(np.isfinite([self._fall, self._rise]).any())

    def draw_in(self, proposed: Array) -> Array:
        """Cut a proposal, on each side with no limit, to the largest that the rows can judge."""
        return np.asarray(np.minimum(np.maximum(proposed, self._least), self._most))

    def project(self, u: Array, last: Array) -> Array:
        """`u` itself if it may follow `last`, and otherwise a near input that may."""
        within: Array = np.minimum(np.maximum(u, self._lower), self._upper)
        for own, limits in self._polytopes:
            within[..., own] = limits.project(within[..., own])
        if not self._has_rates:
            return within
        slow: Array = np.minimum(np.maximum(within, last - self._fall), last + self._rise)
        for own, limits in self._polytopes:
            # On the line from the last input, since slowing one entry alone may leave the polytope.
            change, allowed = (within - last)[..., own], (slow - last)[..., own]
            shares = np.divide(allowed, change, np.ones(change.shape), where=change != 0)
            share = shares.min(axis=-1, keepdims=True)
            on_line = limits.project(last[..., own] + share * change)
            slow[..., own] = np.where(share < 1, on_line, within[..., own])
        return np.asarray(np.minimum(np.maximum(slow, self._lower), self._upper))


def _largest_changes(member: Member) -> Array:
    """How far each input may fall, and rise, in a step, with room for the error at both ends."""
    changes, limits = np.full((2, len(member.input_error)), np.inf), member.model.rate_limits
    for weights, bound in zip(limits.H, limits.h, strict=True) if limits else ():
        k = int(np.abs(weights).argmax())
        changes[int(weights[k] > 0), k] = bound / abs(weights[k]) - 2 * member.input_error[k]
    return changes
