"""The agent's and the plant's machines, fed one message at a time."""

import json
from dataclasses import replace

import numpy as np
import pytest

from safemesh.agent.config import AgentConfig
from safemesh.agent.machine import AgentMachine
from safemesh.launch.plant.machine import PlantMachine
from safemesh.launch.plant.user_plant import Equipment
from safemesh.options import RunOptions
from safemesh.protocol.machine import Record, Send, Work
from safemesh.protocol.messages import PLANT, Command, Data, Hello, Refusal, Tick
from support import examples

REAL_TIME = RunOptions(steps=50, filter="local", learner="mine:policy", period_s=1.0)
STATE = np.array([0.01, -0.02])


def product():
    return examples.certificate("chain3", shape="product", links="lossy")


def backup(agent):
    return product().sets[0][agent].K[agent] @ STATE


def sent(effects, kind):
    return [e.message for e in effects if isinstance(e, Send) and isinstance(e.message, kind)]


def records(effects, kind):
    return [e.data for e in effects if isinstance(e, Record) and e.kind == kind]


def run_until(machine, until_s):
    effects = []
    while machine.wake_at_s <= until_s:
        effects += machine.wake(machine.wake_at_s)
    return effects


class Learner:
    def __init__(self, propose):
        self.propose, self.transitions = propose, []

    def learn(self, transition):
        self.transitions.append(transition)


def started_agent(learner, run=REAL_TIME):
    network = product().network
    config = AgentConfig(
        network.agents["m1"], network.places["m1"], None, run, product().share("m1")
    )
    machine = AgentMachine(config, 7, learner)
    machine.start(0.0)
    return machine


def begin_step(machine, step, incarnation=7, applied=0.0):
    tick = Tick(1000 + step, step, incarnation, STATE.copy(), np.array([applied]), "backup", 0)
    effects = machine.receive(PLANT, tick, step)
    return effects + machine.receive("m2", Data(1000 + step, 0, np.zeros(2)), step)


def finish_work(effects, now_s):
    [work] = [effect for effect in effects if isinstance(effect, Work)]
    return work.finish(work.job(), now_s)


def test_an_agent_ignores_a_tick_meant_for_its_earlier_life():
    assert begin_step(started_agent(Learner(lambda _: [0.0])), 0, incarnation=6) == []


def test_an_agent_takes_ticks_from_the_plant_only():
    machine = started_agent(Learner(lambda _: [0.0]))
    assert machine.receive("m2", Tick(1000, 0, 7, STATE, np.zeros(1), "", 0), 0.0) == []
    assert machine.counters["malformed"] == 1


def test_a_hung_learner_costs_no_deadline_and_its_late_answer_is_never_used():
    machine = started_agent(Learner(lambda _: [0.123]))
    hung = begin_step(machine, 0)
    [command] = sent(run_until(machine, 0.8), Command)
    assert (command.reason, command.proposed) == ("invalid", None)
    assert command.applied == pytest.approx(backup("m1"))
    [command] = sent(begin_step(machine, 1), Command)
    assert command.reason == "invalid"
    assert not sent(finish_work(hung, 1.1), Command)
    [command] = sent(finish_work(begin_step(machine, 2), 2.1), Command)
    assert (command.reason, command.applied.tolist()) == ("accepted", [0.123])


def leave(_):
    raise SystemExit(3)


@pytest.mark.parametrize("propose", [leave, lambda _: [np.nan], lambda _: [0, 0], lambda _: "1"])
def test_an_unusable_answer_gives_the_backup_and_is_logged(propose):
    effects = finish_work(begin_step(started_agent(Learner(propose)), 0), 0.1)
    [command], [event] = sent(effects, Command), records(effects, "event")
    assert (command.reason, command.proposed, event["kind"]) == ("invalid", None, "learner")
    assert command.applied == pytest.approx(backup("m1"))


def test_a_learner_cannot_change_the_state_that_the_filter_sees():
    def vandalise(observation):
        observation.state[:] = 0
        observation.neighbours["m2"][:] = 1e9

    [command] = sent(finish_work(begin_step(started_agent(Learner(vandalise)), 0), 0.1), Command)
    assert command.applied == pytest.approx(backup("m1"))


def test_a_learner_is_told_what_was_applied_up_to_the_last_step():
    learner = Learner(lambda observation: [0.1 * observation.step])
    machine = started_agent(learner, replace(REAL_TIME, steps=2))
    for step in range(3):
        effects = finish_work(begin_step(machine, step, applied=-step), step + 0.1)
    told = [(t.observation.step, t.proposed.item(), t.applied.item()) for t in learner.transitions]
    assert told == [(0, 0.0, -1.0), (1, 0.1, -2.0)]
    assert [finish["ok"] for finish in records(effects, "finish")] == [True]


class Bench:
    """Equipment that stands still, and notes what is written to it."""

    def __init__(self):
        self.writes, self.broken = [], ()

    def read(self, agent):
        return [np.nan, 0] if agent in self.broken else STATE

    def write(self, agent, applied):
        self.writes.append((agent, applied.item()))


def started_plant(bench, run=REAL_TIME, **more):
    plant = PlantMachine(product().network, product(), run, 1, equipment=Equipment(bench), **more)
    plant.start(-1.0)
    for agent in product().network.agents:
        plant.receive(agent, Hello(7, product().share(agent).digest()), -1.0)
    return plant, sent(plant.wake(0.0), Tick)[0].conversation


