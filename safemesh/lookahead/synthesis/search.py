"""The search for the design with the largest reach, by consensus on each one's score."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from safemesh.collective import Program, Progress, agree
from safemesh.lookahead.bounds.graph import distances
from safemesh.lookahead.bounds.member import Member
from safemesh.lookahead.bounds.region import Region
from safemesh.lookahead.synthesis.assessment import Assessment, Judge
from safemesh.lookahead.synthesis.design import ROAMING, Design, Designer, samples
from safemesh.lookahead.synthesis.evolution import minimise
from safemesh.model import Array, Plain
from safemesh.options import SynthesisOptions

_EFFORTS = 4.0 ** np.arange(-3, 5)
_MOST_FACTORS = 8
_MOST_ENTRIES = 24
_STAGES = {"promises": (0.5, 8, 1.0), "gains": (8.0, 20, 0.95), "entries": (14.0, 24, 0.85)}
"""For what is tuned: its seconds, its evaluations for each number, and a reach that will do."""
_HORIZON_PRICE = 0.015  # of the reach, for a horizon that is e times as long
_NO_SET = 100.0
_MOST_JUDGES = 5


@dataclass(frozen=True)
class Score:
    """The fleet's view of a design, with the level of each sample. `reach` is the worst judge's."""

    shortfall: float
    horizon: float
    cost_s: float
    reach: float
    levels: Array

    @property
    def size(self) -> float:
        """The samples' geometric mean reach, up to a fixed factor."""
        return 0.0 if self.shortfall else math.exp(-np.log(self.levels).mean())

    def keeps(self, other: "Score", share: float) -> bool:
        """Whether it has this share of the other's reach, for samples of either sort."""
        if self.shortfall:
            return False
        sorts = np.split(other.levels / self.levels, [int(ROAMING * len(self.levels))])
        return all(np.log(ratios).mean() >= math.log(share) for ratios in sorts)

    @property
    def loss(self) -> float:
        if self.shortfall:
            return _NO_SET + 10 * self.shortfall
        return _HORIZON_PRICE * math.log(self.horizon) - math.log(self.size)


@dataclass(frozen=True)
class Sizes:
    """Sums and maxima over the whole fleet."""

    states: int
    gain_entries: int
    longest_state: int


