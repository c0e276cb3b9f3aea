"""The explicit filter: each agent offers a few numbers for each set, and their sums decide.

An agent's options run from the learner's input to the backup. Its terms are a table with one
column for each set, and these rows:

- for each option but the backup, the worst next level under it;
- the present level, which vouches for the backup;
- the distance from the learner's input to the backup.
"""

import math
from dataclasses import dataclass

import numpy as np

from safemesh.certificate.parts import Share
from safemesh.filters.backup import tame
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


@dataclass(slots=True)
class Verdict:
    """For each state of a batch: the option, its set, and the reason (an index) that they give."""

    option: Indices
    set: Indices
    reason: Indices


class ExplicitRule:
    """The explicit filter for a `Group`, whose shapes these are."""

    def __init__(self, links: Links, intervention: Intervention, margin: float = 0.0) -> None:
        self.options = BLEND_POINTS if intervention == "blend" else 2
        self._is_lossy = links == "lossy"
        self._to_backup = np.linspace(0, 1, self.options)[:, None, None]
        self._to_learner = 1 - self._to_backup
        self._scales = np.array([LEVEL_SCALE] * self.options + [DISTANCE_SCALE])[:, None, None]
        highest_levels = [ACCEPT_LEVEL - margin] * (self.options - 1) + [1.0]
        self._highest = LEVEL_SCALE * np.array(highest_levels)[:, None, None]
        self._reasons = np.array([ACCEPTED] + [BLENDED] * (self.options - 2) + [BACKUP])

    def offer(self, group: Group, z: Array, screened: Screened) -> tuple[Array, Array]:
        """The agents' options (a, m, c, s, k) and terms (a, c + 1, s, k)."""
        wanted, backups = screened.wanted, group.backups(z)
        if screened.invalid is not None:
            wanted = np.where(screened.invalid[:, None, None], backups, wanted)
        options = self._to_learner * wanted[:, :, None] + self._to_backup * backups[:, :, None]
        terms = np.empty((group.size, self.options + 1, group.sets, z.shape[2]))
        if self._is_lossy:
            worst = group.worst_levels(group.coast(z), options)
            terms[:, :-2] = mix_safe_levels(worst[:, :-1], worst[:, -1:])
        else:
            terms[:, :-2] = group.worst_levels(group.coast(z), options[:, :, :-1])
        terms[:, -2] = group.levels(z)
        change = wanted - backups
        terms[:, -1] = abs(change[:, 0]) if group.inputs == 1 else np.hypot.reduce(change, axis=1)
        terms *= self._scales
        # Unlike minimum, fmin takes NaN to the cap.
        return options, np.fmin(np.ceil(terms, out=terms), TERM_CAP, out=terms)

    def judge(self, sums: Array, vouched: int | None = None) -> Verdict:
        """Pick the passing option nearest the learners', from the sums (c + 1, s, k)."""
        _, sets, batch = sums.shape
        # The 1 keeps options in order where the distance is 0. Ties go to the lowest index.
        changes = np.where(sums[:-1] <= self._highest, self._to_backup * (sums[-1] + 1), np.inf)
        option, index = np.divmod(changes.reshape(-1, batch).argmin(axis=0), sets)
        verdict = Verdict(option, index, self._reasons[option])
        lowest = np.minimum.reduce(sums[-2])
        if np.count_nonzero(lowest <= LEVEL_SCALE) == batch:
            return verdict
        # Somewhere no set is confirmed to hold the state.
        outside = ~(lowest <= OUTSIDE_LEVEL * LEVEL_SCALE) & (vouched is None)
        stuck = outside | ~np.isfinite(changes).any(axis=(0, 1))
        verdict.option[stuck] = self.options - 1
        verdict.set[stuck] = sums[-2].argmin(axis=0)[stuck] if vouched is None else vouched
        verdict.reason[stuck] = BACKUP
        verdict.reason[outside] = OUTSIDE
        return verdict

    def settle(
        self, group: Group, options: Array, verdict: Verdict, screened: Screened
    ) -> tuple[Array, Indices]:
        """The inputs (a, m, k) and reasons (a, k)."""
        applied = options[:, :, verdict.option, verdict.set, np.arange(options.shape[4])]
        if self.options > 2:
            # A point between two inputs on a limit can round to just beyond it.
            applied = group.project(applied[:, :, None])[:, :, 0]
        return applied, np.maximum(screened.reasons, verdict.reason)


@dataclass(slots=True)
class Offer:
    """`terms` go into the fleet's sums. The rest stays with the agent until the verdict."""

    terms: Array
    options: Array
    screened: Screened


class ExplicitFilter:
    """One agent's explicit filter. States and inputs are in absolute units.

    `ranking` marks the terms that only rank sets. The sums of the others must be upper bounds.
    """

    def __init__(self, model: AgentModel, share: Share, intervention: Intervention) -> None:
        self._group = Group([Member(model, share)])
        self._rule = ExplicitRule(share.links, intervention)
        self._inputs = len(model.inputs)
        self._origin = np.concatenate(list(model.operating_states.values()))
        self._z = np.ones((1, self._group.width, 1))
        self._deviation = self._z[0, :-1, 0]
        rows = np.arange(self._rule.options + 1)
        self.ranking: Flags = np.repeat(rows == rows[-1], self._group.sets)

    @np.errstate(all="ignore")
    def offer(self, x_N: Array, proposal: Array | None) -> Offer:
        """This agent's terms: whole numbers from 0 to `TERM_CAP`, rounded up."""
        deviation = np.subtract(x_N, self._origin, out=self._deviation)
        is_measured = math.isfinite(deviation.dot(deviation))
        if not is_measured:
            deviation[:] = tame(deviation)
        screened = self._group.screen_one(proposal)
        options, terms = self._rule.offer(self._group, self._z, screened)
        if not is_measured:
            terms[:] = TERM_CAP
        return Offer(terms.ravel(), options, screened)

    def decide(self, offer: Offer, sums: Array, vouched: int | None) -> Choice:
        """Apply the verdict that every agent draws from `sums`.

        If these are only bounds, `vouched` is the set that is known to hold the state.
        """
        verdict = self._rule.judge(sums.reshape(-1, self._group.sets, 1), vouched)
        applied, reasons = self._rule.settle(self._group, offer.options, verdict, offer.screened)
        reason = reasons.item()
        index = None if reason == OUTSIDE else verdict.set.item()
        return Choice(applied[0, : self._inputs, 0], RANKED_REASONS[reason], index)
