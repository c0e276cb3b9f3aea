"""The explicit filter: each agent offers a few numbers for each set, and their sums decide.

An agent's options run from the learner's input to the backup. Its terms are a table with one
column for each set, and these rows:

- for each option but the backup, the worst next level under it;
- the present level, which vouches for the backup;
- the distance from the learner's input to the backup.

Terms are whole numbers, rounded up, so that they add exactly in any order.
"""

import math
from typing import NamedTuple

import numpy as np

from safemesh.collective import Program, agree
from safemesh.ellipsoids.filters.averaging import bound_sums
from safemesh.ellipsoids.filters.backup import HUGE, tame
from safemesh.ellipsoids.filters.forecast import Agents, Forecast
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.choice import (
    ACCEPT_LEVEL,
    ACCEPTED,
    BACKUP,
    BLENDED,
    OUTSIDE,
    OUTSIDE_LEVEL,
    Choice,
    Flags,
    Indices,
    or_nan,
)
from safemesh.interfaces import AgentFilter, Decided, NetworkFilter, Sample
from safemesh.model import AgentModel, Array, Place
from safemesh.options import Intervention

LEVEL_SCALE = 2.0**30
DISTANCE_SCALE = 2.0**20
TERM_CAP = 2.0**40
"""4,096 capped terms still add exactly in a float64."""

BLEND_POINTS = 9
_ENDS = np.reshape([0.0, 1.0], (2, 1, 1, 1, 1))
"""The two ends of the way from the learner's input to the backup."""


def mix_safe_levels(under_candidates: Array, under_backup: Array) -> Array:
    """An agent's next level if it is unknown whether it will hear the decision or fall back."""
    levels: Array = np.maximum(under_candidates, under_backup)
    return levels


class ExplicitNetwork(NetworkFilter):
    """The terms of some agents, and the decision that every agent draws from the fleet's sums."""

    def __init__(self, agents: Agents, intervention: Intervention, margin: float = 0.0) -> None:
        self._agents, self._is_lossy = agents, agents.links == "lossy"
        self.options = options = BLEND_POINTS if intervention == "blend" else 2
        self._to_backup = np.linspace(0, 1, options)
        self._reasons = np.array([ACCEPTED, *[BLENDED] * (options - 2), BACKUP], np.int8)
        highest = [ACCEPT_LEVEL - margin] * (options - 1) + [1.0]
        self._highest = LEVEL_SCALE * np.reshape(highest, (-1, 1, 1))
        self._scales = np.reshape([LEVEL_SCALE] * options + [DISTANCE_SCALE], (-1, 1, 1, 1))

    def decide_batch(self, states: Array, proposed: Array, previous: Array | None) -> Decided:
        return self._agents.in_pieces(self._decide, states, proposed, self.options - 1)

    def _decide(self, states: Array, proposed: Array) -> Decided:
        """For a whole network, whose terms are the sums."""
        forecasts = self._agents.forecast(states, proposed)
        return self.from_sums(forecasts, self.terms(forecasts))

    def terms(self, forecasts: list[Forecast]) -> Array:
        """These agents' part of the sums: (options + 1, s, k)."""
        tables = [self._terms(forecast).sum(axis=1) for forecast in forecasts]
        return np.asarray(sum(tables[1:], start=tables[0]))

    def _terms(self, forecast: Forecast) -> Array:
        change = forecast.backups - forecast.wanted
        tried = self._to_backup[:, None, None, None, None]
        distance = np.abs(change[:, 0]) if change.shape[1] == 1 else np.linalg.norm(change, axis=1)
        if forecast.any_invalid:  # such an agent takes each set's backup for every option
            tried = np.maximum(tried, forecast.invalid[:, None, None])
            distance *= ~forecast.invalid[:, None]
        if self._is_lossy:
            worst = forecast.worst(tried * change)
            worst = mix_safe_levels(worst[:-1], worst[-1:])
        elif self.options > 2 or forecast.any_invalid:
            worst = forecast.worst(tried[:-1] * change)
        else:
            worst = forecast.worst()[None]
        table = np.concatenate([worst, forecast.levels[None], distance[None]])
        table *= self._scales
        terms: Array = np.fmin(np.ceil(table, out=table), TERM_CAP, out=table)  # NaN gets the cap
        return terms

    def from_sums(
        self, forecasts: list[Forecast], sums: Array, vouched: int | None = None
    ) -> Decided:
        """Of the options that pass, apply the one that changes the learners' inputs least.

        A tie goes to the earlier option, and then to the lower set. If the sums are only bounds,
        `vouched` is the set that is known to hold the state.
        """
        _, s, k = sums.shape
        passes = sums[:-1] <= self._highest
        changes = np.where(passes, self._to_backup[:, None, None] * sums[-1], np.inf)
        option, index = np.divmod(changes.reshape(self.options * s, k).argmin(axis=0), s)
        reason = self._reasons[option]
        if np.count_nonzero(passes[-1].any(axis=0)) < k:  # some state is in no set for sure
            levels = sums[-2]
            is_outside = (levels.min(axis=0) > OUTSIDE_LEVEL * LEVEL_SCALE) & (vouched is None)
            stuck = is_outside | ~passes.any(axis=(0, 1))
            option[stuck], reason[stuck], reason[is_outside] = self.options - 1, BACKUP, OUTSIDE
            index[stuck] = levels.argmin(axis=0)[stuck] if vouched is None else vouched
        choices = [
            (self._inputs(one, option, index), np.maximum(one.reasons, reason)) for one in forecasts
        ]
        return Decided(*self._agents.collect(choices), index)

    def _inputs(self, forecast: Forecast, option: Indices, index: Indices) -> Array:
        backup = forecast.backups[:, :, None, index, np.arange(len(index))]
        way = self._to_backup[option]
        if forecast.any_invalid:
            way = np.maximum(way, forecast.invalid[:, None, None])
        if self.options == 2:
            return np.where(way, backup, forecast.wanted)
        # A point between two inputs on a limit can round to just beyond it.
        return forecast.group.project((1 - way) * forecast.wanted + way * backup)


