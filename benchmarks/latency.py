"""A step's latency in the simulator, where a hop takes 1 ms and computing takes no time."""

import statistics
from collections.abc import Callable, Iterator

import networkx

import safemesh
from benchmarks.rows import Row
from benchmarks.step_records import StepRecords
from safemesh.launch.jobs.job import Job
from safemesh.launch.local.in_process import simulate
from safemesh.options import FilterKind, RunOptions

_GRIDS = {10: (2, 5), 100: (10, 10), 1000: (25, 40)}
GRAPHS: dict[str, Callable[[int], networkx.Graph]] = {
    "line": networkx.path_graph,
    "grid": lambda agents: networkx.grid_2d_graph(*_GRIDS[agents]),
    "binary tree": lambda agents: networkx.full_rary_tree(2, agents),
}


def rows() -> Iterator[Row]:
    for name, make_graph in GRAPHS.items():
        for agents in _GRIDS:
            network = _rooms(make_graph(agents))
            explicit_ms, local_ms = (_step_ms(network, kind) for kind in ("explicit", "local"))
            yield Row(
                f"Virtual step latency on a {name} of {agents:,}",
                f"explicit {explicit_ms:,.0f} ms, local {local_ms:,.0f} ms",
            )


def _rooms(graph: networkx.Graph) -> safemesh.Network:
    """Latency depends on the graph alone, so each agent is one state, which is quick to certify."""
    graph = networkx.convert_node_labels_to_integers(graph)
    room = {"A": [[0.5]], "B": [[1]], "state_bounds": [[-1, 1]], "input_bounds": [[-1, 1]]}
    agents = {f"r{i}": room | {"coupling": {f"r{j}": [[0.05]] for j in graph[i]}} for i in graph}
    return safemesh.Network.from_blocks(agents, time="discrete", dt=1.0)


def _step_ms(network: safemesh.Network, filter: FilterKind) -> float:
    shape = "product" if filter == "local" else "union"
    certificate, records = safemesh.synthesize(network, sets=1, shape=shape), StepRecords()
    simulate(Job(network, None, RunOptions(3, filter=filter), certificate), records.add, hop_s=1e-3)
    return 1e3 * statistics.median(records.times_s)
