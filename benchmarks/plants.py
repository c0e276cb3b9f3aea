"""The networks and certificates that the benchmarks run on."""

from functools import cache
from pathlib import Path

import networkx
import numpy as np

import safemesh
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.in_process import simulate
from safemesh.model import Array
from safemesh.options import Shape, SynthesisOptions
from safemesh.plant.simulated import SimulatedPlant
from safemesh.records.synthesis import SynthesisLog

EXAMPLES = Path(__file__).parent.parent / "examples"


@cache
def example(name: str) -> safemesh.Network:
    return safemesh.load_network(EXAMPLES / f"{name}.toml")


@cache
def chain(masses: int) -> safemesh.Network:
    return safemesh.mass_spring(networkx.path_graph(masses))


@cache
def certified(
    network: safemesh.Network, shape: Shape = "union", sets: int = 10
) -> safemesh.Certificate:
    return safemesh.synthesize(network, sets=sets, shape=shape)


def closed_loop(certificate: safemesh.Certificate, steps: int) -> tuple[Array, Array]:
    """The states and the random proposals of a filtered run, one row for each step."""
    network, safety = certificate.network, safemesh.SafetyFilter(certificate)
    plant = SimulatedPlant(network, "random", certificate, seed=0)
    proposed = np.random.default_rng(0).uniform(-1, 1, (steps, len(network.operating_input)))
    states = [network.operating_state]
    for step, wish in enumerate(proposed[:-1]):
        states.append(plant.move(states[-1], safety.filter(states[-1], wish).applied, step))
    return np.array(states), proposed


def by_admm(network: safemesh.Network, options: SynthesisOptions) -> safemesh.Certificate:
    """The fleet's certificate, from the simulator. Separate processes give the same one."""
    log = SynthesisLog(network, options)
    for finish in simulate(Job(network, options), log.add).values():
        if not finish["ok"]:
            raise RuntimeError(finish["cause"])
    return log.certificate()