class Offer(NamedTuple):
    """`terms` go into the fleet's sums. The forecast stays with the agent until they are known."""

    terms: Array
    forecasts: list[Forecast]


class ExplicitFilter(AgentFilter):
    """One agent's explicit filter. With `averaging_at`, its place, it uses the paper's consensus.

    `ranking` marks the terms that only rank sets. The sums of the others must be upper bounds.
    """

    def __init__(
        self,
        model: AgentModel,
        share: EllipsoidShare,
        intervention: Intervention,
        averaging_at: Place | None = None,
    ) -> None:
        self._model, self._place = model, averaging_at
        self._agent = Agents.one(model, share)
        self._rule = ExplicitNetwork(self._agent, intervention)
        rows = np.arange(self._rule.options + 1)
        self.ranking: Flags = np.repeat(rows == rows[-1], self._agent.sets)

    def choose(self, sample: Sample) -> Program[Choice]:
        offer = self.offer(sample.stacked(self._model), sample.proposal)
        if self._place is None:
            sums, _ = yield from agree(offer.terms)
            return self.decide(offer, sums, None)
        # An exact sum that confirms no set proves that the state is outside; a bound does not.
        sums = yield from bound_sums(offer.terms, self.ranking, self._model.neighbours, self._place)
        is_vouched = 0 <= sample.vouched < self._agent.sets
        return self.decide(offer, sums, sample.vouched if is_vouched else None)

    @np.errstate(all="ignore")
    def offer(self, x_N: Array, proposal: Array | None) -> Offer:
        """This agent's terms, flat: whole numbers from 0 to `TERM_CAP`."""
        origin = self._agent.origin
        is_measured = np.abs(x_N - origin).max() < HUGE
        state = x_N if is_measured else origin + tame(x_N - origin)
        forecasts = self._agent.forecast(state[None], or_nan(proposal, self._model)[None])
        terms = self._rule.terms(forecasts).ravel()
        return Offer(terms if is_measured else np.full_like(terms, TERM_CAP), forecasts)

    @np.errstate(all="ignore")
    def decide(self, offer: Offer, sums: Array, vouched: int | None) -> Choice:
        table = sums.reshape(-1, self._agent.sets, 1)
        choice = self._rule.from_sums(offer.forecasts, table, vouched).as_choice()
        if choice.reason not in ("blended", "backup"):
            return choice
        # An agent's next level depends on no input but its own, so this part is its alone.
        [own] = offer.forecasts
        wanted, backup = own.worst(_ENDS * (own.backups - own.wanted))[:, 0, choice.set, 0].tolist()
        excess = wanted - backup if math.isfinite(wanted - backup) else 0.0
        return Choice(choice.applied, choice.reason, choice.set, excess=excess)
