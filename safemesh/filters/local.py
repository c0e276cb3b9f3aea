"""The local filter, for a product of ellipsoids: each agent keeps its own next level under 1."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from safemesh.certificate.parts import Share
from safemesh.filters.backup import HUGE, own_state_backup, tame
from safemesh.filters.choice import (
    ACCEPT_LEVEL,
    ACCEPTED,
    BACKUP,
    BLENDED,
    INVALID,
    OUTSIDE,
    OUTSIDE_LEVEL,
    RANKED_REASONS,
    TIMEOUT,
    Choice,
    Flags,
    Indices,
)
from safemesh.filters.group import Group, Member, Screened
from safemesh.filters.nearest import nearest_in_balls
from safemesh.filters.prediction import MAX_CORNERS, box_corners, common_line
from safemesh.model import AgentModel, Array

_ACCEPT_RADIUS = math.sqrt(ACCEPT_LEVEL)
_AIM_INSIDE = 1e-6
"""The search aims this far inside the radius that its result is then tested against."""

_SILENCES_KEPT = 32


class LocalRule:
    """The local filter for a `Group`, whose shapes these are. It keeps ‖x+‖_P within `radius`."""

    def __init__(self, group: Group, radius: float) -> None:
        self.group = group
        self._radius = radius
        self._highest = radius * abs(radius)
        # For one input: each corner moves along its b, and ‖y + b t‖² is a parabola in t.
        self._flatness = 1 / (np.add.reduce(group.B[0] ** 2)[group.corners] + 1e-300)
        self._toward_centre = -group.B[0][:, group.corners] * self._flatness

    def choose(self, z: Array, screened: Screened) -> tuple[Array, Indices]:
        """The agents' inputs (m, 1, a, k) and reasons (a, k)."""
        group, wanted = self.group, screened.wanted
        points, backups = group.look_ahead(z, wanted)
        squares = group.squares(points)
        applied, reasons = wanted, screened.reasons
        passes = group.worst(squares) <= self._highest
        if np.count_nonzero(passes) < passes.size:
            shifts = self._shifts_to_safety(points, squares, backups, screened, passes[0, 0])
            applied = np.where(passes, wanted, group.project(wanted + shifts))
            # Whatever the search found, only this test lets it through.
            worst = group.worst(group.squares(points, (applied - wanted)[:, None]))
            outcome = np.where(worst <= self._highest, BLENDED, BACKUP)
            outcome[passes] = ACCEPTED
            reasons = np.maximum(reasons, outcome[0, 0])
        reasons = np.maximum(reasons, OUTSIDE * (squares[0, 0, 0] > OUTSIDE_LEVEL))
        return np.where(reasons > BLENDED, backups, applied), reasons

    def _shifts_to_safety(
        self, points: Array, squares: Array, backups: Array, screened: Screened, passes: Flags
    ) -> Array:
        """From the wanted input to the nearest safe one (m, 1, a, k), if there is one."""
        group = self.group
        aim: Array | float = self._radius - _AIM_INSIDE
        if group.sizes.leftovers:
            # The spill is convex in the input, so on the way to the backup it peaks at an end.
            at_backup = group.squares(points, (backups - screened.wanted)[:, None])
            aim = aim - np.maximum(group.spill(squares), group.spill(at_backup))
        if group.inputs > 1:
            aims = np.broadcast_to(aim, (1, 1, *passes.shape))[0, 0]
            return self._search(points, screened, aims, passes)
        # A corner allows what lies between its parabola's roots. With none, NaN fails the test.
        middle = np.add.reduce(points[:, group.corners] * self._toward_centre)
        half = np.sqrt(middle * middle + (aim * aim - squares[group.corners]) * self._flatness)
        lowest = np.maximum.reduce(middle - half, initial=0.0)
        shifts: Array = np.minimum(lowest, np.minimum.reduce(middle + half))
        return shifts

    def _search(self, points: Array, screened: Screened, aims: Array, passes: Flags) -> Array:
        group = self.group
        shifts = np.zeros(screened.wanted.shape)
        for i, k in np.argwhere(~passes & (screened.reasons != INVALID)):
            limits, wanted = group.input_sets[i], screened.wanted[:, 0, i, k]
            found = nearest_in_balls(
                screened.proposed[:, 0, i, k] - wanted,
                points[:, group.corners, 0, 0, i, k].T,
                group.B[:, :, group.corners, 0, 0, i, 0].T,
                aims[i, k],
                limits.H,
                limits.h - limits.H @ (wanted - limits.centre),
            )
            if found is not None:
                shifts[:, 0, i, k] = found
        return shifts


class LocalFilter:
    """One agent's local filter. States and inputs are in absolute units."""

    def __init__(self, model: AgentModel, share: Share) -> None:
        self._model, self._share = model, share
        member = Member(model, share)
        self._W = member.W[0]
        self._rule = LocalRule(Group([member]), _ACCEPT_RADIUS)
        self._origin = np.concatenate([*model.operating_states.values(), [0.0]])
        self._one = np.ones(1)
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
        z = np.concatenate([own_state, *heard, self._one]) - self._origin
        if not z.dot(z) < HUGE**2:
            if np.isnan(own_state).any():
                return Choice(own_state_backup(model, self._share, own_state), "outside", None)
            measured = {name: x for name, x in neighbours.items() if not np.isnan(x).any()}
            if len(measured) < len(neighbours):
                return self.decide(own_state, measured, proposal)
            z = tame(z)
        z = z[:, None, None]
        screened = self._rule.group.screen_one(proposal)
        silent = tuple([name for name in self._drivers if name not in neighbours])
        applied, reasons = (self._without(silent) if silent else self._rule).choose(z, screened)
        reason = reasons.item()
        # Silence is to blame only if an input would pass with those neighbours known to be at rest.
        if silent and reason == BACKUP and self._rule.choose(z, screened)[1].item() < BACKUP:
            reason = TIMEOUT
        index = None if reason == OUTSIDE else 0
        return Choice(applied[: len(model.inputs), 0, 0, 0], RANKED_REASONS[reason], index)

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
        return LocalRule(Group([Member(disturbed, self._share)]), radius)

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
