"""The local filter, for a product of ellipsoids: each agent keeps its own next level under 1."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from safemesh.ellipsoids.filters.backup import HUGE, own_state_backup, tame
from safemesh.ellipsoids.filters.forecast import Forecast
from safemesh.ellipsoids.filters.group import Group, Member
from safemesh.ellipsoids.filters.plan import Plan
from safemesh.ellipsoids.filters.prediction import common_line
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.choice import (
    ACCEPT_LEVEL,
    BACKUP,
    BLENDED,
    INVALID,
    OUTSIDE,
    OUTSIDE_LEVEL,
    RANKED_REASONS,
    TIMEOUT,
    Choice,
    Codes,
)
from safemesh.filters.indexing import MAX_CORNERS, box_corners
from safemesh.filters.nearest import nearest_in_balls
from safemesh.model import AgentModel, Array

_ACCEPT_RADIUS = math.sqrt(ACCEPT_LEVEL)
_AIM_INSIDE = 1e-6
"""The search aims this far inside the radius that its result is then tested against."""

_SILENCES_KEPT = 32


class LocalRule:
    """The local filter on a group's forecast. It keeps each ‖x+‖_P within `radius`."""

    def __init__(self, forecast: Forecast, radius: float) -> None:
        self.forecast = forecast
        group, wanted = forecast.group, forecast.wanted
        self._backup_plan = Plan()
        self._backups = forecast.project(self._backup_plan, forecast.feedback)
        self._plan = plan = Plan()
        squares = forecast.squares(plan)
        aim = np.array(radius - _AIM_INSIDE)
        if group.sizes.leftovers:
            # The spill is convex in the input, so on the way to the backup it peaks at an end.
            plan.add(self._backup_plan.run)
            there = forecast.squares(plan, plan(np.subtract, self._backups, wanted)[:, None])
            spill = plan(np.maximum, forecast.spill(plan, squares), forecast.spill(plan, there))
            aim = plan(np.subtract, aim, spill)
        find = self._solve_for_one_input if group.inputs == 1 else self._search
        self._nearest = forecast.project(plan, plan(np.add, wanted, find(squares, aim)))
        # Whatever was found, only this test lets it through.
        shifts = plan(np.subtract, self._nearest, wanted)
        worst = forecast.worst(plan, forecast.squares(plan, shifts[:, None]))
        self._checks = np.zeros((2, *forecast.reasons.shape), dtype=bool)
        plan(np.less_equal, worst[0, 0], radius * abs(radius), out=self._checks[0])
        plan(np.less_equal, squares[0, 0, 0], OUTSIDE_LEVEL, out=self._checks[1])
        moved = plan.fold(np.logical_or, plan(np.not_equal, shifts, 0.0))[0].view(np.int8)
        blended = plan(np.multiply, moved, np.array(BLENDED, np.int8))
        self._reasons = plan(np.maximum, blended, forecast.reasons)

    def choose(self) -> tuple[Array, Codes]:
        """The inputs (m, 1, a, k) and reasons (a, k), for the forecast as it now stands."""
        self._plan.run()
        if np.count_nonzero(self._checks) == self._checks.size and not self.forecast.any_invalid:
            return self._nearest, self._reasons
        self._backup_plan.run()
        passes, is_inside = self._checks
        reasons = np.maximum(
            self._reasons, np.where(is_inside, BACKUP * ~passes, OUTSIDE).astype(np.int8)
        )
        return np.where(reasons > BLENDED, self._backups, self._nearest), reasons

    def _solve_for_one_input(self, squares: Array, aim: Array) -> Array:
        """Plan the least shift t from the wanted input with ‖y + b t‖ ≤ aim at each corner.

        A corner allows what lies between a parabola's roots. With none, NaN fails the later test.
        """
        plan, corners = self._plan, self.forecast.group.corners
        y, b = self.forecast.points[:, corners], self.forecast.group.B[0][:, corners]
        flatness = 1 / ((b * b).sum(axis=0) + 1e-300)
        middle = plan.fold(np.add, plan(np.multiply, y, -b * flatness))
        room = plan(np.subtract, plan(np.square, aim) if aim.ndim else aim**2, squares[corners])
        spread = plan(np.add, plan(np.multiply, room, flatness), plan(np.square, middle))
        half = plan(np.sqrt, spread)
        lowest = plan.fold(np.maximum, plan(np.subtract, middle, half))
        highest = plan.fold(np.minimum, plan(np.add, middle, half))
        return plan(np.minimum, plan(np.maximum, lowest, 0.0), highest)

    def _search(self, squares: Array, aim: Array) -> Array:
        """Plan the same for several inputs: a search for each agent and state that needs one."""
        forecast, group = self.forecast, self.forecast.group
        norms = self._plan(np.sqrt, self._plan.fold(np.maximum, squares[group.corners]))[0, 0]
        aims = np.broadcast_to(aim, (1, 1, *norms.shape))[0, 0]
        shifts = np.zeros(forecast.wanted.shape)

        def search() -> None:
            shifts[:] = 0
            for i, k in np.argwhere((norms > aims) & (forecast.reasons != INVALID)):
                limits, wanted = group.input_sets[i], forecast.wanted[:, 0, i, k]
                found = nearest_in_balls(
                    forecast.proposed[:, 0, i, k] - wanted,
                    forecast.points[:, group.corners, 0, 0, i, k].T,
                    group.B[:, :, group.corners, 0, 0, i, 0].T,
                    aims[i, k],
                    limits.H,
                    limits.h - limits.H @ (wanted - limits.centre),
                )
                if found is not None:
                    shifts[:, 0, i, k] = found

        self._plan.add(search)
        return shifts


