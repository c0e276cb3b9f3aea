"""A job in the simulator: the fleet's own state machines, without processes or sockets."""

from contextlib import ExitStack
from functools import partial

from safemesh.agent.config import AgentConfig
from safemesh.agent.learner.loading import load_learner
from safemesh.agent.machine import AgentMachine
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.simulator import HOP_S, MachineFactory, Recorder, Simulator
from safemesh.launch.plant.machine import PlantMachine
from safemesh.launch.plant.user_plant import load_equipment
from safemesh.model import Plain
from safemesh.options import SIMULATED_PLANTS
from safemesh.protocol.machine import Machine, Record
from safemesh.protocol.messages import PLANT


def simulate(job: Job, recorder: Recorder, hop_s: float = HOP_S) -> dict[str, Plain]:
    """Do the job, passing each record to `recorder`. Returns the "finish" records, in order.

    If it is interrupted, the trace so far has reached `recorder` before the exception leaves.
    """
    with ExitStack() as cleanup:
        factories: dict[str, MachineFactory] = {
            name: partial(_make_agent, _config(job, name), cleanup) for name in job.network.agents
        }
        if job.run is not None:
            factories[PLANT] = partial(_make_plant, job, cleanup)
        options = job.run or job.synthesis
        simulator = Simulator(
            factories, recorder, job.faults, options.seed if options else 0, hop_s
        )
        try:
            simulator.run()
        finally:
            plant = simulator.machine(PLANT) if job.run else None
            for effect in plant.stop() if isinstance(plant, PlantMachine) else ():
                if isinstance(effect, Record):
                    recorder(PLANT, effect.kind, effect.data)
        return simulator.finishes


def _config(job: Job, name: str) -> AgentConfig:
    share = None if job.certificate is None else job.certificate.share(name)
    network = job.network
    return AgentConfig(
        network.agents[name],
        network.places[name],
        job.synthesis,
        job.run,
        share,
        job.patience_s,
        network.dt,
        job.continuous(name),
    )


def _make_agent(
    config: AgentConfig, cleanup: ExitStack, incarnation: int, checkpoint: Plain | None
) -> Machine:
    learner = None
    if config.run is not None:
        learner = load_learner(config.run.learner, config.model, config.run.seed)
        if close := getattr(learner, "close", None):
            cleanup.callback(close)
    return AgentMachine(config, incarnation, learner, checkpoint)


def _make_plant(job: Job, cleanup: ExitStack, incarnation: int, _: Plain | None) -> Machine:
    assert job.run is not None
    equipment = None
    if job.run.plant not in SIMULATED_PLANTS:
        equipment = load_equipment(job.run.plant, job.network)
        cleanup.callback(equipment.close)
    return PlantMachine(
        job.network, job.certificate, job.run, incarnation, job.patience_s, equipment
    )
