"""The implicit filter in one process, where one solve looks for the new set."""

from functools import partial

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.collective import Program, run_alone
from safemesh.ellipsoids.filters.forecast import Agents
from safemesh.ellipsoids.implicit.decision import Passed, decide, nearest_passing
from safemesh.ellipsoids.implicit.problem import ImplicitProblem
from safemesh.errors import InputError
from safemesh.filters.inputs import project_input
from safemesh.interfaces import Decided, NetworkFilter
from safemesh.model import Array


class ImplicitFilter(NetworkFilter):
    def __init__(self, certificate: Certificate) -> None:
        self._certificate, self._problem = certificate, ImplicitProblem(certificate)
        self._known = self._certified = Agents.of(certificate)

    def reset(self) -> None:
        """Forget the last set found."""
        self._known = self._certified

    def decide_batch(self, states: Array, proposed: Array, previous: Array | None) -> Decided:
        raise InputError(
            "the implicit filter remembers one plant's set from step to step, so it takes no "
            "batch; use one SafetyFilter for each plant, or the explicit filter"
        )

    def decide(self, state: Array, proposed: Array, previous: Array | None) -> Decided:
        search = partial(self._search, state)
        program = decide(self._known, self._certified.sets, state, proposed, search)
        decided, self._known = run_alone(program)
        return decided

    def _search(self, state: Array, wanted: Array) -> Program[Passed | None]:
        agents, x = self._certified, state - self._certified.origin
        members = dict(zip(agents.inputs, agents.members, strict=True))
        found = self._problem.solve(
            {name: x[member.states] for name, member in members.items()},
            {name: wanted[member.inputs] for name, member in members.items()},
        )
        if found is None:
            return None
        parts, solved = found
        nearest = np.concatenate([project_input(one, solved[one.name]) for one in agents.models])
        known = Agents.of(self._certificate, parts)
        return (yield from nearest_passing(known, state, wanted, [wanted, nearest]))
