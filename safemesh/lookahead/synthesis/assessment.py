"""How good a backup is for one region: quickly for the search, and in full for the certificate."""

import math
from dataclasses import dataclass

import numpy as np

from safemesh.lookahead.bounds.forecast import Forecast, own_step_feedback
from safemesh.lookahead.bounds.region import Region
from safemesh.lookahead.bounds.safe_set import SafeSet
from safemesh.lookahead.bounds.step import one_step
from safemesh.lookahead.part import MAX_STEPS
from safemesh.model import Array

UNSTABLE, UNCERTAIN, DISTURBED = 3, 2, 1
"""Why there is no set, from the worst. A shortfall is one of these plus a fraction."""

_MARGINAL = 1 - 1e-12  # a mode that never decays, but for rounding
_SETTLED = 0.03  # what is left of the slowest mode at the search's horizon
_STEP_WORK = 1.5e7  # multiplications in one decision
_LONGEST_HORIZON = 1000
_SHORT_HORIZON = 12  # a much shorter one may keep the reach, but the box then holds inputs back
_KEPT_REACH = 0.993
_STEEPEST = 64  # times a limit, which one side of the box's shape may use
_SPARE = 0.98  # of the largest box, since the verifier does its own sums


@dataclass(frozen=True, eq=False)
class Assessment:
    """Each sample's level if there is a set. If not, a `shortfall` that falls as one comes near.

    `limit` is the owner and the words of the limit that disturbances use most of, and `used` how
    much.
    """

    levels: Array
    shortfall: float = 0.0
    limit: tuple[str, str] = ("", "")
    used: float = 0.0
    horizon: int = 1


@dataclass(frozen=True, eq=False)
class Terminal:
    """From within `box`, the backup keeps every limit and is back inside after `settling` steps."""

    horizon: int
    settling: int
    box: Array


