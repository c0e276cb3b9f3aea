"""The explicit filter: each agent offers a few numbers for each set, and their sums decide.

An agent's options run from the learner's input to the backup. Its terms are a table with one
column for each set, and these rows:

- for each option but the backup, the worst next level under it;
- the present level, which vouches for the backup;
- the distance from the learner's input to the backup.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from safemesh.ellipsoids.filters.backup import HUGE, tame
from safemesh.ellipsoids.filters.forecast import Forecast
from safemesh.ellipsoids.filters.group import Group, Member
from safemesh.ellipsoids.filters.plan import Plan, filled
from safemesh.ellipsoids.filters.verdict import (
    DISTANCE_SCALE,
    LEVEL_SCALE,
    TERM_CAP,
    ExplicitRule,
    Options,
)
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.choice import OUTSIDE, RANKED_REASONS, Choice, Flags
from safemesh.model import AgentModel, Array
from safemesh.options import Intervention


def mix_safe_levels(under_candidates: Array, under_backup: Array) -> Array:
    """An agent's next level if it is unknown whether it will hear the verdict or fall back."""
    levels: Array = np.maximum(under_candidates, under_backup)
    return levels


class Terms:
    """A group's terms, in `table` (options + 1, s, a, k), worked out from its forecast."""

    def __init__(self, rule: ExplicitRule, forecast: Forecast) -> None:
        self._rule, self._forecast = rule, forecast
        self.table = np.zeros((rule.options + 1, *forecast.feedback.shape[1:]))
        self._usual = self._lay_out(any_invalid=False)
        self._with_invalid: tuple[Plan, Options] | None = None

    def update(self) -> Options:
        """Fill `table`. This uses the forecast up, until its next update."""
        plan, options = self._usual
        if self._forecast.any_invalid:
            self._with_invalid = self._with_invalid or self._lay_out(any_invalid=True)
            plan, options = self._with_invalid
        plan.run()
        return options

    def _lay_out(self, any_invalid: bool) -> tuple[Plan, Options]:
        plan, rule, forecast, table = Plan(), self._rule, self._forecast, self.table
        backups = forecast.project(plan, forecast.feedback, in_place=True)
        change = plan(
            np.subtract, backups, forecast.wanted, out=table[-1:] if len(backups) == 1 else None
        )
        # Over reliable links the backup needs no test: the present level vouches for it.
        tried = rule.to_backup[: None if rule.is_lossy else -1, None, None, None]
        if any_invalid:
            # An agent with no proposal takes each set's backup for every option.
            tried = plan(np.maximum, tried, forecast.invalid)
        shifts = (
            plan(np.multiply, tried, change[:, None]) if any_invalid or len(tried) > 1 else None
        )
        squares = forecast.squares(plan, shifts, last_use=True)
        if rule.is_lossy:
            worst = forecast.worst(plan, squares)
            plan.add(partial(_store_mix_safe, worst[:-1], worst[-1:], table[:-2]))
        else:
            forecast.worst(plan, squares, out=table[:-2])
        plan(np.positive, squares[0, 0], out=table[-2])
        if len(change) == 1:
            plan(np.abs, change[0], out=table[-1])
        else:
            plan(np.sqrt, plan.fold(np.add, plan(np.square, change)), out=table[-1])
        if any_invalid:
            plan(np.multiply, table[-1], plan(np.logical_not, forecast.invalid), out=table[-1])
        _plan_whole_numbers(plan, table.reshape(len(table), -1))
        return plan, Options(forecast.wanted, backups, forecast.reasons, any_invalid)


def _plan_whole_numbers(plan: Plan, table: Array) -> None:
    """Scale, round up and saturate. Unlike minimum, fmin takes NaN to the cap."""
    scales = np.array([[LEVEL_SCALE]] * (len(table) - 1) + [[DISTANCE_SCALE]])
    plan(np.multiply, table, filled(scales, table.shape), out=table)
    plan(np.ceil, table, out=table)
    plan(np.fmin, table, filled(np.full(table.shape[1], TERM_CAP), table.shape), out=table)


def _store_mix_safe(under_candidates: Array, under_backup: Array, out: Array) -> None:
    out[:] = mix_safe_levels(under_candidates, under_backup)


class Offer(NamedTuple):
    """`terms` go into the fleet's sums. `options` stay with the agent until the verdict."""

    terms: Array
    options: Options


class ExplicitFilter:
    """One agent's explicit filter. States and inputs are in absolute units.

    `ranking` marks the terms that only rank sets. The sums of the others must be upper bounds.
    """

    def __init__(
        self, model: AgentModel, share: EllipsoidShare, intervention: Intervention
    ) -> None:
        self._group = Group([Member(model, share)])
        self._rule = ExplicitRule(len(share.parts), share.links, intervention)
        self._forecast = Forecast(self._group)
        self._terms = Terms(self._rule, self._forecast)
        self._inputs = len(model.inputs)
        self._origin = np.concatenate(list(model.operating_states.values()))
        rows = np.arange(self._rule.options + 1)
        self.ranking: Flags = np.repeat(rows == rows[-1], self._group.sets)

    @np.errstate(all="ignore")
    def offer(self, x_N: Array, proposal: Array | None) -> Offer:
        """This agent's terms, flat: whole numbers from 0 to `TERM_CAP`, rounded up."""
        deviation = x_N - self._origin
        is_measured = deviation.dot(deviation) < HUGE**2
        self._forecast.load(deviation if is_measured else tame(deviation), proposal)
        wanted, backups, reasons, any_invalid = self._terms.update()
        terms = self._terms.table.flatten()
        if not is_measured:
            terms[:] = TERM_CAP
        return Offer(terms, Options(wanted.copy(), backups.copy(), reasons.copy(), any_invalid))

    def decide(self, offer: Offer, sums: Array, vouched: int | None) -> Choice:
        """Apply the verdict that every agent draws from `sums`.

        If these are only bounds, `vouched` is the set that is known to hold the state.
        """
        verdict = self._rule.judge(sums, vouched)
        applied, reasons = self._rule.settle(self._group, offer.options, verdict)
        reason = reasons.item()
        index = None if reason == OUTSIDE else int(verdict.set)
        return Choice(applied[: self._inputs, 0, 0, 0], RANKED_REASONS[reason], index)
