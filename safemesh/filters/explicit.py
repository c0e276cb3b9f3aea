"""The explicit filter: each agent offers a few numbers for each set, and their sums decide.

An agent's options run from the learner's input to the backup. Its terms are a table with one
column for each set, and these rows:

- for each option but the backup, the worst next level under it;
- the present level, which vouches for the backup;
- the distance from the learner's input to the backup.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safemesh.certificate.parts import Share
from safemesh.filters.backup import HUGE, tame
from safemesh.filters.choice import (
    ACCEPT_LEVEL,
    ACCEPTED,
    BACKUP,
    BLENDED,
    OUTSIDE,
    OUTSIDE_LEVEL,
    RANKED_REASONS,
    Choice,
    Flags,
    Indices,
)
from safemesh.filters.group import Group, Member, Screened
from safemesh.model import AgentModel, Array
from safemesh.options import Intervention, Links

LEVEL_SCALE = 2.0**30
DISTANCE_SCALE = 2.0**20
TERM_CAP = 2.0**40
"""4,096 capped terms still add exactly in a float64."""

BLEND_POINTS = 9


def mix_safe_levels(under_candidates: Array, under_backup: Array) -> Array:
    """An agent's next level if it is unknown whether it will hear the verdict or fall back."""
    levels: Array = np.maximum(under_candidates, under_backup)
    return levels


class Verdict(NamedTuple):
    """The option, its set, and the reason that they give: numbers, or arrays for a batch."""

    option: int | Indices
    set: int | Indices
    reason: int | Indices


@dataclass(slots=True)
class Offer:
    """`terms` go into the fleet's sums. The rest stays with the agents until the verdict."""

    terms: Array
    screened: Screened
    backups: Array


class ExplicitRule:
    """The explicit filter for a `Group`, whose shapes these are."""

    def __init__(
        self, sets: int, links: Links, intervention: Intervention, margin: float = 0.0
    ) -> None:
        self.options = BLEND_POINTS if intervention == "blend" else 2
        self._sets = sets
        self._is_lossy = links == "lossy"
        self._to_backup = np.linspace(0, 1, self.options)
        tried = self._to_backup if self._is_lossy else self._to_backup[:-1]
        self._tried = tried[:, None, None, None]
        self._weights = self._to_backup[:, None, None]
        highest = [ACCEPT_LEVEL - margin] * (self.options - 1) + [1.0]
        self._highest = LEVEL_SCALE * np.repeat(highest, sets).reshape(-1, sets, 1)
        self._reasons = [ACCEPTED] + [BLENDED] * (self.options - 2) + [BACKUP]

    def offer(self, group: Group, z: Array, screened: Screened) -> Offer:
        """The agents' terms, of shape (options + 1, s, a, k)."""
        wanted, invalid = screened.wanted, screened.invalid
        points, backups = group.look_ahead(z, wanted)
        change = backups - wanted
        shifts = None
        if invalid is not None:
            # An agent with no proposal takes each set's backup for every option.
            shifts = np.where(invalid, 1.0, self._tried) * change[:, None]
            change = np.where(invalid, 0.0, change)
        elif len(self._tried) > 1:
            shifts = self._tried * change[:, None]
        squares = group.squares(points, shifts)
        worst = group.worst(squares)
        if self._is_lossy:
            worst = mix_safe_levels(worst[:-1], worst[-1:])
        distances = np.abs(change) if group.inputs == 1 else np.hypot.reduce(change, keepdims=True)
        distances *= DISTANCE_SCALE / LEVEL_SCALE
        terms = np.concatenate([worst, squares[0, :1], distances])
        terms *= LEVEL_SCALE
        # Unlike minimum, fmin takes NaN to the cap.
        return Offer(np.fmin(np.ceil(terms, out=terms), TERM_CAP, out=terms), screened, backups)

    def judge(self, sums: Array, vouched: int | None = None) -> Verdict:
        """The verdict for one state, from its sums (options + 1, s, 1)."""
        changes = self._changes(sums)
        best = int(changes.argmin())
        levels = sums[-2, :, 0].tolist()
        lowest = min(levels)
        if vouched is None and not lowest <= OUTSIDE_LEVEL * LEVEL_SCALE:
            return Verdict(self.options - 1, levels.index(lowest), OUTSIDE)
        if changes.item(best) == math.inf:
            kept = levels.index(lowest) if vouched is None else vouched
            return Verdict(self.options - 1, kept, BACKUP)
        option, index = divmod(best, self._sets)
        return Verdict(option, index, self._reasons[option])

    def judge_batch(self, sums: Array) -> Verdict:
        """`judge` for each column of exact sums."""
        best = self._changes(sums).reshape(-1, sums.shape[2]).argmin(axis=0)
        option, index = np.divmod(best, self._sets)
        reason = np.take(self._reasons, option)
        for k in np.flatnonzero(sums[-2].min(axis=0) > LEVEL_SCALE):
            option[k], index[k], reason[k] = self.judge(sums[:, :, k, None])
        return Verdict(option, index, reason)

    def _changes(self, sums: Array) -> Array:
        """How far each option of each set is from the learners' inputs, or inf if it fails.

        The first least entry wins, so a tie goes to the earlier option and then the lower set.
        """
        return np.where(sums[:-1] <= self._highest, self._weights * sums[-1], np.inf)

    def settle(self, group: Group, offer: Offer, verdict: Verdict) -> tuple[Array, Indices]:
        """The agents' inputs (m, 1, a, k) and reasons (a, k)."""
        screened = offer.screened
        if isinstance(verdict.set, int):
            backup = offer.backups[:, verdict.set, None]
        else:
            backup = np.take_along_axis(offer.backups, verdict.set[None, None, None], axis=1)
        if isinstance(verdict.option, int) and verdict.reason != BLENDED:
            applied = backup if verdict.option else screened.wanted
        else:
            share = self._to_backup[verdict.option]
            # A point between two inputs on a limit can round to just beyond it.
            applied = group.project((1 - share) * screened.wanted + share * backup)
        if screened.invalid is not None:
            applied = np.where(screened.invalid, backup, applied)
        return applied, np.maximum(screened.reasons, verdict.reason)