class Judge:
    """Judges backups for one region, on the extended states in the columns of `samples`."""

    def __init__(self, region: Region, samples: Array, horizon: int | None) -> None:
        self.region, self._samples, self._horizon = region, samples, horizon
        self._step = step = one_step(region)
        self._bounds = np.minimum(step.limits.upper, step.limits.lower)
        self._rows = len(step.channel_rows) + len(step.limits.H) + region.size
        pairs = len(step.channel_rows) * len(step.first_rows)
        affordable = min(
            math.sqrt(2 * _STEP_WORK / max(pairs, 1)), _STEP_WORK / (self._rows * region.size)
        )
        self._longest = int(np.clip(affordable, 30, _LONGEST_HORIZON))

    def reach(self, assessment: Assessment) -> float:
        """The geometric mean of how far the set goes toward the limits along the samples."""
        limits, n = self.region.limits, self.region.n
        values = limits.H[:, :n] @ self._samples[:n]
        uses = np.maximum(values / limits.upper[:, None], -values / limits.lower[:, None])
        if assessment.shortfall or not uses.size:
            return 0.0
        return math.exp(np.log((uses.max(axis=0) / assessment.levels).clip(1e-9, 1)).mean())

    def cost(self, F: Array) -> float:
        """Roughly the seconds that `assess` takes, by a count that every machine agrees on."""
        steps, size = (
            max(self._search_horizon(self._decay(F)), self._horizon or 0),
            self.region.size,
        )
        generators = sum(push.generators.shape[1] for push in self._step.pushes)
        cases = self._samples.shape[1] + 4
        sums = len(self._step.channel_rows) * len(self._step.first_rows) * steps / 2 * cases
        tables = self._rows * ((size + 30) * (4 * size + generators + cases) + 200 * cases)
        building = len(self.region.members) * (2e-2 if self.region.is_continuous else 2e-3)
        building *= len(self.region.owners) < len(self.region.members)  # anew for each promise
        return float(2e-3 + building + steps * (7e-5 + (sums + tables) / 5e9))

    @np.errstate(all="ignore")
    def assess(self, F: Array) -> Assessment:
        """As `prove`, but over one horizon, with the steps after it estimated."""
        decay = self._decay(F)
        if not decay < _MARGINAL:
            return self._failure(UNSTABLE, decay)
        feedback = own_step_feedback(self._step)
        if feedback is not None and not np.isfinite(feedback).all():
            return self._failure(UNCERTAIN, math.inf)
        forecast = Forecast(self._step, F, self._search_horizon(decay))
        shape, limits, states = self._box_and_disturbed(forecast)
        T = forecast.steps
        left = states[:, :, 0].max(axis=1)
        shrinking = left[-1 - T // 8 :].max() / max(left[T // 2 - T // 8 : T // 2 + 1].max(), 1e-9)
        if not shrinking < 0.95:
            return self._failure(UNCERTAIN, shrinking)
        used = limits[T, :, 1] + (limits[T, :, 1] - limits[T // 2, :, 1]) / (1 / shrinking - 1)
        if self._horizon:
            forecast = Forecast(self._step, F, self._horizon)
        return self._with_box(forecast, shape * self._largest_box(limits, used), used)

    @np.errstate(all="ignore")
    def prove(self, F: Array) -> tuple[Assessment, Terminal | None]:
        """Find the terminal box, and the shortest horizon that a longer one adds little to."""
        decay = self._decay(F)
        if not decay < _MARGINAL:
            return self._failure(UNSTABLE, decay), None
        steps = 2 * self._search_horizon(decay)
        while True:
            forecast = Forecast(self._step, F, steps)
            shape, limits, states = self._box_and_disturbed(forecast)
            # After K steps the box is within `left` of itself, and disturbances fill `filled` of
            # it. All that is older than K steps then adds left · filled / (1 - left) of a box.
            left, filled = states.max(axis=1).T
            older = np.where(left < _SPARE, left * filled / (_SPARE - left), np.inf)
            used = limits[:, :, 1] + older[:, None] * limits[0, :, 0]
            worst = np.nan_to_num(used.max(axis=1, initial=0), nan=np.inf)
            worst[np.isinf(older) | (np.arange(steps + 1) == 0)] = np.inf
            floor = limits[-1, :, 1].max(initial=0)
            enough = worst <= floor + 0.02 * (1 - floor)
            is_hopeless = not (floor < 1 and left[-1] < 1e3 * left[: steps // 2].max())
            if enough.any() or is_hopeless or 2 * steps > min(MAX_STEPS, 16 * self._longest):
                break
            steps *= 2
        settling = int(enough.argmax() if enough.any() else worst.argmin())
        if np.isinf(worst[settling]):
            return self._failure(UNCERTAIN, left[-1]), None
        box = shape * self._largest_box(limits, used[settling])

        def with_horizon(horizon: int) -> Assessment:
            return self._with_box(Forecast(self._step, F, horizon), box, used[settling])

        horizon = self._horizon or min(
            3 * steps // 4, 2 * self._search_horizon(decay), self._longest
        )
        best = with_horizon(horizon)
        if best.shortfall:
            return best, None
        while not self._horizon and horizon > _SHORT_HORIZON:
            shorter = with_horizon(int(0.8 * horizon))
            if shorter.shortfall or np.mean(best.levels / shorter.levels) < _KEPT_REACH:
                break
            horizon = int(0.8 * horizon)
        # One step more, since an input must take the state to where that horizon is enough.
        horizon = self._horizon or horizon + 1
        return best, Terminal(horizon, settling, box)

    def _decay(self, F: Array) -> float:
        """The share of the slowest mode that is left after a step."""
        Phi = self._step.advance @ np.vstack([np.eye(self.region.size), F])
        return float(np.abs(np.linalg.eigvals(Phi)).max()) if np.isfinite(Phi).all() else math.inf

    def _search_horizon(self, decay: float) -> int:
        steps = math.log(_SETTLED) / math.log(np.clip(decay, 1e-3, 1 - 1e-9))
        return int(min(steps + 16, self._longest))

    def _box_and_disturbed(self, forecast: Forecast) -> tuple[Array, Array, Array]:
        """The box's shape; then the use of each limit, and of that shape, at each step.

        Case 0 starts in the shape, and case 1 at rest with disturbances and noise.
        """
        # A state with no limit of its own gets room for what the others can do to it.
        is_limited = (self._step.limits.H[: len(self.region.limits.H), : self.region.size]).any(0)
        # One that the backup answers very hard gets less, or the whole box would have to be tiny.
        uses = np.abs(self._step.limits.H @ forecast.closed) / self._bounds[:, None]
        sides = _STEEPEST / uses.max(axis=0, initial=_STEEPEST)
        reached = forecast.largest_states(np.where(is_limited | ~is_limited.any(), sides, 0.0))
        shape = np.where(is_limited, sides, np.maximum(reached, 1e-2))
        noise = self.region.noise
        # For all time, the noise of step 0 is like that of any other step.
        disturbed = forecast.disturbed(noise, from_step=0)
        values = np.concatenate([forecast.from_box(shape), disturbed], axis=2)
        rho = forecast.channel_sizes(values)
        limits = values[:, forecast.limit_rows] + forecast.limit_spread(rho)
        states = values[:, forecast.state_rows] + forecast.state_spread(rho)
        return shape, limits / self._bounds[:, None], states / shape[:, None]

    def _largest_box(self, limits: Array, used: Array) -> float:
        peaks = np.maximum(limits[:, :, 0].max(axis=0), 1e-3)
        return float(_SPARE * ((1 - used) / peaks).min(initial=1e3))

    def _with_box(self, forecast: Forecast, box: Array, used: Array) -> Assessment:
        labels, most = self._step.limits.labels, used.max(initial=0)
        if not most < _SPARE:
            row = int(used.argmax())
            is_lower = self._step.limits.lower[row] < self._step.limits.upper[row]
            return self._failure(DISTURBED, most, labels[row + is_lower * len(used)])
        safe_set = SafeSet(self.region, self._step, forecast, box)
        if not safe_set.room.min() > 0:
            row = int(safe_set.room.argmin())
            return self._failure(DISTURBED, 1 - safe_set.room[row], safe_set.describe(row))
        levels = np.maximum(safe_set.levels(self._samples), 1e-6)
        return Assessment(levels, horizon=forecast.steps)

    def _failure(self, cause: int, size: float, limit: tuple[str, str] = ("", "")) -> Assessment:
        size = min(size, 1e12) if size == size else 1e12
        return Assessment(np.zeros(self._samples.shape[1]), cause + size / (1 + size), limit, size)
