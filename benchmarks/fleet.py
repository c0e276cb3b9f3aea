"""A step of real processes on a chain, against bare processes that pass the same messages."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from unittest.mock import patch

import networkx
import numpy as np

import safemesh
from benchmarks.bare_fleet import Script, bare_step_times_s
from benchmarks.plants import certified, chain
from benchmarks.rows import Row, duration
from benchmarks.step_records import StepRecords
from safemesh.agent.machine import AgentMachine
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.in_process import simulate
from safemesh.launch.local.supervisor import run_fleet
from safemesh.options import RunOptions
from safemesh.protocol.codec import FleetId, encode
from safemesh.protocol.machine import Send
from safemesh.protocol.messages import PLANT, Data, Tick

STEPS = {3: 1000, 25: 120, 100: 50}
_WARM_UP_STEPS = 10
_MOST_TIMES = 3


def rows() -> Iterator[Row]:
    for masses, steps in STEPS.items():
        for certificate in _certificates(chain(masses)):
            filter = certificate.kind.filters[0].name
            run = RunOptions(steps, filter=filter, learner="push", plant="nominal")
            job, records = Job(certificate.network, None, run, certificate), StepRecords()
            run_fleet(job, records.add)
            own_s, bare_s = (
                np.percentile(times_s[_WARM_UP_STEPS:], (50, 99))
                for times_s in (records.times_s, bare_step_times_s(_scripts(job), steps))
            )
            messages = np.mean(records.messages[_WARM_UP_STEPS:])
            yield Row(
                f"A step of {masses} agents, {filter}, {messages:g} messages: p50 (p99)",
                *(f"{duration(p50)} ({duration(p99)})" for p50, p99 in (own_s, bare_s)),
                f"{own_s[0] / bare_s[0]:.1f} times the p50",
                f"{_MOST_TIMES} at most",
                bool(own_s[0] <= _MOST_TIMES * bare_s[0]),
            )


def _certificates(network: safemesh.Network) -> Iterator[safemesh.Certificate]:
    one = certified(network, sets=1)
    yield replace(one, sets=one.sets * 10)  # a step costs the same as with ten different sets
    # These springs need the whole graph, and an agent's work would then grow with the fleet.
    line = networkx.path_graph(len(network.agents))
    weak = safemesh.mass_spring(line, stiffness=0.1, damping=0.05)
    yield safemesh.synthesize(weak, shape="lookahead", radius=1)


def _scripts(job: Job) -> dict[str, Script]:
    """What each process sends and waits for in one step of the simulator, in order."""
    scripts: dict[str, Script] = defaultdict(list)
    receive, fleet = AgentMachine.receive, FleetId("", "")

    def watched(agent: AgentMachine, sender: str, message: object, now_s: float) -> list:
        effects, name = receive(agent, sender, message, now_s), agent._config.model.name
        if agent.step == 1 and isinstance(message, Tick | Data):
            sends = [one for one in effects if isinstance(one, Send)]
            scripts[name] += [(sender, None)]
            scripts[name] += [(one.peer, encode(one.message, name, fleet)) for one in sends]
            if sender == PLANT:
                scripts[PLANT].append((name, encode(message, PLANT, fleet)))
        return effects

    with patch.object(AgentMachine, "receive", watched):
        simulate(replace(job, run=replace(job.run, steps=3)), StepRecords().add)
    scripts[PLANT] += [(name, None) for name in job.network.agents]
    return scripts