def command(conversation, applied=0.5):
    return Command(conversation, np.atleast_1d(applied).astype(float), None, "accepted", 0, 0)


def test_real_actuators_hold_the_backup_until_their_command_comes():
    bench = Bench()
    plant, conversation = started_plant(bench)
    assert bench.writes == [(a, pytest.approx(backup(a).item())) for a in ("m1", "m2", "m3")]
    plant.receive("m2", command(conversation), 0.1)
    run_until(plant, 0.95)
    plant.receive("m1", command(conversation), 0.96)
    assert bench.writes[3:] == [("m2", 0.5)]
    effects = run_until(plant, 1.0) + plant.stop()
    reasons = [step for batch in records(effects, "steps") for step in batch["reasons"]]
    assert reasons == [["watchdog", "accepted", "watchdog"]]


@pytest.mark.parametrize(("age", "applied"), [(1, 0.5), (-1, 0.5), (0, 1.001), (0, [0.1, 0.1])])
def test_the_actuator_drops_a_stale_or_impossible_command(age, applied):
    bench = Bench()
    plant, conversation = started_plant(bench)
    plant.receive("m1", command(conversation - age, applied), 0.1)
    assert len(bench.writes) == 3
    assert plant.counters.total() == 1


def test_lock_step_applies_the_commands_of_one_attempt_only():
    bench = Bench()
    plant, first = started_plant(bench, replace(REAL_TIME, period_s=None))
    plant.receive("m1", command(first, 0.9), 0.1)
    ticks = sent(plant.receive("m2", Hello(8, product().share("m2").digest()), 0.2), Tick)
    assert [(tick.step, tick.incarnation) for tick in ticks] == [(0, 7), (0, 8), (0, 7)]
    plant.receive("m3", command(first, 0.9), 0.3)
    for agent in ("m2", "m3", "m1"):
        assert not bench.writes
        plant.receive(agent, command(ticks[0].conversation, 0.1), 0.4)
    assert bench.writes == [("m1", 0.1), ("m2", 0.1), ("m3", 0.1)]


def test_a_failed_sensor_and_a_late_tick_void_the_guarantee_but_the_rest_go_on():
    bench = Bench()
    plant, _ = started_plant(bench)
    bench.broken = ("m3",)
    effects = run_until(plant, 0.99) + plant.wake(1.5)
    assert len(sent(effects, Tick)[-2:]) == 2 and sent(effects, Tick)[-1].step == 1
    assert bench.writes[-1] == ("m3", 0.0)
    sensor, tick = failed_assumptions(effects + plant.stop())
    assert "500.0 ms late" in tick and "read('m3')" in sensor


def failed_assumptions(effects):
    events = [event for batch in records(effects, "steps") for event in batch["events"]]
    return [event["text"] for event in events if event["kind"] == "assumption"]


def test_a_slow_sensor_makes_the_tick_late_and_slow_loading_does_not():
    readings = iter([5.0, 5.0, 6.7])  # loaded, first sampled, next sampled
    plant, _ = started_plant(Bench(), clock=lambda: next(readings))
    effects = run_until(plant, 6.0)
    assert failed_assumptions(effects + plant.stop()) == ["the tick came 700.0 ms late"]


def test_a_command_that_is_handled_after_the_deadline_is_dropped():
    bench = Bench()
    plant, conversation = started_plant(bench)
    plant.receive("m1", command(conversation), 0.95)  # no timer has fired yet
    assert len(bench.writes) == 3 and plant.counters == {"stale": 1}


@pytest.mark.parametrize("step", [0, 3])
def test_a_restart_of_the_plant_voids_the_guarantee(step):
    plant, _ = started_plant(Bench(), resumes_at=step)
    assert failed_assumptions(plant.stop()) == ["the plant's process, and its watchdog, was down"]


def test_an_agent_with_another_certificate_gets_no_tick():
    plant = PlantMachine(product().network, product(), REAL_TIME, 1, patience_s=5)
    plant.start(0.0)
    for agent in ("m1", "m2"):
        plant.receive(agent, Hello(7, product().share(agent).digest()), 0.0)
    other = examples.certificate("chain3", links="lossy").share("m3").digest()
    [refusal] = sent(plant.receive("m3", Hello(7, other), 0.0), Refusal)
    assert "the certificate differs" in refusal.cause
    effects = run_until(plant, 10)
    assert not sent(effects, Tick)
    assert records(effects, "finish")[0]["cause"] == "plant: m3 did not join within 5 s"


def test_the_plant_verifies_the_sets_that_agents_bring():
    plant = PlantMachine(product().network, None, REAL_TIME, 1)
    for agent, part in product().sets[0].items():
        enlarged = replace(part, P=part.P / 4).to_plain()
        record = {"index": 0, "part": enlarged, "iterations": 1, "reached": True, "notes": []}
        found = json.dumps({"options": {"shape": "product"}, "sets": [record]})
        effects = plant.receive(agent, Hello(7, "", found), 0.0)
    [finish] = records(effects, "finish")
    assert not finish["ok"] and "set 0" in finish["cause"]
    assert not sent(run_until(plant, 100), Tick)
