"""An agent or the plant as a process: its machine, made from its bundle, and its upkeep."""

from __future__ import annotations

import json
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np

from safemesh.agent.config import AgentConfig
from safemesh.agent.machine import AgentMachine
from safemesh.errors import InputError, SafemeshError
from safemesh.files import write_text
from safemesh.kinds import kind_named
from safemesh.launch.jobs.bundle import Bundle
from safemesh.launch.node.learner import LEARNER_FILE, ReplaceableLearner
from safemesh.launch.node.state import State, read_kept
from safemesh.launch.node.supervisor_pipe import FaultMarks, SupervisorPipe
from safemesh.model import AgentModel, Place
from safemesh.options import SIMULATED_PLANTS
from safemesh.protocol.control import Control
from safemesh.protocol.findings import Findings
from safemesh.protocol.machine import Effect, Machine, Phase, Record, finish_record
from safemesh.protocol.messages import PLANT, Message, site_of

if TYPE_CHECKING:
    from safemesh.certificate.certificate import Certificate
    from safemesh.network.network import Network

_SUPERVISOR_S = 10.0


class Finished:
    """A machine with nothing left to do but say how its work ended."""

    phase: Phase = "done"
    step = 0
    wake_at_s = math.inf

    def __init__(self, name: str, error: SafemeshError | None) -> None:
        self.counters: Counter[str] = Counter()
        self._record = finish_record(name, error)

    def start(self, now_s: float) -> list[Effect]:
        return [self._record]

    def receive(self, sender: str, message: Message, now_s: float) -> list[Effect]:
        return []

    def wake(self, now_s: float) -> list[Effect]:
        return []


class Role(ABC):
    """The driver's `Host`. What must be closed at the end goes on `cleanup`.

    Attributes
    ----------
    findings
        Of the steps that this process audits, over all its starts.
    """

    findings: Findings | None = None

    def __init__(
        self,
        bundle: Bundle,
        folder: Path,
        state: State,
        pipe: SupervisorPipe | None,
        cleanup: ExitStack,
    ) -> None:
        self._bundle = bundle
        self._folder = folder
        self._state = state
        self._pipe = pipe
        self._cleanup = cleanup
        self.on_progress: Callable[[str, int], None] | None = None
        if pipe is not None:
            phase = "run" if bundle.is_plant else "synthesis"
            period_s = bundle.run.period_s if bundle.run and phase == "run" else None
            wait_s = _SUPERVISOR_S if period_s is None else period_s / 4
            marks = FaultMarks(pipe, bundle.faults, phase, wait_s)
            self.on_progress = marks if marks.steps else None

    @abstractmethod
    def make_machine(self, incarnation: int) -> Machine: ...

    def keep(self, record: Record) -> bool:
        if record.kind == "finish" and self._pipe is not None:
            is_last = self._bundle.is_plant or self._bundle.run is None
            if is_last or not record.data["ok"]:
                self._pipe.tell("over", 0)
        return False

    def hear(self, sender: str, message: Control) -> bool:
        return False

    def keep_house(self) -> list[Effect]:
        return []

    def troubles(self) -> list[str]:
        return []

    def halt(self) -> list[Effect]:
        return []


class AgentRole(Role):
    _learner: ReplaceableLearner | None = None

    def make_machine(self, incarnation: int) -> Machine:
        config = agent_config(self._bundle)
        learner = None
        if config.run is not None:
            file = self._folder / LEARNER_FILE
            learner = ReplaceableLearner(config.model, config.run, file, self._state.folder)
            self._cleanup.callback(learner.close)
        checkpoint = read_kept(self._state.checkpoint)
        if config.share is None and config.synthesis is not None and checkpoint is None:
            config.synthesis.kind.method.load_solver(config.synthesis)
        self._machine = AgentMachine(config, incarnation, learner, checkpoint)
        self._learner = learner
        return self._machine

    def keep(self, record: Record) -> bool:
        if record.kind != "checkpoint":
            return super().keep(record)
        write_text(self._state.checkpoint, json.dumps(record.data))
        return True

    def keep_house(self) -> list[Effect]:
        if self._learner is None or (news := self._learner.tend()) is None:
            return []
        step, agent = self._machine.step, self._bundle.name
        return [Record("event", {"step": step, "agent": agent, "kind": "changed", "text": news})]


