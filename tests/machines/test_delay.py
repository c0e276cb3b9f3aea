"""With a delay, each actuator switches when the proof says, whatever becomes of the agents."""

import json
from dataclasses import replace

import numpy as np
import pytest

from safemesh.errors import InputWarning
from safemesh.launch.jobs.job import Job
from safemesh.launch.jobs.prepare import prepare_run
from safemesh.launch.jobs.results import describe_run
from safemesh.launch.plant.io import PlantIO
from safemesh.launch.plant.log import PlantLog
from safemesh.launch.plant.machine import PlantMachine
from safemesh.launch.plant.user_plant import Equipment
from safemesh.options import RunOptions
from safemesh.plant.actuator import Actuator
from safemesh.protocol.faults import Fault
from safemesh.protocol.machine import Record, Send
from safemesh.protocol.messages import Command, Hello
from safemesh.records.writer import RunWriter
from safemesh.report import load_run
from safemesh.report.verdict import judge
from support import carts, fleets, released, simulated

LOSS_AND_A_KILL = [
    Fault("drop", probability=0.15),
    Fault("kill", from_step=15, to_step=25, process="back"),
]
REAL_TIME = RunOptions(steps=60, filter="lookahead", learner="push", plant="worst", period_s=0.1)


def written(folder, outcome, certificate, run):
    writer = RunWriter(folder, certificate.network, certificate, run)
    for record in outcome.records:
        writer.add(*record)
    return writer.close(), fleets.read_lines(folder / "trace.jsonl")


def test_the_actuator_queues_checks_and_falls_back_within_its_rate():
    model = carts.network(delay=0.15).agents["front"]
    actuator = Actuator(model, lambda state, previous: np.array([-1.5]))
    actuator.sample(0, np.zeros(2))
    assert not actuator.accepts(np.array([2.6])) and not actuator.keeps_rate(np.array([1.31]))
    assert actuator.accepts(np.array([1.3])) and actuator.keeps_rate(np.array([1.3]))
    actuator.commit(np.array([1.3]))
    assert not actuator.accepts(np.array([1.3]))
    assert actuator.switch(0.5).applied == [0.5]
    actuator.sample(1, np.zeros(2))
    assert actuator.previous.tolist() == [[1.3], [0.5]] and actuator.acting == [0.5]
    assert actuator.backup().applied == pytest.approx([0.5])
    assert actuator.switch(0.5) == (0, [1.3], 1.5)
    assert [actuator.is_on_time(actuator.switch(share)) for share in (0.4, 0.5, 0.6)] == [0, 1, 0]


@pytest.mark.parametrize("plant", ["worst", "exact"])
def test_a_late_fleet_stays_guaranteed_under_loss_and_a_kill(plant, tmp_path):
    certificate, run = carts.certificate(), replace(REAL_TIME, plant=plant)
    outcome = simulated.run_job(Job(certificate.network, None, run, certificate, LOSS_AND_A_KILL))
    summary, lines = written(tmp_path, outcome, certificate, run)
    assert summary["guaranteed"] and "outside" not in summary["reasons"]
    assert summary["reasons"]["watchdog"] >= 9 and summary["passed"] > 30
    own = [line for line in lines if line["agent"] == "back"]
    acted = [one for line in own for one in line["acted"] if one["step"] >= 0]
    assert [one["step"] for one in acted] == list(range(len(acted))) and len(acted) >= 59
    assert all(one["input"] == own[one["step"]]["applied"] for one in acted)
    assert {one["delay"] for one in acted} == {0.08, 0.13}
    assert own[5]["measured"] != own[5]["state"]
    assert judge(load_run(tmp_path)).tone == "good"


@pytest.mark.system
def test_so_does_a_fleet_of_processes(tmp_path):
    certificate, run = carts.certificate(), replace(REAL_TIME, steps=100)
    job = Job(certificate.network, None, run, certificate, tuple(LOSS_AND_A_KILL))
    summary, _ = written(tmp_path, fleets.run_on_processes(job), certificate, run)
    assert summary["guaranteed"] and "outside" not in summary["reasons"]
    assert summary["reasons"]["watchdog"] >= 9 and summary["passed"]


def test_a_run_in_which_nothing_passed_says_so(tmp_path):
    certificate, run = carts.certificate(), replace(REAL_TIME, steps=5)
    outcome = simulated.run_job(Job(certificate.network, None, run, certificate, (Fault("cut"),)))
    summary, _ = written(tmp_path, outcome, certificate, run)
    assert "No learner's input ever" in " ".join(describe_run(summary, tmp_path))
    assert "No learner's input ever" in " ".join(judge(load_run(tmp_path)).findings)


def test_a_restarted_simulation_goes_on_with_its_queue():
    certificate, run = carts.certificate(), replace(REAL_TIME, steps=8, plant="exact")
    outcome = simulated.run_job(Job(certificate.network, None, run, certificate))
    applied = outcome.column("applied")
    network, previous = certificate.network, np.array(applied[6:3:-1])
    run = replace(run, initial=tuple(outcome.states[6]))
    log = PlantLog(network, certificate, run, 7, previous=previous)
    PlantIO(network, certificate, run, None, log, 7, previous).measure(7)
    assert log.close()[0].data["final"] == pytest.approx(outcome.states[7], abs=1e-12)


class Rig:
    """Equipment that stands still, and notes when its front cart is written to."""

    def __init__(self):
        self.now_s, self.calls = 0.0, []

    def read(self, agent):
        return [2, 0]

    def write(self, agent, applied):
        self.calls += [(round(self.now_s, 6), applied.item())] * (agent == "front")