class LocalFilter:
    """One agent's local filter. States and inputs are in absolute units."""

    def __init__(self, model: AgentModel, share: EllipsoidShare) -> None:
        self._model, self._share = model, share
        member = Member(model, share)
        self._W = member.W[0]
        self._rule = LocalRule(Forecast(Group([member])), _ACCEPT_RADIUS)
        self._origin = np.concatenate(list(model.operating_states.values()))
        self._drivers = [
            name for name in model.neighbours if model.A[..., model.blocks[name]].any()
        ]
        self._without = lru_cache(_SILENCES_KEPT)(self._rule_without)

    @np.errstate(all="ignore")
    def decide(
        self, own_state: Array, neighbours: Mapping[str, Array], proposal: Array | None
    ) -> Choice:
        """The safe input nearest the proposal, or else the backup.

        A neighbour that is absent from `neighbours` may be anywhere in its ellipsoid.
        """
        model = self._model
        heard = [neighbours.get(name, model.operating_states[name]) for name in model.neighbours]
        deviation = np.concatenate([own_state, *heard]) - self._origin
        if not deviation.dot(deviation) < HUGE**2:
            if np.isnan(own_state).any():
                return Choice(own_state_backup(model, self._share, own_state), "outside", None)
            measured = {name: x for name, x in neighbours.items() if not np.isnan(x).any()}
            if len(measured) < len(neighbours):
                return self.decide(own_state, measured, proposal)
            deviation = tame(deviation)
        silent = tuple([name for name in self._drivers if name not in neighbours])
        applied, reason = _apply(
            self._without(silent) if silent else self._rule, deviation, proposal
        )
        # Silence is to blame only if an input would pass with those neighbours known to be at rest.
        if silent and reason == BACKUP and _apply(self._rule, deviation, proposal)[1] < BACKUP:
            reason = TIMEOUT
        index = None if reason == OUTSIDE else 0
        return Choice(applied[: len(model.inputs)], RANKED_REASONS[reason], index)

    def _rule_without(self, silent: tuple[str, ...]) -> LocalRule:
        """The rule, with room made for whatever the silent neighbours do.

        One that acts along a single line becomes a disturbance. Any other takes from the radius.
        """
        model, radius = self._model, _ACCEPT_RADIUS
        columns = [model.G]
        for name in silent:
            coupling = model.A[..., model.blocks[name]]
            reach = self._reach(coupling, self._share.neighbour_P[0][name])
            line = common_line(np.hstack(list(coupling)), self._W)
            if line is None:
                radius -= reach
            else:
                columns.append(np.zeros((*model.G.shape[:2], 1)))
                columns[-1][0, :, 0] = reach * line
        disturbed = replace(model, G=np.concatenate(columns, axis=2))
        return LocalRule(Forecast(Group([Member(disturbed, self._share)])), radius)

    def _reach(self, coupling: Array, P: Array) -> float:
        """The largest ‖A_j(δ) x_j‖_P, or a bound on it, over δ and the neighbour's ellipsoid."""
        white = self._W @ coupling @ np.linalg.inv(np.linalg.cholesky(P).T)
        terms, deltas = white[1:], self._model.vertices
        if deltas is None:
            terms = terms[terms.any(axis=(1, 2))]
            if 2 ** len(terms) > MAX_CORNERS:
                return float(np.linalg.norm(white, 2, axis=(1, 2)).sum())
            deltas = box_corners(len(terms))
        return float(
            np.linalg.norm(white[0] + np.tensordot(deltas, terms, 1), 2, axis=(1, 2)).max()
        )


def _apply(rule: LocalRule, deviation: Array, proposal: Array | None) -> tuple[Array, int]:
    rule.forecast.load(deviation, proposal)
    applied, reasons = rule.choose()
    return applied.flatten(), reasons.item()
