"""A fleet of agents on this machine, for a caller that is both their plant and their learners."""

import os
import selectors
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from time import monotonic
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from safemesh.certificate.certificate import Certificate
from safemesh.errors import FleetError, InputError
from safemesh.filters.choice import Choice
from safemesh.filters.inputs import real_array, usable_input
from safemesh.kinds import suitable_filter
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.children import Children
from safemesh.launch.node.state import fleet_id
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.options import (
    MAX_SETS,
    PATIENCE_S,
    Consensus,
    FilterKind,
    Intervention,
    Reason,
    RunOptions,
)
from safemesh.plant.actuator import Actuator, memory_of
from safemesh.protocol.control import Control, Proposal, Reset
from safemesh.protocol.messages import COORDINATOR, PLANT, Command, Hello, Message, Tick
from safemesh.protocol.transport.links import Deliver, Links

_RESEND_S = 0.25
_FOR_EVER = 2**53  # the agents never give up on a caller, who may train for hours between steps


class HostedFleet:
    """Starts one process for each agent, and asks them step by step. It runs no thread or loop.

    The processes end with `close`, with this object, or with the caller's process.

    Attributes
    ----------
    pids
        Each agent's process id.
    """

    def __init__(
        self,
        network: Network,
        certificate: Certificate,
        filter: FilterKind | None = None,
        intervention: Intervention = "switch",
        consensus: Consensus = "exact",
    ) -> None:
        certificate.require_network(network)
        chosen = suitable_filter(certificate.shape, certificate.links, filter, intervention)
        self._run = RunOptions(_FOR_EVER, 0, chosen.name, intervention, consensus)
        self._network = network
        self._certificate = certificate
        self._conversation = MAX_SETS
        self._incarnation = self._step = 0
        self._actuators = self._new_actuators()
        cleanup = ExitStack()
        self._finalizer = weakref.finalize(self, _close_if_owner, cleanup, os.getpid())
        try:
            self._start(Job(network, None, self._run, certificate, (), _FOR_EVER), cleanup)
            self._greet()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._finalizer()

    def reset(self) -> None:
        """Call this when the state jumps, so that the filter forgets its set and its inputs."""
        self._actuators = self._new_actuators()
        if self._run.traits.finds_sets:
            self._greet()

    def choose(self, state: ArrayLike, proposals: Sequence[object]) -> list[Choice]:
        """One step of the filter, on a flat state and one proposal for each agent, in order."""
        x, agents = real_array(state), self._network.agents
        x = x[:, 0] if x is not None and x.shape[1:] == (1,) else x
        if x is None or x.shape != self._network.operating_state.shape or not np.isfinite(x).all():
            raise InputError(
                f"the state must be {len(self._network.operating_state)} finite numbers"
            )
        if len(proposals) != len(agents):
            raise InputError(f"expected {len(agents)} proposals, found {len(proposals)}")
        self._conversation += 1
        for name, actuator in self._actuators.items():
            actuator.sample(self._step, x[self._network.state_slices[name]])
        # The caller's plant need not follow the model, so the last step's set proves nothing.
        vouched = self._set_holding(x) if self._run.consensus == "iterative" else -1
        answers = self._ask(
            {
                name: (
                    Proposal(self._conversation, usable_input(model, wish)),
                    self._tick(name, x, vouched),
                )
                for (name, model), wish in zip(agents.items(), proposals, strict=True)
            },
            self._is_command,
        )
        self._step += 1
        commands = [cast(Command, answers[name]) for name in agents]
        for actuator, command in zip(self._actuators.values(), commands, strict=True):
            actuator.commit(command.applied)
        return [
            Choice(c.applied.copy(), cast(Reason, c.reason), None if c.set < 0 else c.set)
            for c in commands
        ]

    def _set_holding(self, x: Array) -> int:
        network = self._network
        past = np.zeros((memory_of(network.agents.values()), len(network.operating_input)))
        for name, one in self._actuators.items():
            past[: len(one.previous), network.input_slices[name]] = (
                one.previous - one.model.operating_input
            )
        return self._certificate.geometry.set_holding(x - network.operating_state, past)

    def _new_actuators(self) -> dict[str, Actuator]:
        """They keep and check the inputs. Any delay is the caller's plant's own."""
        method, share = self._certificate.kind.method, self._certificate.share
        return {
            name: Actuator(model, method.fallback(model, share(name)))
            for name, model in self._network.agents.items()
        }

    def _start(self, job: Job, cleanup: ExitStack) -> None:
        self._children = children = Children(job, hosted=[PLANT], without=[COORDINATOR])
        cleanup.callback(children.close)
        bundle, listener_fd = children.bundles[PLANT], children.listeners[PLANT].detach()
        self._links = Links(
            PLANT, fleet_id(bundle), children.keys[PLANT], bundle.listen, bundle.peers, listener_fd
        )
        cleanup.callback(self._links.close)
        self._selector = cleanup.enter_context(selectors.DefaultSelector())
        for descriptor in (self._links.gate_fd, self._links.inlet_fd):
            self._selector.register(descriptor, selectors.EVENT_READ)
        for child in children:
            child.start()
            child.answer()  # it need not wait for the others, since it never loses patience
        self.pids = {child.name: child.process.pid for child in children if child.process}
        self._links.admit()

    def _tick(self, agent: str, x: Array, vouched: int) -> Tick:
        state, previous = x[self._network.state_slices[agent]], self._actuators[agent].previous
        return Tick(
            self._conversation,
            self._step,
            self._incarnation,
            state,
            previous[0],
            "",
            vouched,
            previous[1:].ravel(),
        )

    def _greet(self) -> None:
        """Have every agent start afresh."""
        self._incarnation += 1
        self._step = 0
        resets = dict.fromkeys(self._network.agents, (Reset(self._incarnation),))
        self._ask(resets, self._is_hello, self._children.loading_s)

    def _is_hello(self, agent: str, message: Message | Control) -> bool:
        return isinstance(message, Hello) and message.incarnation == self._incarnation

    def _is_command(self, agent: str, message: Message | Control) -> bool:
        return (
            isinstance(message, Command)
            and message.conversation == self._conversation
            and self._actuators[agent].accepts(message.applied)
            and self._actuators[agent].keeps_rate(message.applied)
        )

    def _ask(
        self,
        questions: Mapping[str, Sequence[Message | Control]],
        is_answer: Callable[[str, Message | Control], bool],
        patience_s: float = PATIENCE_S,
    ) -> dict[str, Message | Control]:
        """Send each agent its messages, again and again, until all have answered."""
        if not self._finalizer.alive:
            raise FleetError("the fleet has been closed")
        answers: dict[str, Message | Control] = {}

        def hear(agent: str, message: Message | Control) -> None:
            if is_answer(agent, message):
                answers[agent] = message

        give_up_at_s = monotonic() + patience_s
        while missing := [agent for agent in questions if agent not in answers]:
            if monotonic() > give_up_at_s:
                raise FleetError(f"{', '.join(missing)} did not answer in {patience_s:g} s")
            for agent in missing:
                for message in questions[agent]:
                    self._links.send(agent, message)
            self._listen(hear, lambda: len(answers) == len(questions))
        return answers

    def _listen(self, hear: Deliver, is_done: Callable[[], bool]) -> None:
        """Receive until `is_done`, or until it is time to look after the agents and ask again."""
        resend_at_s = monotonic() + _RESEND_S
        while (left_s := resend_at_s - monotonic()) > 0:
            has_more = self._links.receive(hear)
            if is_done():
                return
            for key, _ in self._selector.select(0 if has_more else left_s):
                if key.fd == self._links.gate_fd:
                    self._links.admit()
        self._links.tend()
        for child in self._children:
            if child.has_died():
                error = child.death("unexpectedly")
                self.close()
                raise error


def _close_if_owner(cleanup: ExitStack, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # a forked copy of the caller must leave the fleet alone
        cleanup.close()
