"""One agent's look-ahead filter in a fleet.

Samples spread through the region, each agent grants a share to every member, and each applies the
least that it was granted. Whatever is missing counts as a share of 0. No demand is negative, so an
agent that falls back to its backup harms nobody, and need tell nobody.
"""

import zlib
from collections.abc import Mapping

import numpy as np

from safemesh.collective import Exchange, Program, agree
from safemesh.filters.choice import RANKED_REASONS, Choice, or_nan
from safemesh.interfaces import AgentFilter, Sample
from safemesh.lookahead.bounds.region import Region
from safemesh.lookahead.filters.actuators import Actuators
from safemesh.lookahead.filters.grantor import RESOLUTION, Grantor
from safemesh.lookahead.filters.routes import rounds
from safemesh.lookahead.filters.rule import HUGE, Rule
from safemesh.lookahead.share import RegionShare
from safemesh.model import Array, consecutive_slices

_UNHEARD, _NO_PROPOSAL, _PROPOSAL = range(3)
_CODES = 2**24
"""A grant travels as one whole number, the share and then a code for the limit that cut it. So the
least of some grants names its own limit."""
_LAST_DUE = 0.76
_IDLE = 1e-3  # of an input's scale, from the operating input
_BLAMED_FROM = 0.5  # of the hardest push


class OwnBackup:
    """F ξ on the agent's own extended state: what its actuator can compute alone."""

    def __init__(self, share: RegionShare) -> None:
        member = share.members[share.agent]
        self._model, self.actuators = member.model, Actuators({share.agent: member})
        none = np.zeros((len(member.model.inputs), member.extended_size))
        self._F = share.part.F.get(share.agent, none)

    def __call__(self, state: Array, previous: Array, /) -> Array:
        backup = self.actuators.operating + self._F @ self.extended(state, previous)
        return self.actuators.project(backup, self.last(previous))

    def extended(self, state: Array, previous: Array) -> Array:
        model = self._model
        if len(previous) < model.memory:
            raise ValueError(f"{model.name}'s backup needs its last {model.memory} inputs")
        past = previous[: model.memory] - model.operating_input
        extended = np.concatenate([state - model.operating_state, past.ravel()])
        return np.asarray(np.fmin(np.fmax(extended, -HUGE), HUGE))

    def last(self, previous: Array) -> Array:
        return previous[0] if len(previous) else self.actuators.operating


