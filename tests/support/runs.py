"""Makes run folders in the simulator."""

from dataclasses import asdict

from safemesh.launch.in_process import simulate
from safemesh.launch.job import Job
from safemesh.options import RunOptions
from safemesh.records.writer import RunWriter


def record(folder, network, certificate, faults=(), **options):
    options = RunOptions(**{"learner": "push", "plant": "worst", **options})
    writer = RunWriter(folder, network, certificate, options, [asdict(f) for f in faults])
    simulate(Job(network, None, options, certificate, tuple(faults)), writer.add)
    writer.close()
    return folder