class ExplicitFilter:
    """One agent's explicit filter. States and inputs are in absolute units.

    `ranking` marks the terms that only rank sets. The sums of the others must be upper bounds.
    """

    def __init__(self, model: AgentModel, share: Share, intervention: Intervention) -> None:
        self._group = Group([Member(model, share)])
        self._rule = ExplicitRule(len(share.parts), share.links, intervention)
        self._inputs = len(model.inputs)
        self._origin = np.concatenate([*model.operating_states.values(), [0.0]])
        self._one = np.ones(1)
        rows = np.arange(self._rule.options + 1)
        self.ranking: Flags = np.repeat(rows == rows[-1], self._group.sets)

    @np.errstate(all="ignore")
    def offer(self, x_N: Array, proposal: Array | None) -> Offer:
        """This agent's terms, flat: whole numbers from 0 to `TERM_CAP`, rounded up."""
        z = np.concatenate([x_N, self._one]) - self._origin
        is_measured = z.dot(z) < HUGE**2
        if not is_measured:
            z = tame(z)
        offer = self._rule.offer(self._group, z[:, None, None], self._group.screen_one(proposal))
        offer.terms = offer.terms.ravel()
        if not is_measured:
            offer.terms[:] = TERM_CAP
        return offer

    def decide(self, offer: Offer, sums: Array, vouched: int | None) -> Choice:
        """Apply the verdict that every agent draws from `sums`.

        If these are only bounds, `vouched` is the set that is known to hold the state.
        """
        verdict = self._rule.judge(sums.reshape(-1, self._group.sets, 1), vouched)
        applied, reasons = self._rule.settle(self._group, offer, verdict)
        reason = reasons.item()
        index = None if reason == OUTSIDE else int(verdict.set)
        return Choice(applied[: self._inputs, 0, 0, 0], RANKED_REASONS[reason], index)
