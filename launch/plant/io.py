"""Sensors and actuators, simulated or the user's, with the checks that stand in front of them."""

import numpy as np

from safemesh.agent.learner.user_code import describe
from safemesh.certificate.certificate import Certificate
from safemesh.errors import FleetError
from safemesh.filters.choice import Choice
from safemesh.filters.inputs import within_input_limits
from safemesh.interfaces import Fallback
from safemesh.launch.plant.log import PlantLog
from safemesh.launch.plant.user_plant import Equipment
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.options import REASONS, RunOptions
from safemesh.plant.simulated import SimulatedPlant
from safemesh.protocol.messages import Command


class PlantIO:
    """A fault of the equipment ends a lock-step run. In real time the rest must still be guarded.

    Attributes
    ----------
    readings
        This step's state of each agent whose sensor worked.
    """

    def __init__(
        self,
        network: Network,
        certificate: Certificate | None,
        run: RunOptions,
        equipment: Equipment | None,
        log: PlantLog,
    ) -> None:
        self.readings: dict[str, Array] = {}
        self._network = network
        self._certificate = certificate
        self._run = run
        self._equipment = equipment
        self._log = log
        self._sets = 0 if certificate is None else len(certificate.sets)
        self._fallbacks: dict[str, Fallback] = {}
        if certificate is not None and run.is_filtered:
            self._fallbacks = {
                agent: certificate.kind.method.fallback(model, certificate.share(agent))
                for agent, model in network.agents.items()
            }
        self._state = network.operating_state if run.initial is None else np.array(run.initial)
        self._applied = network.operating_input.copy()
        self._simulated = None
        if equipment is None:
            self._simulated = SimulatedPlant(network, run.plant, certificate, run.seed)

    def measure(self) -> None:
        slices = self._network.state_slices
        if self._equipment is not None:
            self._state = np.concatenate([self._read(self._equipment, agent) for agent in slices])
        self._log.add_state(self._state)
        before = self._applied[None].copy()
        self._previous = {
            agent: before[:, own] for agent, own in self._network.input_slices.items()
        }
        self.readings = {agent: self._state[block] for agent, block in slices.items()}
        if not np.isfinite(self._state).all():
            if self._equipment is None:
                raise FleetError("the simulated state grew beyond every number")
            self.readings = {a: x for a, x in self.readings.items() if np.isfinite(x).all()}

    def set_holding_state(self) -> int:
        if self._certificate is None:
            return -1
        return self._certificate.geometry.set_holding(self._state - self._network.operating_state)

    def can_apply(self, agent: str, command: Command) -> bool:
        """The actuator's own check of a command."""
        model = self._network.agents[agent]
        shape = model.operating_input.shape
        return (
            command.applied.shape == shape
            and (command.proposed is None or command.proposed.shape == shape)
            and command.reason in REASONS
            and -1 <= command.set < self._sets
            and (not self._run.is_filtered or within_input_limits(model, command.applied))
        )

    def write(self, agent: str, applied: Array) -> None:
        self._applied[self._network.input_slices[agent]] = applied
        if self._equipment is not None and applied.size:
            try:
                self._equipment.write(agent, applied)
            except (Exception, SystemExit) as error:
                self._equipment_failed(agent, "write", error)

    def hold_backups(self) -> None:
        """Give real actuators this step's backup until their commands come.

        The last step's input was checked against the last step's state, and proves nothing now.
        """
        if self._equipment is not None and self._fallbacks:
            for agent in self._network.agents:
                self.write(agent, self._backup(agent).applied)

    def apply_backup(self, agent: str) -> Choice:
        """The watchdog."""
        choice = self._backup(agent)
        if self._equipment is None or not self._fallbacks:  # else it has been held since the tick
            self.write(agent, choice.applied)
        return choice

    def advance(self, step: int) -> None:
        if self._simulated is not None:
            self._state = self._simulated.move(self._state, self._applied, step)
        elif self._equipment is not None:
            try:
                self._equipment.advance()
            except (Exception, SystemExit) as error:
                self._equipment_failed(None, "advance", error)

    def _backup(self, agent: str) -> Choice:
        model = self._network.agents[agent]
        if agent not in self.readings:
            return Choice(model.operating_input, "outside", None)
        if not self._fallbacks:
            return Choice(model.operating_input, "watchdog", None)
        backup = self._fallbacks[agent](self.readings[agent], self._previous[agent])
        return Choice(backup, "watchdog", None)

    def _read(self, equipment: Equipment, agent: str) -> Array:
        size = len(self._network.agents[agent].states)
        try:
            reading = np.asarray(equipment.read(agent))
            if reading.dtype.kind not in "fiu" or reading.size != size:
                raise ValueError(f"expected {size} real number(s), got {reading!r:.80}")
            if not np.isfinite(reading).all():
                raise ValueError(f"the reading {reading.ravel().tolist()} is not finite")
        except (Exception, SystemExit) as error:
            self._equipment_failed(agent, "read", error)
            return np.full(size, np.nan)
        return reading.astype(float).ravel()

    def _equipment_failed(self, agent: str | None, method: str, error: BaseException) -> None:
        call = f"{method}({'' if agent is None else repr(agent)})"
        text = f"the plant's {call} failed: {describe(error)}"
        self._log.assumption_failed(agent, text)
        if self._run.period_s is None:
            raise FleetError(text)
