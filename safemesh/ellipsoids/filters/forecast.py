"""What follows from a group's states and proposals. Shapes are named as in `group`."""

import math
from functools import partial

import numpy as np

from safemesh.ellipsoids.filters.backup import HUGE
from safemesh.ellipsoids.filters.group import Group, Member
from safemesh.ellipsoids.filters.plan import Plan, filled
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.choice import ACCEPTED, INVALID, Codes, Flags
from safemesh.filters.nearest import draw_in
from safemesh.model import AgentModel, Array

_REACH = 10.0


class Forecast:
    """A group's working arrays for a batch of k states. Fill `z` and `proposed`, then `update`.

    Attributes
    ----------
    z, proposed
        The two parts of `given`: (width, a, k) and (m, 1, a, k).
    wanted
        The proposals within the input limits. The operating input stands in for an invalid one.
    reasons
        Whether each proposal (a, k) is as it came, clipped or invalid.
    invalid
        Marks the invalid proposals (a, k). It is up to date only if `any_invalid`.
    points
        W times each point under the wanted input: (n, p, 1, s, a, k).
    feedback
        Each set's K x, which may be beyond the input limits: (m, s, a, k).
    """

    def __init__(self, group: Group, batch: int = 1) -> None:
        self.group = group
        width, m, columns = group.sizes.width, group.inputs, (group.agents, batch)
        self.given = np.zeros((width + m, *columns))
        self.z, self.proposed = self.given[:width], self.given[width:, None]
        self.z[-1] = 1
        self._deviation = self.z[:-1, 0, 0]
        self._proposal = self.proposed[: len(group.input_sets[0].centre), 0, 0, 0]
        self.invalid: Flags = np.zeros(columns, dtype=bool)
        self.any_invalid = False

        self._plan = plan = Plan()
        self.wanted = self.project(plan, self.proposed)
        clipped = plan.fold(np.logical_or, plan(np.not_equal, self.wanted, self.proposed))
        self.reasons: Codes = clipped[0].view(np.int8)  # ACCEPTED is 0 and CLIPPED is 1
        rows = np.zeros((group.features + m * group.sets, *columns))
        plan.add(group.read(self.z, rows))
        if group.sizes.unsigned:
            plan(np.abs, rows[group.unsigned_rows], out=rows[group.unsigned_rows])
        plan(np.subtract, self.wanted, group.centre, out=rows[group.input_rows, None])
        self.points = np.zeros((*group.B.shape[1:-1], batch))
        plan.add(group.spread(rows[: group.features], self.points.reshape(-1, *columns)))
        self.feedback = rows[group.features :].reshape(m, group.sets, *columns)

    def update(self, is_finite: bool) -> None:
        """Bring the arrays up to date. Unless `is_finite`, look for invalid proposals first."""
        self.any_invalid = not is_finite
        if is_finite:
            self._plan.run()
            return
        self.invalid[:] = ~np.isfinite(self.proposed).all(axis=(0, 1))
        np.copyto(self.proposed, self.group.centre, where=self.invalid)
        self._plan.run()
        self.reasons[self.invalid] = INVALID

    def load(self, deviation: Array, proposal: Array | None) -> None:
        """Fill and update for one agent and one state. An agent with no input needs no proposal."""
        self._deviation[:] = deviation
        self._proposal[:] = np.nan if proposal is None else proposal
        self.update(math.isfinite(sum(self._proposal.tolist())))

    def project(self, plan: Plan, u: Array, in_place: bool = False) -> Array:
        """Plan the nearest inputs within the limits, for u (m, 1 or s, a, k)."""
        lower, upper = (filled(bound, u.shape) for bound in self.group.bounds)
        projected = plan(
            np.maximum, u, lower, out=u if in_place and not self.group.polytopes else None
        )
        plan(np.minimum, projected, upper, out=projected)
        if self.group.polytopes:
            plan.add(partial(self.group.project_polytopes, u, projected))
        return projected

    def squares(self, plan: Plan, shifts: Array | None = None, last_use: bool = False) -> Array:
        """Plan each point's x'Px, (p, c, s, a, k), with the inputs moved by (m, c, s, a, k).

        At their `last_use` the points are overwritten, which keeps a batch in the cache.
        """
        points = self.points
        if shifts is not None:
            for B, shift in zip(self.group.B, shifts, strict=True):
                moved = plan(np.multiply, B, shift)
                points = plan(np.add, moved, points, out=moved)
        points = plan(np.square, points, out=points if last_use or shifts is not None else None)
        return plan.fold(np.add, points, out=points[0] if len(points) == 2 else None)

    def spill(self, plan: Plan, squares: Array) -> Array:
        """Plan the most that the leftovers add to the norm of the next state: (c, s, a, k)."""
        return plan.fold(np.add, plan(np.sqrt, squares[self.group.corners.stop :]))

    def worst(self, plan: Plan, squares: Array, out: Array | None = None) -> Array:
        """Plan each agent's highest next level, or with leftovers a bound on it: (c, s, a, k)."""
        worst = plan.fold(np.maximum, squares[self.group.corners], out)
        if not self.group.sizes.leftovers:
            return worst
        norm = plan(np.add, plan(np.sqrt, worst), self.spill(plan, squares))
        return plan(np.square, norm, out=out)


class Levels:
    """One agent's levels in each set."""

    def __init__(self, model: AgentModel, share: EllipsoidShare) -> None:
        self._forecast = Forecast(Group([Member(model, share)]))
        self._plan = Plan()
        squares = self._forecast.squares(self._plan)
        self._now, self._next = (
            squares[0].ravel(),
            self._forecast.worst(self._plan, squares).ravel(),
        )

    def within_reach(self, u: Array, backup: Array) -> Array:
        """`u`, drawn toward `backup` until it moves the state by only a few radii of the sets.

        The nearest safe input is much the same for both, and solvers fail on a far target.
        """
        radii_a_unit = np.abs(self._forecast.group.B).max(axis=(1, 2, 3, 4, 5, 6))[: len(u)]
        change = draw_in(u - backup, HUGE)
        radii = float(np.abs(change) @ radii_a_unit)
        return u if radii <= _REACH else backup + change * (_REACH / radii)

    @np.errstate(all="ignore")
    def now_and_next(self, deviation: Array, u: Array | None) -> tuple[Array, Array]:
        """The levels at x_N's deviation, and the worst next ones: inf unless u is within limits."""
        self._forecast.load(deviation, u)
        self._plan.run()
        is_within = self._forecast.reasons.item() == ACCEPTED
        return self._now.copy(), np.where(is_within, self._next, np.inf)
