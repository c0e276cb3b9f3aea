"""The local filter, for a product of ellipsoids: each agent keeps its own next level under 1."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from safemesh.certificate.parts import Share
from safemesh.filters.backup import tame
from safemesh.filters.choice import (
    ACCEPT_LEVEL,
    BACKUP,
    BLENDED,
    OUTSIDE,
    OUTSIDE_LEVEL,
    RANKED_REASONS,
    TIMEOUT,
    Choice,
    Indices,
)
from safemesh.filters.group import Group, Member, Screened
from safemesh.filters.inputs import draw_in
from safemesh.filters.nearest import interval_in_balls, nearest_in_balls
from safemesh.filters.prediction import MAX_CORNERS, box_corners, common_line
from safemesh.model import AgentModel, Array

_ACCEPT_RADIUS = math.sqrt(ACCEPT_LEVEL)
_AIM_INSIDE = 1e-6
"""The search aims this far inside the radius that its result is then tested against."""

_FAR = 1e4
"""Proposals are drawn in until they move the state by at most this many radii."""

_SILENCES_KEPT = 32


def choose_locally(
    group: Group, z: Array, screened: Screened, radius: float = _ACCEPT_RADIUS
) -> tuple[Array, Indices]:
    """The inputs (a, m, k) and reasons (a, k) that keep each ‖x+‖_P within `radius`."""
    coast, backups = group.coast(z), group.backups(z)
    aim: Array | float = radius - _AIM_INSIDE
    if group.leftovers:
        # The spill is convex in the input, so between these two it is at most theirs.
        ends = np.stack([screened.wanted, backups], axis=2)
        aim = aim - group.spill(group.squares(coast, ends)).max(axis=1)[:, None, None, None]
    search = _nearest_scalars if group.inputs == 1 else _nearest_vectors
    nearest = group.project(search(group, coast, screened, aim))
    highest = radius**2 if radius > 0 else -1.0
    passes = group.worst_levels(coast, nearest[:, :, None])[:, 0, 0] <= highest
    moved = np.logical_or.reduce(nearest != screened.wanted, axis=(1, 2))
    reasons = np.maximum(screened.reasons, np.where(passes, BLENDED * moved, BACKUP))
    reasons[group.levels(z)[:, 0] > OUTSIDE_LEVEL] = OUTSIDE
    return np.where((reasons <= BLENDED)[:, None], nearest[:, :, 0], backups[:, :, 0]), reasons


def _nearest_scalars(group: Group, coast: Array, screened: Screened, aim: Array | float) -> Array:
    corners = slice(group.corners)
    lowest, highest = interval_in_balls(coast[:, corners], group.B[0, :, corners], aim)
    nearest: Array = np.fmin(
        np.fmax(screened.wanted, lowest[:, 0] + group.centre), highest[:, 0] + group.centre
    )
    return nearest


def _nearest_vectors(group: Group, coast: Array, screened: Screened, aim: Array | float) -> Array:
    nearest = screened.wanted.copy()
    squares = group.squares(coast, nearest[:, :, None])[:, : group.corners].max(axis=1)[:, 0, 0]
    radii = np.broadcast_to(aim, (group.size, 1, 1, 1, 1, nearest.shape[3]))[:, 0, 0, 0, 0]
    for i, k in np.argwhere(~(np.sqrt(squares) <= radii)):
        limits = group.input_sets[i]
        B = group.B[:, i, : group.corners, :, 0, 0, 0].transpose(1, 2, 0)
        gains = np.abs(B).max(axis=(0, 1))
        far = _FAR / gains.min(where=gains > 0, initial=np.inf)
        found = nearest_in_balls(
            draw_in(screened.proposed[i, :, 0, k] - limits.centre, far),
            draw_in(nearest[i, :, 0, k] - limits.centre, far),
            coast[i, : group.corners, :, 0, 0, k],
            B,
            radii[i, k],
            limits.H,
            limits.h,
        )
        if found is not None and np.isfinite(found).all():
            nearest[i, :, 0, k] = limits.centre + found
    return nearest


class LocalFilter:
    """One agent's local filter. States and inputs are in absolute units."""

    def __init__(self, model: AgentModel, share: Share) -> None:
        self._model, self._share = model, share
        member = Member(model, share)
        self._W, self._group = member.W[0], Group([member])
        self._origin = np.concatenate(list(model.operating_states.values()))
        self._z = np.ones((1, self._group.width, 1))
        self._deviation = self._z[0, :-1, 0]
        self._drivers = [
            name for name in model.neighbours if model.A[..., model.blocks[name]].any()
        ]
        self._without = lru_cache(_SILENCES_KEPT)(self._group_without)

    @np.errstate(all="ignore")
    def decide(
        self, own_state: Array, neighbours: Mapping[str, Array], proposal: Array | None
    ) -> Choice:
        """The safe input nearest the proposal, or else the backup.

        A neighbour that is absent from `neighbours` may be anywhere in its ellipsoid.
        """
        model = self._model
        heard = [neighbours.get(name, model.operating_states[name]) for name in model.neighbours]
        deviation = np.subtract(np.concatenate([own_state, *heard]), self._origin, self._deviation)
        silent = tuple(name for name in self._drivers if name not in neighbours)
        is_measured = True
        if not math.isfinite(deviation.dot(deviation)):
            unknown = np.isnan(deviation)
            is_measured = not unknown[model.blocks[model.name]].any()
            silent = tuple(
                name
                for name in self._drivers
                if name in silent or unknown[model.blocks[name]].any()
            )
            deviation[:] = tame(deviation)
            for name in silent:
                deviation[model.blocks[name]] = 0
        screened = self._group.screen_one(proposal if is_measured else None)
        group, radius = self._without(silent) if silent else (self._group, _ACCEPT_RADIUS)
        applied, reasons = choose_locally(group, self._z, screened, radius)
        reason = reasons.item() if is_measured else OUTSIDE
        # Silence is to blame only if an input would pass with those neighbours known to be at rest.
        if (
            reason == BACKUP
            and silent
            and choose_locally(self._group, self._z, screened)[1] < BACKUP
        ):
            reason = TIMEOUT
        index = None if reason == OUTSIDE else 0
        return Choice(applied[0, : len(model.inputs), 0], RANKED_REASONS[reason], index)

    def _group_without(self, silent: tuple[str, ...]) -> tuple[Group, float]:
        """The agent and its radius, with room made for whatever the silent neighbours do.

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
        return Group([Member(disturbed, self._share)]), radius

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