class Stepped(Rig):
    def advance(self):
        self.calls.append("advance")


class Timed(Rig):
    def advance(self, seconds):
        self.calls.append(round(seconds, 6))


class Bench:
    """The plant's machine, with a test for its agents."""

    def __init__(self, rig, certificate, period_s=0.1, **restart):
        run = replace(REAL_TIME, plant="mine:rig", period_s=period_s)
        network, self.rig, self.effects = certificate.network, rig, []
        self.plant = PlantMachine(network, certificate, run, 1, equipment=Equipment(rig), **restart)
        for agent in network.agents:
            self.plant.receive(agent, Hello(7, certificate.share(agent).digest()), -1.0)
        self.wake(0.0)

    def wake(self, now_s):
        self.rig.now_s = now_s
        self.effects += self.plant.wake(now_s)

    def until(self, end_s):
        while self.plant.wake_at_s <= end_s:
            self.wake(self.plant.wake_at_s)

    @property
    def tick(self):
        return [e.message for e in self.effects if isinstance(e, Send) and e.peer == "front"][-1]

    def command(self, applied, now_s=0.0):
        command = Command(self.tick.conversation, np.array([applied]), None, "accepted", 0, 0)
        for agent in ("front", "back"):
            self.effects += self.plant.receive(agent, command, now_s)

    def failed_assumptions(self):
        records = [e for e in self.effects + self.plant.stop() if isinstance(e, Record)]
        events = [event for record in records for event in record.data.get("events", ())]
        return [e["text"] for e in events if (e["kind"], e["agent"]) == ("assumption", "front")]


def test_real_equipment_gets_one_write_a_step_at_the_delay_and_no_late_command():
    bench = Bench(Rig(), carts.certificate())
    bench.command(0.7, 0.01)
    bench.until(0.171)
    assert (bench.tick.applied, bench.tick.earlier, bench.tick.window) == (
        0.7,
        0.5,
        pytest.approx(0.8),
    )
    bench.command(0.9, 0.173)  # the deadline is 0.9 of the shortest delay
    bench.until(0.21)
    assert bench.rig.calls[:2] == [(0.0, 0.5), (0.08, 0.7)] and len(bench.rig.calls) == 3
    assert bench.rig.calls[2] == (0.18, bench.tick.applied.item()) != (0.18, 0.9)
    assert bench.failed_assumptions() == []


def test_a_switch_outside_the_range_ends_the_guarantee():
    bench = Bench(Rig(), carts.certificate())
    bench.command(0.7, 0.01)
    bench.wake(0.135)
    [text] = bench.failed_assumptions()
    assert text == "the input of step 0 acted after 135.00 ms, and `delay` allows 80 to 130 ms"


def test_a_command_that_breaks_a_rate_limit_never_reaches_the_plant():
    bench = Bench(Rig(), carts.certificate())
    bench.command(2.0, 0.01)
    bench.until(0.11)
    assert bench.rig.calls == [(0.0, 0.5), (0.08, pytest.approx(0.5))]
    assert "rate limit" in bench.failed_assumptions()[0]


@pytest.mark.parametrize(
    ("rig", "calls"),
    [
        (Stepped, [(0, 0.5), "advance", (0, 0.7), "advance"]),
        (Timed, [(0, 0.5), 0.08, (0, 0.7), 0.02, 0.08, (0, 0.9), 0.02]),
    ],
)
def test_in_lock_step_a_simulation_is_switched_in_its_own_time(rig, calls):
    bench = Bench(rig(), carts.certificate(), period_s=None)
    bench.command(0.7)
    bench.command(0.9)
    assert bench.rig.calls == calls and bench.failed_assumptions() == []


def test_a_simulation_of_whole_steps_cannot_switch_within_one():
    run = RunOptions(filter="none", plant="mine:rig")
    plant = PlantMachine(carts.network(delay=0.05), None, run, 1, equipment=Equipment(Stepped()))
    for agent in ("front", "back"):
        plant.receive(agent, Hello(7, ""), -1.0)
    assert "advance(seconds)" in json.dumps(plant.wake(0.0)[-1].data)


@pytest.mark.parametrize(
    ("delay", "words"), [(None, r"no delay.*delay = \[0.05, 0.075\]"), (0.1, r"\[0.1, 0.125\]")]
)
def test_a_real_clock_needs_a_range_of_delays(delay, words):
    with pytest.warns(InputWarning, match=words):
        prepare_run(carts.network(delay=delay), plant="mine:rig", period_s=0.1)


def test_a_stored_run_with_noise_and_a_delay_keeps_opening():
    run = load_run(released.SAMPLES / "late-run")
    assert run.applied.shape == (4, 2) and run.summary["passed"] == 8
    assert run.certificate.network.fingerprint == carts.network().fingerprint


def test_a_failed_write_voids_its_own_step_and_the_next():
    class Deaf(Rig):
        def write(self, agent, applied):
            if agent == "front" and 0.1 < self.now_s < 0.2:
                raise OSError("no answer")

    bench = Bench(Deaf(), carts.certificate())
    bench.until(0.45)
    records = [e for e in bench.effects + bench.plant.stop() if isinstance(e, Record)]
    assert [step for record in records for step in record.data.get("void", ())] == [1, 2]


def test_a_restart_gives_real_equipment_no_command_from_before_it():
    bench = Bench(Rig(), carts.certificate(rate=None), resumes_at=9, previous=np.full((2, 2), 2.5))
    assert bench.rig.calls == [(0.0, 0.5)]
    assert (bench.tick.applied, bench.tick.earlier) == (0.5, 0.5)
