"""An agent of a `HostedFleet`, whose plant also speaks for its learner."""

from collections import Counter

from safemesh.agent.config import AgentConfig
from safemesh.agent.machine import AgentMachine
from safemesh.errors import FleetError
from safemesh.launch.node.roles import Role, agent_config
from safemesh.learning import Observation, Transition
from safemesh.protocol.control import Control, Proposal, Reset
from safemesh.protocol.machine import Effect, Machine, Phase, Record
from safemesh.protocol.messages import PLANT, Message, Tick


class _HostedAgent:
    """An `AgentMachine` that can start afresh, and that machine's learner."""

    def __init__(self, config: AgentConfig) -> None:
        self.counters: Counter[str] = Counter()
        self.proposal = Proposal(-1, None)
        self._config = config
        self._incarnation = -1
        self.reset(0)

    def reset(self, incarnation: int) -> None:
        if incarnation > self._incarnation:
            self._incarnation = incarnation
            self._machine = AgentMachine(self._config, incarnation, self)
            self._is_fresh = True

    @property
    def phase(self) -> Phase:
        return self._machine.phase

    @property
    def step(self) -> int:
        return self._machine.step

    @property
    def wake_at_s(self) -> float:
        return 0.0 if self._is_fresh else self._machine.wake_at_s

    def start(self, now_s: float) -> list[Effect]:
        self._is_fresh = False
        return self._machine.start(now_s)

    def wake(self, now_s: float) -> list[Effect]:
        return self.start(now_s) if self._is_fresh else self._machine.wake(now_s)

    def receive(self, sender: str, message: Message, now_s: float) -> list[Effect]:
        if isinstance(message, Tick) and message.conversation != self.proposal.conversation:
            return []  # its proposal was lost, and the plant will send both again
        return [] if self._is_fresh else self._machine.receive(sender, message, now_s)

    def propose(self, observation: Observation) -> object:
        return self.proposal.values

    def learn(self, transition: Transition) -> None:
        """The caller sees every transition for itself."""


class HostedAgentRole(Role):
    def make_machine(self, incarnation: int) -> Machine:
        self._agent = _HostedAgent(agent_config(self._bundle))
        return self._agent

    def keep(self, record: Record) -> bool:
        if record.kind == "finish":  # never the plan, and there is no coordinator to tell
            raise FleetError(record.data["cause"])
        return True

    def hear(self, sender: str, message: Control) -> bool:
        if sender == PLANT and isinstance(message, Proposal):
            self._agent.proposal = message
        elif sender == PLANT and isinstance(message, Reset):
            self._agent.reset(message.incarnation)
        else:
            return False
        return True
