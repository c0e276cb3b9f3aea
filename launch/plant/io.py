"""Sensors and actuators, simulated or the user's, with the checks that stand in front of them."""

import math
from collections.abc import Callable

import numpy as np

from safemesh.agent.learner.user_code import describe
from safemesh.certificate.certificate import Certificate
from safemesh.errors import FleetError, InputError
from safemesh.filters.choice import Choice
from safemesh.launch.plant.log import PlantLog
from safemesh.launch.plant.user_plant import Equipment
from safemesh.model import AgentModel, Array
from safemesh.network.network import Network
from safemesh.options import REASONS, RunOptions
from safemesh.plant.actuator import Actuator, Switch
from safemesh.plant.simulated import SimulatedPlant
from safemesh.plant.timing import Timing
from safemesh.protocol.messages import Command


class PlantIO:
    """A fault of the equipment ends a lock-step run. In real time the rest must still be guarded.

    Attributes
    ----------
    readings
        This step's reading of each agent whose sensor worked.
    switch_shares
        The shares of this step at which a user's plant has yet to be switched, in order.
    """

    def __init__(
        self,
        network: Network,
        certificate: Certificate | None,
        run: RunOptions,
        equipment: Equipment | None,
        log: PlantLog,
        step: int = 0,
        previous: Array | None = None,
    ) -> None:
        self.readings: dict[str, Array] = {}
        self.switch_shares: list[float] = []
        self._network = network
        self._certificate = certificate
        self._run = run
        self._equipment = equipment
        self._log = log
        self._sets = 0 if certificate is None else len(certificate.sets)
        self._is_guarded = certificate is not None and run.is_filtered
        self._previous = Timing(network).past(previous)
        self.actuators = {
            agent: Actuator(
                model,
                certificate.kind.method.fallback(model, certificate.share(agent))
                if certificate is not None and run.is_filtered
                else None,
                self._previous[:, network.input_slices[agent]],
                self._stepped_delay(model),
            )
            for agent, model in network.agents.items()
        }
        self._delayed = {agent: one for agent, one in self.actuators.items() if one.delay}
        self._state = network.operating_state if run.initial is None else np.array(run.initial)
        self._reading = self._state
        self._step, self._moved_share, self._has_begun = 0, 0.0, False
        self._simulated = None
        if equipment is None:
            self._simulated = SimulatedPlant(network, run.plant, certificate, run.seed)
            if previous is not None:  # it restarted, and makes its last move again
                motion = self._simulated.advance(self._state, previous[0], previous[1:], step - 1)
                self._state = motion.state

    def measure(self, step: int) -> None:
        slices, truth = self._network.state_slices, None
        if self._equipment is not None:
            self._reading = np.concatenate([self._read(self._equipment, agent) for agent in slices])
        elif self._simulated is not None:
            self._reading = self._simulated.measure(self._state, self._previous, step or None)
            truth = None if self._reading is self._state else self._state
        self._log.add_state(self._reading, truth)
        self.readings = {agent: self._reading[block] for agent, block in slices.items()}
        if not np.isfinite(self._reading).all():
            if self._equipment is None:
                raise FleetError("the simulated state grew beyond every number")
            self.readings = {a: x for a, x in self.readings.items() if np.isfinite(x).all()}
        for agent, actuator in self.actuators.items():
            actuator.sample(step, self.readings.get(agent))
        self._step, self._moved_share = step, 0.0
        if self._equipment is not None and step < self._run.steps:
            self.switch_shares = sorted({one.switch_share for one in self._delayed.values()})
            for agent, actuator in () if self._has_begun else self._delayed.items():
                if actuator.switch_share:
                    self._write(agent, actuator.acting)
        self._has_begun = True

    def set_holding_state(self) -> int:
        if self._certificate is None:
            return -1
        deviation = self._reading - self._network.operating_state
        past = self._previous - self._network.operating_input
        return self._certificate.geometry.set_holding(deviation, past)

    def can_apply(self, agent: str, command: Command) -> bool:
        """The actuator's own check of a command."""
        return (
            self.actuators[agent].accepts(command.applied)
            and (command.proposed is None or command.proposed.shape == command.applied.shape)
            and command.reason in REASONS
            and -1 <= command.set < self._sets
        )

    def hold_backups(self) -> None:
        """Give real actuators with no delay this step's backup until their commands come.

        The last step's input was checked against the last step's state, and proves nothing now.
        """
        if self._equipment is not None and self._is_guarded:
            for agent, actuator in self.actuators.items():
                if not actuator.delay:
                    self._write(agent, actuator.backup().applied)

    def commit(self, agent: str, command: Array) -> None:
        """One that changes the input too fast is dropped, so that the watchdog takes over."""
        actuator = self.actuators[agent]
        if not actuator.keeps_rate(command):
            self._log.assumption_failed(agent, "its command broke a rate limit, and was dropped")
            return
        actuator.commit(command)
        if not actuator.delay:
            self._write(agent, command)

    def commit_backup(self, agent: str) -> Choice:
        """The watchdog."""
        actuator = self.actuators[agent]
        choice = actuator.backup()
        actuator.commit(choice.applied)
        if not actuator.delay and not self._is_guarded:  # else it has been held since the tick
            self._write(agent, choice.applied)
        return choice

    def switch(self, elapsed: Callable[[], float] | None = None) -> None:
        """Make the next of `switch_shares`. `elapsed` is the clock, as a share of this period."""
        share, equipment = self.switch_shares.pop(0), self._equipment
        assert equipment is not None
        if equipment.takes_seconds:
            self._advance_to(equipment, share)
        for agent, actuator in self._delayed.items():
            if actuator.switch_share != share:
                continue
            switch = actuator.switch(share)
            self._write(agent, switch.applied)
            if elapsed is not None and not self._keeps_own_time(actuator.model):
                switch = actuator.switch(elapsed())
            self._log.add_switch(self._step, agent, switch)
            if not actuator.is_on_time(switch):
                lo, hi = 1e3 * self._network.dt * np.array(actuator.model.delay)
                text = (
                    f"the input of step {switch.step} acted after "
                    f"{1e3 * self._network.dt * switch.delay:.2f} ms, and `delay` allows "
                    f"{lo:g} to {hi:g} ms"
                )
                self._log.assumption_failed(agent, text, self._step)

    def advance(self) -> None:
        """End the step, once every actuator has committed."""
        applied = np.concatenate([one.committed for one in self.actuators.values()])
        history = np.concatenate([applied[None], self._previous])
        if self._simulated is not None:
            motion = self._simulated.advance(self._state, applied, self._previous, self._step)
            self._state = motion.state
            self._log.add_path(self._step, motion.path, motion.acting)
            self._log_switches(history, motion.delays)
        elif self._equipment is not None:
            while self.switch_shares:
                self.switch()
            self._advance_to(self._equipment, 1.0)
        self._previous = history[:-1]

    def _log_switches(self, history: Array, delays: Array) -> None:
        for index, (agent, own) in enumerate(self._network.input_slices.items()):
            for age in reversed(range(len(history) * (agent in self._delayed))):
                if int(delays[age, index]) == age:
                    switch = Switch(self._step - age, history[age, own], delays[age, index])
                    self._log.add_switch(self._step, agent, switch)

    def _keeps_own_time(self, model: AgentModel) -> bool:
        """Whether a switch is exact in the plant's own time, however late it is on the clock."""
        equipment, (lo, hi) = self._equipment, model.delay or (0.0, 0.0)
        is_whole = lo == hi and lo.is_integer()
        return bool(equipment and (equipment.takes_seconds or (equipment.is_stepped and is_whole)))

    def _stepped_delay(self, model: AgentModel) -> float | None:
        """In lock-step, a plant that moves in whole steps can be switched at a tick only."""
        equipment, run = self._equipment, self._run
        if not model.delay or not equipment or equipment.takes_seconds or run.period_s is not None:
            return None
        if math.ceil(model.delay[0]) > model.delay[1]:
            raise InputError(
                f"the input of {model.name} switches within a step, and --plant {run.plant} moves "
                "in whole steps: give it a method advance(seconds)"
            )
        return float(math.ceil(model.delay[0]))

    def _write(self, agent: str, applied: Array) -> None:
        if self._equipment is not None and applied.size:
            try:
                self._equipment.write(agent, applied)
            except (Exception, SystemExit) as error:
                self._equipment_failed(agent, "write", error, self._step)
                if self.actuators[agent].switch_share:
                    text = "until its switch, the input that acts is not known"
                    self._log.assumption_failed(agent, text, self._step + 1)

    def _advance_to(self, equipment: Equipment, share: float) -> None:
        seconds, self._moved_share = (share - self._moved_share) * self._network.dt, share
        try:
            if seconds:
                equipment.advance(seconds)
        except (Exception, SystemExit) as error:
            self._equipment_failed(None, "advance", error, self._step)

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

    def _equipment_failed(
        self, agent: str | None, method: str, error: BaseException, step: int | None = None
    ) -> None:
        call = f"{method}({'' if agent is None else repr(agent)})"
        text = f"the plant's {call} failed: {describe(error)}"
        self._log.assumption_failed(agent, text, step)
        if self._run.period_s is None:
            raise FleetError(text)
