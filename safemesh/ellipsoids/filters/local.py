"""The local filter, for a product of ellipsoids: each agent keeps its own next level under 1."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from safemesh.collective import Program
from safemesh.ellipsoids.filters.backup import own_state_backup
from safemesh.ellipsoids.filters.forecast import Agents, Forecast
from safemesh.ellipsoids.filters.prediction import common_line
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.choice import (
    ACCEPT_LEVEL,
    BACKUP,
    BLENDED,
    OUTSIDE,
    OUTSIDE_LEVEL,
    Choice,
    Codes,
    or_nan,
)
from safemesh.filters.indexing import MAX_CORNERS, box_corners
from safemesh.filters.nearest import nearest_in_balls
from safemesh.interfaces import AgentFilter, Decided, NetworkFilter, Sample
from safemesh.model import AgentModel, Array

_ACCEPT_RADIUS = math.sqrt(ACCEPT_LEVEL)
_AIM_INSIDE = 1e-6
"""The search aims this far inside the radius that its result is then tested against."""

_SILENCES_KEPT = 32


class LocalNetwork(NetworkFilter):
    """Gives each agent the input nearest its proposal that keeps ‖x+‖_P within `radius`."""

    def __init__(self, agents: Agents, radius: float) -> None:
        self._agents, self._radius = agents, radius

    def decide_batch(self, states: Array, proposed: Array, previous: Array | None) -> Decided:
        return self._agents.in_pieces(self._decide, states, proposed, 1)

    def _decide(self, states: Array, proposed: Array) -> Decided:
        choices = [self._choose(one) for one in self._agents.forecast(states, proposed)]
        return Decided(*self._agents.collect(choices), np.zeros(len(states), np.intp))

    def _choose(self, forecast: Forecast) -> tuple[Array, Codes]:
        group, wanted, squares = forecast.group, forecast.wanted, forecast.squares()
        aim: Array | float = self._radius - _AIM_INSIDE
        if group.has_leftovers:
            # The spill is convex in the input, so on the way to the backup it peaks at an end.
            there = forecast.squares(forecast.backups - wanted)
            aim = aim - np.maximum(forecast.spill(squares), forecast.spill(there))[:, None]
        find = _solve_for_one_input if len(group.B) == 1 else _search
        nearest = group.project(wanted + find(forecast, squares[:, : group.corners], aim))
        # Whatever was found, only this test lets it through.
        passes = forecast.worst(nearest - wanted)[:, 0] <= self._radius * abs(self._radius)
        reasons = np.where(passes, BLENDED * (nearest != wanted).any(axis=(1, 2)), BACKUP)
        reasons[~(forecast.levels[:, 0] <= OUTSIDE_LEVEL)] = OUTSIDE
        reasons = np.maximum(reasons, forecast.reasons)
        return np.where(reasons[:, None, None] > BLENDED, forecast.backups, nearest), reasons


def _solve_for_one_input(forecast: Forecast, squares: Array, aim: Array | float) -> Array:
    """The least shift t from the wanted input with ‖y + b t‖ ≤ aim at each corner y.

    A corner allows what lies between a parabola's roots. With none, NaN fails the later test.
    """
    corners = forecast.group.corners
    y, b = forecast.points[:, :, :corners], forecast.group.B[0][:, :, :corners]
    flatness = 1 / ((b * b).sum(axis=1) + 1e-300)
    middle = (y * b).sum(axis=1) * -flatness
    half = np.sqrt((aim**2 - squares) * flatness + middle**2)
    lowest, highest = (middle - half).max(axis=1), (middle + half).min(axis=1)
    return np.asarray(np.minimum(np.maximum(lowest, 0.0), highest)[:, None])


def _search(forecast: Forecast, squares: Array, aim: Array | float) -> Array:
    """The same for several inputs: a search for each agent and state that needs one."""
    group, shifts = forecast.group, np.zeros(forecast.wanted.shape)
    aims = np.broadcast_to(aim, squares[:, :1].shape)[:, 0, 0]
    is_beyond = np.sqrt(squares.max(axis=(1, 2))) > aims
    for i, k in np.argwhere(is_beyond & ~forecast.invalid & (len(group.B) > 0)):
        limits, wanted = group.limits[i], forecast.wanted[i, :, 0, k]
        found = nearest_in_balls(
            forecast.proposed[i, :, 0, k] - wanted,
            forecast.points[i, :, : group.corners, 0, k].T,
            group.B[:, i, :, : group.corners, 0, 0].T,
            aims[i, k],
            limits.H,
            limits.h - limits.H @ (wanted - limits.centre),
        )
        if found is not None:
            shifts[i, :, 0, k] = found
    return shifts


class LocalFilter(AgentFilter):
    """One agent's local filter."""

    states_due, learner_due = 0.4, 0.7

    def __init__(self, model: AgentModel, share: EllipsoidShare) -> None:
        self._model, self._share = model, share
        self._W = np.asarray(np.linalg.cholesky(share.parts[0].P).T, float)
        self._drivers = [
            name for name in model.neighbours if model.A[..., model.blocks[name]].any()
        ]
        self._without = lru_cache(_SILENCES_KEPT)(self._rule_without)
        self._without(())  # now, and not within the first step's deadline

    def choose(self, sample: Sample) -> Program[Choice]:
        yield from ()
        return self.decide(sample.state, sample.neighbours, sample.proposal)

    @np.errstate(all="ignore")
    def decide(
        self, own_state: Array, neighbours: Mapping[str, Array], proposal: Array | None
    ) -> Choice:
        """The safe input nearest the proposal, or else the backup.

        A neighbour that is absent from `neighbours` may be anywhere in its ellipsoid.
        """
        model = self._model
        if np.isnan(own_state).any():
            return Choice(own_state_backup(model, self._share, own_state), "outside", None)
        heard = {name: x for name, x in neighbours.items() if not np.isnan(x).any()}
        others = (heard.get(name, model.operating_states[name]) for name in model.neighbours)
        given = np.concatenate([own_state, *others]), or_nan(proposal, model), None
        silent = tuple(name for name in self._drivers if name not in heard)
        choice = self._without(silent).decide(*given).as_choice()
        # Silence is to blame only if an input would pass with those neighbours known to be at rest.
        if (
            silent
            and choice.reason == "backup"
            and self._without(()).decide(*given).reasons < BACKUP
        ):
            return replace(choice, reason="timeout")
        is_overridden = choice.reason in ("blended", "backup")
        return replace(choice, by=(model.name,)) if is_overridden else choice

    def _rule_without(self, silent: tuple[str, ...]) -> LocalNetwork:
        """The rule, with allowance for whatever the silent neighbours do.

        One that acts along a single line becomes a disturbance. Any other takes from the radius.
        """
        model, radius = self._model, _ACCEPT_RADIUS
        columns = [model.G]
        for name in silent:
            coupling = model.A[..., model.blocks[name]]
            push = self._largest_push(coupling, self._share.neighbour_P[0][name])
            line = common_line(np.hstack(list(coupling)), self._W)
            if line is None:
                radius -= push
            else:
                columns.append(np.zeros((*model.G.shape[:2], 1)))
                columns[-1][0, :, 0] = push * line
        disturbed = replace(model, G=np.concatenate(columns, axis=2))
        return LocalNetwork(Agents.one(disturbed, self._share), radius)

    def _largest_push(self, coupling: Array, P: Array) -> float:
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