class Search:
    """The part of the search that falls to the agents in `held`: one, or all in one process.

    Only a few agents judge each design, at first the tree's root alone. The one that is worst off
    joins them. For the whole graph the root judges every agent's limits.

    `held` has each agent's index, and `members` those within reach. The caller adds to it.
    """

    def __init__(
        self,
        held: Mapping[str, int],
        root: str | None,
        members: Mapping[str, Member],
        sizes: Sizes,
        options: SynthesisOptions,
    ) -> None:
        self.evaluations = 0
        self.assessments: dict[str, Assessment] = {}
        self.designer = Designer(members, options.links == "lossy")
        self._held, self._members, self._sizes, self._options = held, members, sizes, options
        self._root = [] if root is None else [root]
        self._judges = list(self._root)
        self._samples = 32
        self._whole: Judge | None = None

    def from_scratch(self, radius: int | None) -> Program[tuple[Design, Score]]:
        """Tune the best regulator. If that gives no set, try the other kind of regulator too."""
        factors = np.zeros(min(self._sizes.longest_state, _MOST_FACTORS))
        blank = Design(radius, gains=factors, promises=factors - 0.2)
        starts = []
        for in_step in (False, True) if self._options.links == "lossy" else (False,):
            designs = [replace(blank, in_step=in_step, effort=effort) for effort in _EFFORTS]
            scored = []
            for design in designs:
                scored.append((design, (yield from self.score(design))))
            starts.append(min(scored, key=_loss))
        results = []
        for start, _ in sorted(starts, key=_loss):
            results.append((yield from self.tune(start, with_backup=True)))
            if not results[-1][1].shortfall:
                break
        return min(results, key=_loss)

    def tune(self, design: Design, with_backup: bool) -> Program[tuple[Design, Score]]:
        """Improve the promises, and perhaps the backup. The score is the whole fleet's."""
        if design.radius is None:
            design = yield from self._improve(design, ("gains",), 0.3)
            if self._options.links == "lossy" and 1 < self._sizes.gain_entries <= _MOST_ENTRIES:
                design = replace(design, entries=np.zeros(self._sizes.gain_entries))
                design = yield from self._improve(design, ("entries",), 0.1)
            return design, (yield from self.score(design))
        self._judges, keys = list(self._root), ("promises", "gains")[: 1 + with_backup]
        for count in range(1, 1 + (_MOST_JUDGES if with_backup else 2)):
            design = yield from self._improve(design, keys, 0.3)
            by_judges = yield from self.score(design)
            if by_judges.shortfall:
                return design, by_judges
            score = yield from self.score(design, self._held)
            if not score.shortfall and (count > 1 or score.size > 0.99 * by_judges.size):
                break
            yield from self._add_worst_off()
        return design, score

    def score(self, design: Design, judges: Collection[str] | None = None) -> Program[Score]:
        """Also keeps the `assessments` of the judges in this process."""
        self.assessments, worst = {}, np.zeros(4 + self._samples)
        for name in self._root if design.radius is None else judges or self._judges:
            judge = self.judge(name, design.radius, self._promises_of(design))
            F = judge.region.gain(self.designer.backups(design, judge.region.members))
            self.assessments[name] = found = judge.assess(F)
            own = [
                found.shortfall,
                found.horizon,
                judge.cost(F),
                1 - judge.reach(found),
                *found.levels,
            ]
            worst = np.fmax(worst, np.minimum(own, 1e100))
        _, agreed = yield from agree(minima=-worst)
        shortfall, horizon, cost_s, unreached = (-agreed[:4]).tolist()
        score = Score(shortfall, horizon, cost_s, 1 - unreached, -agreed[4:])
        self.evaluations += 1
        yield Progress(score.reach or None)
        return score

    def judge(
        self, name: str, radius: int | None, promise: Callable[[str, Collection[str]], Array]
    ) -> Judge:
        """`promise` takes an agent, and the agents whose needs it must meet."""
        if radius is None and self._whole is not None:
            return self._whole
        names = sorted(distances(name, self._members, radius))
        members = {member: self._members[member] for member in names}
        around = {other for one in members.values() for other in one.model.neighbours}
        promises = {other: promise(other, names) for other in around.difference(names)}
        if radius is not None:
            promises[name] = promise(name, members[name].model.neighbours)
        region = Region(members, names if radius is None else [name], promises)
        drawn = samples(region, self._samples, self._options.seed)
        judge = Judge(region, drawn, self._options.horizon)
        self._whole = judge if radius is None else self._whole
        return judge

    def _promises_of(self, design: Design) -> Callable[[str, Collection[str]], Array]:
        return lambda name, readers: self.designer.promise(design, name, readers)

    def _improve(self, design: Design, keys: tuple[str, ...], step: float) -> Program[Design]:
        def changed(numbers: Array) -> Design:
            changes: Plain = dict(zip(keys, np.split(numbers, len(keys)), strict=True))
            return replace(design, **changes)

        def loss(numbers: Array) -> Program[float]:
            return (yield from self.score(changed(numbers))).loss

        start = np.concatenate([getattr(design, key) for key in keys])
        first = yield from self.score(design)
        seconds, most, enough = _STAGES[keys[-1]]
        if design.radius is None and first.reach > enough:
            return design
        evaluations = int(np.clip(seconds / first.cost_s, 12, most * len(start)))
        return changed((yield from minimise(loss, start, step, evaluations, self._options.seed)))

    def _add_worst_off(self) -> Program[None]:
        def trouble(name: str) -> float:
            found = self.assessments[name]
            return found.shortfall * _NO_SET or float(np.log(found.levels).mean())

        others = [name for name in self._held if name not in self._judges]
        most = max(map(trouble, others), default=-_NO_SET)
        _, (agreed,) = yield from agree(minima=[-most])
        tied = [self._held[name] for name in others if trouble(name) == -agreed]
        _, (first,) = yield from agree(minima=[min(tied, default=1e9)])
        self._judges += [name for name in others if self._held[name] == first]


def _loss(scored: tuple[Design, Score]) -> float:
    return scored[1].loss
