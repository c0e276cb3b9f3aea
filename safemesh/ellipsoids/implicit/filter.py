"""The implicit filter in one process: it looks for a new set whenever the known ones refuse."""

from collections.abc import Mapping, Sequence

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.ellipsoids.filters.forecast import Levels
from safemesh.ellipsoids.implicit.problem import ImplicitProblem
from safemesh.ellipsoids.parts import EllipsoidShare, SetPart
from safemesh.errors import InputError
from safemesh.filters.choice import ACCEPT_LEVEL, OUTSIDE_LEVEL, RANKED_REASONS, Choice, reason_for
from safemesh.filters.inputs import project_input, usable_input
from safemesh.interfaces import Decided, NetworkFilter
from safemesh.model import AgentModel, Array

Vectors = Mapping[str, Array]


class _Sets:
    """Verified sets, and the fleet's levels in each. `deviations` holds each agent's x_N."""

    def __init__(
        self, models: Mapping[str, AgentModel], sets: Sequence[Mapping[str, SetPart]]
    ) -> None:
        self._models, self.sets = models, sets
        self._levels = {
            name: Levels(model, EllipsoidShare.of(model, "union", "reliable", sets))
            for name, model in models.items()
        }

    def _now_and_next(self, deviations: Vectors, inputs: Vectors) -> Array:
        terms = [
            levels.now_and_next(deviations[name], inputs.get(name))
            for name, levels in self._levels.items()
        ]
        return np.asarray(np.sum(terms, axis=0))

    def levels(self, deviations: Vectors) -> Array:
        return np.asarray(self._now_and_next(deviations, {})[0])

    def passing(self, deviations: Vectors, inputs: Vectors) -> int | None:
        """The first set that holds every next state under `inputs`, if there is one."""
        worst = self._now_and_next(deviations, inputs)[1]
        return next(iter(np.flatnonzero(worst <= ACCEPT_LEVEL).tolist()), None)

    def within_reach(self, inputs: Vectors, backups: Vectors) -> dict[str, Array]:
        return {
            name: self._levels[name].within_reach(u, backups[name]) for name, u in inputs.items()
        }

    def backups(self, deviations: Vectors, index: int) -> dict[str, Array]:
        return {
            name: project_input(
                model, model.operating_input + self.sets[index][name].gain(model) @ deviations[name]
            )
            for name, model in self._models.items()
        }


class ImplicitFilter(NetworkFilter):
    """Apply the inputs nearest the learners' that keep the next state in some invariant set.

    It knows the certificate's sets, and the last one that it found itself. A new set is used only
    once it has been verified, and its inputs only once they have passed the explicit filter's
    test. Otherwise a known set that holds the state supplies the backup. A choice's `set` is None
    where the set that vouches for it is not in the certificate.
    """

    def __init__(self, certificate: Certificate) -> None:
        super().__init__(certificate)
        network = certificate.network
        self._models, self._origin = network.agents, network.operating_state
        places = np.arange(len(self._origin))
        self._places = {
            name: np.concatenate([places[network.state_slices[other]] for other in model.blocks])
            for name, model in self._models.items()
        }
        self._problem = ImplicitProblem(certificate)
        self._certified = certificate.sets
        self._known = _Sets(self._models, self._certified)

    def __reduce__(self) -> tuple[object, ...]:
        """A copy lays out its own arrays, and keeps the last set found."""
        return type(self), (self.certificate,), self._known.sets[len(self._certified) :]

    def __setstate__(self, found: Sequence[Mapping[str, SetPart]]) -> None:
        self._known = _Sets(self._models, [*self._certified, *found])

    def reset(self) -> None:
        """Forget the last set found."""
        self._known = _Sets(self._models, self._certified)

    def decide_batch(self, states: Array, proposed: Array, previous: Array | None) -> Decided:
        raise InputError(
            "the implicit filter remembers one plant's set from step to step, so it takes no "
            "batch; use one SafetyFilter for each plant, or the explicit filter"
        )

    def decide(self, state: Array, proposed: Array, previous: Array | None) -> Decided:
        places = self.certificate.network.input_slices
        proposals = [
            usable_input(one, proposed[places[name]]) for name, one in self._models.items()
        ]
        choices = self.choose(state, proposals)
        return Decided(
            np.concatenate([choice.applied for choice in choices])[None],
            np.array([[RANKED_REASONS.index(choice.reason) for choice in choices]], np.int8),
            np.array([-1 if choices[0].set is None else choices[0].set]),
        )

    def choose(self, state: Array, proposals: Sequence[Array | None]) -> list[Choice]:
        """One choice for each agent. Each proposal has passed `usable_input`, or is None."""
        deviation = state - self._origin
        deviations = {name: deviation[places] for name, places in self._places.items()}
        proposed = dict(zip(self._models, proposals, strict=True))
        levels = np.nan_to_num(self._known.levels(deviations), nan=np.inf)
        home = int(levels.argmin())
        backups = self._known.backups(deviations, home)
        wanted = {
            name: backups[name] if u is None else project_input(self._models[name], u)
            for name, u in proposed.items()
        }
        if passed := self._nearest_safe(deviations, wanted, backups):
            inputs, index = passed
            return [
                Choice(u, reason_for(proposed[name], wanted[name], u), self._label(index))
                for name, u in inputs.items()
            ]
        if levels[home] > OUTSIDE_LEVEL:
            return [Choice(u, "outside", None) for u in backups.values()]
        return [
            Choice(u, "invalid" if proposed[name] is None else "backup", self._label(home))
            for name, u in backups.items()
        ]

    def _nearest_safe(
        self, deviations: Vectors, wanted: Vectors, backups: Vectors
    ) -> tuple[Vectors, int] | None:
        """Inputs that pass, and the known set that they pass with."""
        if (index := self._known.passing(deviations, wanted)) is not None:
            return wanted, index
        target = self._known.within_reach(wanted, backups)
        if (found := self._problem.solve(deviations, target)) is None:
            return None
        parts, solved = found
        known = _Sets(self._models, [*self._certified, parts])
        nearest = {name: project_input(self._models[name], u) for name, u in solved.items()}
        for inputs in (wanted, nearest):
            if (index := known.passing(deviations, inputs)) is not None:
                self._known = known
                return inputs, index
        return None

    def _label(self, index: int) -> int | None:
        return index if index < len(self._certified) else None
