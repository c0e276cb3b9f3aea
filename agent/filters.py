"""The filter and the backup that an agent's options and its share call for."""

from safemesh.agent.config import AgentConfig
from safemesh.certificate.share import Share
from safemesh.collective import Program
from safemesh.errors import InputError
from safemesh.filters.choice import Choice
from safemesh.interfaces import AgentFilter, Fallback, Sample
from safemesh.kinds import kind_named, suitable_filter
from safemesh.model import AgentModel
from safemesh.options import RunOptions


def make_filter(
    config: AgentConfig, run: RunOptions, share: Share | None
) -> tuple[AgentFilter, Fallback]:
    model = config.model
    if not run.is_filtered:
        return _NoFilter(model), lambda *_: model.operating_input
    if share is None:
        raise InputError(f"the {run.filter} filter needs a certificate")
    in_real_time = run.period_s is not None
    suitable_filter(share.shape, share.links, run.filter, run.intervention, in_real_time)
    method = kind_named(share.shape).method
    return method.agent_filter(config.subsystem, share, run), method.fallback(model, share)


class _NoFilter(AgentFilter):
    states_due, learner_due = 0.4, 0.7

    def __init__(self, model: AgentModel) -> None:
        self._at_rest = Choice(model.operating_input, "invalid", None)

    def choose(self, sample: Sample) -> Program[Choice]:
        yield from ()
        proposal = sample.proposal
        return self._at_rest if proposal is None else Choice(proposal, "unfiltered", None)
