"""Look-ahead synthesis, as a program for one agent of a fleet or for all agents in one process."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from safemesh.collective import Program, Progress, agree
from safemesh.errors import SynthesisError
from safemesh.interfaces import Subsystem
from safemesh.lookahead.bounds.graph import distances
from safemesh.lookahead.bounds.member import Member
from safemesh.lookahead.part import Part
from safemesh.lookahead.synthesis.assessment import UNCERTAIN
from safemesh.lookahead.synthesis.design import Design
from safemesh.lookahead.synthesis.diagnosis import Traits, explain
from safemesh.lookahead.synthesis.gathering import gather
from safemesh.lookahead.synthesis.scales import as_member
from safemesh.lookahead.synthesis.search import Score, Search, Sizes
from safemesh.model import Plain
from safemesh.options import SynthesisOptions

SMALL_FLEET = 120
"""Up to this many states, radii are measured against the whole graph."""
LARGEST_REGION = 300

_KEPT = 0.98
_SMALL_RADII = (0, 1, 2, 3)
_RADII = (0, 1, 2, 3, 4, 6, 8, 12, 16)


@dataclass(frozen=True, eq=False)
class Found:
    """The models and the parts of the agents in this process, and of all that their proofs name."""

    members: Mapping[str, Member]
    parts: Mapping[str, Part]
    evaluations: int


def synthesize(held: Mapping[str, Subsystem], options: SynthesisOptions) -> Program[Found]:
    """Raises SynthesisError, in every process in the same round."""
    usual, near = (
        {
            name: as_member(one.model, one.continuous, one.dt or 0.0, is_near)
            for name, one in held.items()
        }
        for is_near in (False, True)
    )
    try:
        return (yield from _Synthesis(held, usual, options).run())
    except SynthesisError:
        changed = sum(near[name].to_plain() != usual[name].to_plain() for name in held)
        if (yield from agree(sums=[changed]))[0][0]:
            with suppress(SynthesisError):
                return (yield from _Synthesis(held, near, options).run())
        raise


class _Synthesis:
    def __init__(
        self, held: Mapping[str, Subsystem], own: Mapping[str, Member], options: SynthesisOptions
    ) -> None:
        self._held, self._own, self._options = held, own, options
        self._members = dict(own)
        around = (other for one in held.values() for other in one.model.neighbours)
        self._peers = [other for other in around if other not in held]
        self._diameter = next(iter(held.values())).place.diameter
        self._hops_known = 0

    def run(self) -> Program[Found]:
        own = self._own.values()
        sums, minima = yield from agree(
            sums=np.sum([[1, len(o.model.inputs)] * np.array(o.extended_size) for o in own], 0),
            minima=np.min([[-o.extended_size, -_names_neighbours(o)] for o in own], axis=0),
        )
        sizes = Sizes(int(sums[0]), int(sums[1]), -int(minima[0]))
        self._least_radius = -int(minima[1])
        indices = {name: one.place.index for name, one in self._held.items()}
        root = next((name for name, one in self._held.items() if one.place.parent is None), None)
        self._search = Search(indices, root, self._members, sizes, self._options)

        radius = self._options.radius if self._options.links == "lossy" else None
        if radius is not None or self._options.links == "reliable":
            tried = [(yield from self._at_radius(radius))]
        elif sizes.states <= SMALL_FLEET or self._diameter == 0:
            tried = yield from self._against_whole_graph()
        else:
            tried = yield from self._hop_by_hop(sizes.states)
        for design, score in tried:
            if not score.shortfall and (parts := (yield from self._prove(design))):
                return Found(self._members, parts, self._search.evaluations)
        raise (yield from self._failure(*min(tried, key=lambda one: one[1].loss)))

    def _at_radius(self, radius: int | None) -> Program[tuple[Design, Score]]:
        radius = yield from self._reach_out(radius)
        if (yield from self._largest_region(radius)) > LARGEST_REGION:
            raise SynthesisError(
                f"a region would have more than {LARGEST_REGION} states, which is too many to "
                "look ahead for; use lossy links and a smaller --radius, or split the large agents"
            )
        return (yield from self._search.from_scratch(radius))

    def _against_whole_graph(self) -> Program[list[tuple[Design, Score]]]:
        """The smallest radius that keeps nearly all the whole graph's reach, and then that."""
        whole, best = yield from self._at_radius(None)
        for radius in _SMALL_RADII:
            if self._least_radius <= radius < self._diameter and not best.shortfall:
                design = replace(whole, radius=radius, promises=0 * whole.promises)
                score = yield from self._search.score(design, self._held)
                if not score.keeps(best, _KEPT) and score.shortfall < UNCERTAIN:
                    start = replace(whole, radius=radius)
                    design, score = yield from self._search.tune(start, with_backup=False)
                if score.keeps(best, _KEPT):
                    return [(design, score), (whole, best)]
        return [(whole, best)]

    def _hop_by_hop(self, states: int) -> Program[list[tuple[Design, Score]]]:
        """Widen the regions until that adds little. The best comes first."""
        tried: list[tuple[Design, Score]] = []
        for hops in _RADII[self._least_radius :]:
            radius = yield from self._reach_out(hops)
            if tried and (yield from self._largest_region(radius)) > 2 * SMALL_FLEET:
                break
            if tried and not tried[0][1].shortfall:
                wider = yield from self._search.tune(replace(tried[0][0], radius=radius), True)
                if _KEPT * wider[1].size < tried[0][1].size:
                    return [*tried, wider]
            else:
                wider = yield from self._at_radius(radius)
            tried.insert(0, wider)
            if radius is None:
                return tried
        if tried[0][1].shortfall and states <= LARGEST_REGION:
            tried.insert(0, (yield from self._at_radius(None)))
        return tried

    def _reach_out(self, radius: int | None) -> Program[int | None]:
        """Gather the models that regions of this radius need. Returns the radius to use."""
        radius = None if radius is None else max(radius, self._least_radius)
        radius = None if radius is None or radius >= self._diameter else radius
        if self._peers and self._hops(radius) > self._hops_known:
            self._hops_known = self._hops(radius)
            plain = {name: member.to_plain() for name, member in self._own.items()}
            for name, data in (yield from gather(plain, self._peers, self._hops_known)).items():
                self._members.setdefault(name, Member.from_plain(data))
        return radius

    def _hops(self, radius: int | None) -> int:
        """A region's proof also rests on the promises of the agents just outside it."""
        return self._diameter if radius is None else radius + 1

    def _largest_region(self, radius: int | None) -> Program[float]:
        regions = (distances(name, self._members, radius) for name in self._held)
        sizes = [sum(self._members[name].extended_size for name in one) for one in regions]
        return -float((yield from agree(minima=[-max(sizes)]))[1][0])

    def _prove(self, design: Design) -> Program[dict[str, Part] | None]:
        """Each agent fixes its backup and its promise, and then finds its region's terminal box."""
        search, radius, hops = self._search, design.radius, self._hops(design.radius)
        backups, drafts = search.designer.backups(design, self._held), {}
        for name, own in self._own.items():
            promise = search.designer.promise(design, name, own.model.neighbours)
            sizes = promise, own.noise, own.input_error, own.scale
            drafts[name] = Part(backups[name], radius, {}, 0, 0, *sizes)
        parts = yield from self._spread(drafts, hops)

        search.assessments, proved = {}, {}
        for name, one in self._held.items():
            if radius is None and one.place.parent is not None:
                continue
            judge = search.judge(name, radius, lambda other, _: parts[other].promise)
            F = judge.region.gain({member: parts[member].F for member in judge.region.members})
            search.assessments[name], terminal = judge.prove(F)
            if terminal is not None:
                box = terminal.box * judge.region.scale[: len(terminal.box)]
                sides = {member: box[at] for member, at in judge.region.extended.items()}
                steps = terminal.horizon, terminal.settling
                proved[name] = replace(
                    parts[name], terminal_box=sides, horizon=steps[0], settling=steps[1]
                )
            if len(self._held) > 1:
                yield Progress()
        if (yield from agree(sums=[len(search.assessments) - len(proved)]))[0][0]:
            return None
        proved = yield from self._spread(proved, hops)
        if radius is not None:
            return proved
        (root,) = proved.values()
        common = {key: getattr(root, key) for key in ("terminal_box", "horizon", "settling")}
        return {name: replace(part, **common) for name, part in parts.items()}

    def _spread(self, parts: Mapping[str, Part], hops: int) -> Program[dict[str, Part]]:
        plain = {name: part.to_plain() for name, part in parts.items()}
        gathered = yield from gather(plain, self._peers, hops)
        return {name: Part.from_plain(data) for name, data in gathered.items()}

    def _failure(self, design: Design, score: Score) -> Program[SynthesisError]:
        """The judge that is worst off tells everybody why."""
        if score.shortfall:
            yield from self._search.score(design, self._held)
        own: dict[str, Plain] = {
            name: {"shortfall": one.shortfall, "limit": one.limit, "used": one.used}
            for name, one in self._search.assessments.items()
            if one.shortfall
        }
        _, (worst,) = yield from agree(minima=[-max([0, *(o["shortfall"] for o in own.values())])])
        own = {name: data for name, data in own.items() if data["shortfall"] == -worst}
        name, data = min((yield from gather(own, self._peers, self._diameter)).items())
        region = None if design.radius is None else name
        models = [member.model for member in self._own.values()]
        counts = [[len(m.parameters), (m.disturbance_range.sum(axis=1) != 0).sum()] for m in models]
        sums, _ = yield from agree(sums=np.sum(counts, axis=0))
        has = Traits(self._diameter > 0, *(sums > 0).tolist())
        return explain(data["shortfall"], data["limit"], data["used"], region, self._options, has)


def _names_neighbours(member: Member) -> int:
    """1 if a limit spans agents, since its owner's region must then hold its neighbours."""
    model, n, mixed = member.model, len(member.model.states), member.model.mixed_limits
    others = [model.state_limits.H[:, n:]]
    if mixed is not None:
        width = model.A.shape[2]
        others += [mixed.H[:, n:width], mixed.H[:, width + len(model.inputs) :]]
    return int(any(columns.any() for columns in others))
