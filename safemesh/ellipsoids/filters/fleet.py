"""The explicit and the local filter, as one agent of a fleet runs them."""

import numpy as np

from safemesh.collective import Program, agree
from safemesh.ellipsoids.filters.averaging import bound_sums
from safemesh.ellipsoids.filters.explicit import ExplicitFilter
from safemesh.ellipsoids.filters.local import LocalFilter
from safemesh.ellipsoids.parts import EllipsoidShare
from safemesh.filters.choice import Choice
from safemesh.interfaces import AgentFilter, Sample, Subsystem
from safemesh.model import AgentModel
from safemesh.options import RunOptions


class ExplicitAgent(AgentFilter):
    def __init__(self, subsystem: Subsystem, share: EllipsoidShare, run: RunOptions) -> None:
        self._neighbours, self._place = subsystem.model.neighbours, subsystem.place
        self._sets = range(len(share.parts))
        self._filter = ExplicitFilter(subsystem.model, share, run.intervention)
        self._is_exact = run.consensus == "exact"

    def choose(self, sample: Sample) -> Program[Choice]:
        x_N = np.concatenate([sample.state, *(sample.neighbours[j] for j in self._neighbours)])
        offer = self._filter.offer(x_N, sample.proposal)
        if self._is_exact:
            sums, _ = yield from agree(offer.terms)
            return self._filter.decide(offer, sums, None)
        # An exact sum that confirms no set proves that the state is outside; a bound does not.
        sums = yield from bound_sums(
            offer.terms, self._filter.ranking, self._neighbours, self._place
        )
        vouched = sample.vouched if sample.vouched in self._sets else None
        return self._filter.decide(offer, sums, vouched)


class LocalAgent(AgentFilter):
    needs_every_neighbour = False

    def __init__(self, model: AgentModel, share: EllipsoidShare) -> None:
        self._filter = LocalFilter(model, share)

    def choose(self, sample: Sample) -> Program[Choice]:
        yield from ()
        return self._filter.decide(sample.state, sample.neighbours, sample.proposal)
