"""The whole network's explicit or local filter, laid out for batches of one size."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from safemesh.ellipsoids.filters.backup import HUGE, tame
from safemesh.ellipsoids.filters.explicit import Terms
from safemesh.ellipsoids.filters.forecast import Forecast
from safemesh.ellipsoids.filters.layout import Layout
from safemesh.ellipsoids.filters.local import LocalRule
from safemesh.ellipsoids.filters.plan import Plan
from safemesh.ellipsoids.filters.verdict import ExplicitRule
from safemesh.filters.choice import Codes, Indices
from safemesh.model import Array

Columns = tuple[Array, Codes, int | Indices]
"""The inputs, reasons and sets, with one column for each state."""


class Workspace(ABC):
    """Serves one thread at a time, and each `load` serves one call of `levels` or `decide`."""

    def __init__(self, layout: Layout, batch: int) -> None:
        self._layout = layout
        column = np.zeros((len(layout.origin) + layout.inputs + 2, batch))
        column[-2] = 1
        self._entries = column.ravel()
        self._x, self._u = np.split(column[:-2], [len(layout.origin)])
        self._forecasts = [Forecast(group, batch) for group in layout.groups]
        self._gathers = [
            (partial(column.take, given, 0, forecast.given, "clip"), forecast)
            for given, forecast in zip(layout.given, self._forecasts, strict=True)
        ]
        self._level_plan = Plan()
        self._levels = [
            one.squares(self._level_plan, last_use=True)[0, 0] for one in self._forecasts
        ]

    def load(self, x: Array, u: Array | float) -> bool:
        """Take states and proposals that stand in columns. False if a state is not finite."""
        np.subtract(x, self._layout.origin, self._x)
        self._u[:] = u
        is_finite = self._entries.dot(self._entries) < HUGE**2
        if not is_finite:
            if not np.isfinite(x).all():
                return False
            self._x[:] = tame(self._x)
        for gather, forecast in self._gathers:
            gather()
            forecast.update(is_finite)
        return True

    def levels(self) -> Array:
        """Each agent's x'Px: (sets, agents in any order, batch)."""
        self._level_plan.run()
        return np.concatenate(self._levels, axis=1)

    @abstractmethod
    def decide(self) -> Columns:
        """Filter what was loaded."""


class ExplicitWorkspace(Workspace):
    def __init__(self, layout: Layout, rule: ExplicitRule, batch: int) -> None:
        super().__init__(layout, batch)
        self._rule = rule
        self._terms = [Terms(rule, forecast) for forecast in self._forecasts]
        self._judge = rule.judge if batch == 1 else rule.judge_batch
        self._sum_plan = plan = Plan()
        sums = np.zeros((len(self._terms), rule.options + 1, layout.groups[0].sets, batch))
        for terms, total in zip(self._terms, sums, strict=True):
            # Whole numbers add exactly in any order, so a matrix product may do it.
            ones = np.ones(terms.table.shape[2])
            if batch == 1:
                plan.add(partial(terms.table.reshape(-1, len(ones)).dot, ones, total.ravel()))
            else:
                plan.add(partial(np.matmul, ones, terms.table, total))
        self._sums = plan.fold(np.add, sums)

    def decide(self) -> Columns:
        options = [terms.update() for terms in self._terms]
        self._sum_plan.run()
        verdict, settle = self._judge(self._sums), self._rule.settle
        choices = [
            settle(group, options[i], verdict) for i, group in enumerate(self._layout.groups)
        ]
        return *self._layout.collect(choices), verdict.set


class LocalWorkspace(Workspace):
    def __init__(self, layout: Layout, radius: float, batch: int) -> None:
        super().__init__(layout, batch)
        self._rules = [LocalRule(forecast, radius) for forecast in self._forecasts]

    def decide(self) -> Columns:
        return *self._layout.collect([rule.choose() for rule in self._rules]), 0
