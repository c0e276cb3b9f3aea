"""Who may be given ticks: agents that hold their share of the one verified certificate."""

import json

from safemesh.certificate.certificate import Certificate
from safemesh.errors import CertificateError
from safemesh.kinds import suitable_filter
from safemesh.network.network import Network
from safemesh.options import RunOptions, SynthesisOptions
from safemesh.protocol.machine import Effect, Record, Send
from safemesh.protocol.messages import Alive, Hello, Refusal
from safemesh.records.synthesis import SynthesisLog


class Admission:
    """Without a certificate, it assembles and verifies one from the sets that the agents found.

    Attributes
    ----------
    incarnations
        The latest admitted incarnation of each agent.
    """

    def __init__(self, network: Network, certificate: Certificate | None, run: RunOptions) -> None:
        self.incarnations: dict[str, int] = {}
        self.certificate: Certificate | None = None
        self._network = network
        self._run = run
        self._digests: dict[str, str] = {}
        self._waiting: dict[str, Hello] = {}
        self._refused: dict[str, int] = {}
        if certificate is not None:
            self._adopt(certificate)

    @property
    def awaits_certificate(self) -> bool:
        return self.certificate is None and self._run.is_filtered

    def absent(self) -> list[str]:
        return [agent for agent in self._network.agents if agent not in self.incarnations]

    def admit(self, agent: str, hello: Hello, step: int) -> list[Effect]:
        if not self.awaits_certificate:
            return self._check(agent, hello, step)
        if not hello.share:
            return self._refuse(agent, hello, step, "it has a certificate, and the plant has none")
        self._waiting[agent] = hello
        if len(self._waiting) < len(self._network.agents):
            return [Send(agent, Alive())]
        certificate = self._assemble()
        self._adopt(certificate)
        effects: list[Effect] = [Record("certificate", {"document": certificate.to_document()})]
        for name, waiting in self._waiting.items():
            effects += self._check(name, waiting, step)
        return effects

    def _adopt(self, certificate: Certificate) -> None:
        certificate.require_network(self._network)
        run, in_real_time = self._run, self._run.period_s is not None
        suitable_filter(
            certificate.shape, certificate.links, run.filter, run.intervention, in_real_time
        )
        self.certificate = certificate
        self._digests = {name: certificate.share(name).digest() for name in self._network.agents}

    def _assemble(self) -> Certificate:
        try:
            found = {agent: json.loads(hello.share) for agent, hello in self._waiting.items()}
            options = SynthesisOptions(**next(iter(found.values()))["options"])
            log = SynthesisLog(self._network, options)
            for agent, data in found.items():
                for record in data["sets"]:
                    log.add(agent, "set", record)
            return log.certificate()
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise CertificateError(f"the agents' sets make no certificate: {error}") from None

    def _check(self, agent: str, hello: Hello, step: int) -> list[Effect]:
        if self._run.is_filtered and hello.digest != self._digests[agent]:
            cause = (
                f"the certificate differs: the agent's share is {hello.digest[:12] or 'missing'}, "
                f"and the plant's copy of it is {self._digests[agent][:12]}"
            )
            return self._refuse(agent, hello, step, cause)
        self.incarnations[agent] = max(hello.incarnation, self.incarnations.get(agent, 0))
        return [Send(agent, Alive())]

    def _refuse(self, agent: str, hello: Hello, step: int, cause: str) -> list[Effect]:
        effects: list[Effect] = [Send(agent, Refusal(hello.incarnation, cause))]
        if self._refused.get(agent) != hello.incarnation:
            self._refused[agent] = hello.incarnation
            event = {"step": step, "agent": agent, "kind": "refused", "text": cause}
            effects.append(Record("event", event))
        return effects