class PlantRole(Role):
    """Keeps a bookmark in the trace, from which a restarted plant goes on."""

    _stop: Callable[[], list[Effect]] | None = None

    def make_machine(self, incarnation: int) -> Machine:
        from safemesh.launch.plant.machine import PlantMachine
        from safemesh.launch.plant.user_plant import load_equipment

        run, bookmark = self._bundle.run, read_kept(self._state.bookmark)
        assert run is not None
        resumes_at = None if bookmark is None else bookmark["step"]
        if bookmark is not None and bookmark.get("findings"):
            self.findings = Findings.from_plain(bookmark["findings"])
        if resumes_at is not None and resumes_at >= run.steps:
            return Finished(PLANT, None)
        network, certificate = whole_problem(self._bundle)
        equipment, previous = None, None
        if bookmark is not None and "applied" in bookmark:
            previous = np.array([bookmark["applied"], *bookmark.get("earlier", ())])
        if run.plant not in SIMULATED_PLANTS:
            equipment = load_equipment(run.plant, network)
            self._cleanup.callback(equipment.close)
        elif bookmark is not None and resumes_at:
            run = replace(run, initial=tuple(bookmark["state"]))
        patience_s = self._bundle.patience_s
        machine = PlantMachine(
            network,
            certificate,
            run,
            incarnation,
            patience_s,
            equipment,
            resumes_at,
            monotonic,
            previous,
        )
        self._stop = machine.stop
        return machine

    def keep(self, record: Record) -> bool:
        batch = record.data
        if record.kind == "started" and batch["step"] == 0:  # so that no restart goes unseen
            self._mark(step=0)
        if record.kind == "steps":
            self.findings = self.findings or Findings()
            self.findings.add(batch)
            if batch["states"]:
                step = batch["first_step"] + len(batch["states"])
                inputs = batch["applied"][::-1] + batch["previous"]
                applied, earlier = inputs[0], inputs[1 : 1 + len(batch["previous"])]
                self._mark(step=step, state=batch["states"][-1], applied=applied, earlier=earlier)
        return super().keep(record)

    def _mark(self, **bookmark: object) -> None:
        text = json.dumps({**bookmark, "findings": self.findings}, default=vars)
        with suppress(InputError):  # the journal reports a full disk
            write_text(self._state.bookmark, text, durable=False)  # a wait would hold up a tick

    def halt(self) -> list[Effect]:
        return [] if self._stop is None else self._stop()


def agent_config(bundle: Bundle) -> AgentConfig:
    contents, share = bundle.contents, bundle.contents["share"]
    return AgentConfig(
        AgentModel.from_plain(contents["model"]),
        Place.from_plain(contents["place"]),
        bundle.synthesis,
        bundle.run,
        share and kind_named(share["shape"]).method.read_share(share),
        bundle.patience_s,
        contents.get("dt"),
        AgentModel.from_plain(contents["continuous"]) if "continuous" in contents else None,
        PLANT if PLANT in bundle.peers else site_of(bundle.name),
    )


@lru_cache(maxsize=1)  # verifying takes seconds
def whole_problem(bundle: Bundle) -> tuple[Network, Certificate | None]:
    """The network and the certificate in the plant's or the coordinator's bundle."""
    from safemesh.certificate.certificate import Certificate
    from safemesh.network.network import Network

    network = Network.from_document(bundle.contents["network"], source="the bundle's network")
    document = bundle.contents["certificate"]
    return network, Certificate.from_document(document) if document else None
