"""Makes run folders in the simulator."""

from dataclasses import asdict

from safemesh import Network
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.in_process import simulate
from safemesh.options import RunOptions
from safemesh.records.writer import RunWriter


def record(folder, network, certificate, faults=(), **options):
    options = RunOptions(**{"learner": "push", "plant": "worst", **options})
    writer = RunWriter(folder, network, certificate, options, [asdict(f) for f in faults])
    simulate(Job(network, None, options, certificate, tuple(faults)), writer.add)
    writer.close()
    return folder


HOSTILE_NAMES = ("<script>alert(1)</script>", "$x^$", "[red]", "_hidden", '電圧 & "é"')


def hostile_network():
    """A ring of unstable agents, each named so as to be taken for markup. One has no input."""
    agents = [
        {
            "name": name,
            "states": [name],
            "A": [[8.0]],
            "coupling": {HOSTILE_NAMES[index - 1]: [[0.1]]},
            "state_bounds": [[-1, 1 + index]],
            **({"inputs": ["$u_$"], "B": [[1]], "input_bounds": [[-1, 1]]} if index else {}),
        }
        for index, name in enumerate(HOSTILE_NAMES)
    ]
    document = {"name": "</title><img src=x>", "time": "discrete", "dt": 1, "agents": agents}
    return Network.from_document(document)