class LookAheadAgent(AgentFilter):
    """A member's sample is a flag, its extended state and its wanted input, in deviations."""

    def __init__(self, share: RegionShare) -> None:
        self._name, radius = share.agent, share.part.radius
        self.learner_due = 0.35
        if radius is not None:
            self.states_due = 0.2
        self._grantor, self._own = Grantor(share, [share.agent]), OwnBackup(share)
        self._rule = Rule(self._own.actuators)
        self._rounds = None if radius is None else rounds(share.agent, share.members, radius)
        region = self._grantor.region
        self._order = {name: index for index, name in enumerate(region.members)}
        self._slots = consecutive_slices(
            {a: 1 + len(region.extended[a]) + len(region.inputs[a]) for a in region.members}
        )
        self._flags = np.array([slot.start for slot in self._slots.values()])
        self._states, self._wanted, self._whose = (
            np.zeros(size, dtype=np.intp) for size in (region.size, region.m, region.m)
        )
        for name, slot in self._slots.items():
            places, size = np.arange(slot.start + 1, slot.stop), len(region.extended[name])
            self._states[region.extended[name]] = places[:size]
            self._wanted[region.inputs[name]] = places[size:]
            self._whose[region.inputs[name]] = slot.start
        everyone = Region(share.members, share.members, share.promises)
        labels = [*everyone.limits.labels, *everyone.command_limits.labels]
        self._limits = {_code(label): ": ".join(label) for label in labels}

    def choose(self, sample: Sample) -> Program[Choice]:
        actuators, last = self._own.actuators, self._own.last(sample.previous)
        proposed = or_nan(sample.proposal, self._grantor.region.members[self._name].model)
        flag, wanted = _NO_PROPOSAL, actuators.operating
        if sample.proposal is not None:
            flag, wanted = _PROPOSAL, actuators.project(actuators.draw_in(proposed), last)
        samples = np.zeros(sum(slot.stop - slot.start for slot in self._slots.values()))
        extended = self._own.extended(sample.state, sample.previous)
        samples[self._slots[self._name]] = np.concatenate(
            [[flag], extended, wanted - actuators.operating]
        )

        samples = yield from self._spread(samples)
        with np.errstate(all="ignore"):
            backups = self._grantor.backups(samples[self._states, None])[:, 0]
            grants = self._grant(samples, backups)
        units, code = divmod(int((yield from self._least(grants))), _CODES)

        backup = actuators.operating + backups[self._grantor.region.inputs[self._name]]
        request = self._rule.request(backup[None], proposed[None], last)
        applied, codes = self._rule.apply(request, np.array([[units / RESOLUTION]]))
        reason = RANKED_REASONS[codes.item()]
        if reason in ("backup", "blended") and code:
            by = self._blamed(proposed, samples, backups) if units else ()
            return Choice(applied[0], reason, 0, by, self._limits.get(code, "the terminal box"))
        return Choice(applied[0], reason, None if reason == "outside" else 0)

    def _blamed(self, proposed: Array, samples: Array, backups: Array) -> tuple[str, ...]:
        """Whose proposals caused this agent's override.

        Its own, unless it only asked for its operating input. Then it is those in its region who
        push hardest against their backups. If none does, the cause may lie beyond the region.
        """
        region = self._grantor.region
        scale, wanted = region.scale[region.size :], samples[self._wanted]
        own = np.abs(proposed - self._own.actuators.operating)
        if (own > _IDLE * scale[region.inputs[self._name]]).any():
            return (self._name,)
        pushes = -np.sign(backups) * wanted / scale
        is_pushing = pushes > max(_IDLE, _BLAMED_FROM * pushes.max())
        by = tuple(name for name, places in region.inputs.items() if is_pushing[places].any())
        return by if by or self._rounds is not None else (self._name,)

    def _grant(self, samples: Array, backups: Array) -> Array:
        if (samples[self._flags] == _UNHEARD).any():
            return np.zeros(len(self._flags))
        has_proposal = samples[self._whose] == _PROPOSAL
        changes = np.where(has_proposal, samples[self._wanted] - backups, 0)
        shares, rows, _ = self._grantor.grants(samples[self._states, None], changes[:, None])
        grants = shares[:, 0] * RESOLUTION * _CODES
        for member in np.flatnonzero(shares < 1):
            grants[member] += _code(self._grantor.describe(int(rows[member, 0])))
        return grants

    def _spread(self, samples: Array) -> Program[Array]:
        if self._rounds is None:  # each slot is zero but at its owner
            return (yield from agree(sums=samples))[0]
        for index, turn in enumerate(self._rounds):
            outgoing = {peer: samples[self._places(names)] for peer, names in turn.outward.items()}
            sizes = {peer: len(self._places(names)) for peer, names in turn.inward.items()}
            heard: Mapping[str, Array] = yield Exchange(outgoing, sizes, self._due(index))
            for peer, values in heard.items():
                arrived = np.zeros(len(samples))
                arrived[self._places(turn.inward[peer])] = values
                for slot in (self._slots[name] for name in turn.inward[peer]):
                    if arrived[slot.start] != _UNHEARD:
                        samples[slot] = arrived[slot]
        return samples

    def _least(self, grants: Array) -> Program[float]:
        """The least of all grants to this agent.

        Each grantor has a neighbour that is one hop nearer to the member. That one passes the
        grant on, or 0 if it did not come, so a minimum above 0 has every grantor in it.
        """
        if self._rounds is None:
            grants = (yield from agree(minima=grants))[1]
        for index, turn in enumerate(reversed(self._rounds or []), len(self._rounds or [])):
            outgoing = {peer: grants[self._indices(names)] for peer, names in turn.inward.items()}
            sizes = {peer: len(names) for peer, names in turn.outward.items()}
            heard: Mapping[str, Array] = yield Exchange(outgoing, sizes, self._due(index))
            for peer, names in turn.outward.items():
                members = self._indices(names)
                grants[members] = np.minimum(grants[members], heard.get(peer, 0))
        return max(float(grants[self._order[self._name]]), 0.0)

    def _due(self, index: int) -> float:
        """Each round ends a little after the one before, so that a wait does not spread."""
        assert self._rounds is not None
        return self.learner_due + (_LAST_DUE - self.learner_due) * (index + 1) / (
            2 * len(self._rounds)
        )

    def _places(self, names: list[str]) -> list[int]:
        return [k for name in names for k in range(self._slots[name].start, self._slots[name].stop)]

    def _indices(self, names: list[str]) -> list[int]:
        return [self._order[name] for name in names]


def _code(label: tuple[str, str]) -> int:
    """Never 0, which says that something was not heard."""
    return 1 + zlib.crc32(repr(label).encode(errors="replace")) % (_CODES - 1)
