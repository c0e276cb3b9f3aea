"""Seeded random networks, nearly all of which have sets of all three kinds."""

import networkx as nx
import numpy as np

from safemesh import Network


def random_network(seed, agents=None):
    """Two to six agents of one to three states, on a line, ring, star, tree or denser graph.

    Agents differ in units, operating point, uneven limits, disturbances and uncertainty (in A, B,
    G and the coupling; boxes and vertex lists). Some have no input, some links act one way, and
    some limits span two agents.
    """
    rng = np.random.default_rng([seed, 7])
    graph = _graph(rng, agents or int(rng.integers(2, 7)))
    units = [10 ** rng.uniform(-1, 1, rng.integers(1, 4)) for _ in graph]
    centres = [unit * rng.uniform(-5, 5, len(unit)) * (rng.random() < 0.5) for unit in units]
    parameters = {}
    entries = [_agent(rng, i, graph, units, centres, parameters) for i in graph]
    return Network.from_document(
        {
            "name": f"random{seed}",
            "time": "continuous",
            "dt": float(rng.choice([0.02, 0.05, 0.1])),
            "discretization": str(rng.choice(["zoh", "euler"])),
            "parameters": parameters,
            "links": [[f"a{i}", f"a{j}"] for i, j in graph.edges],
            "agents": entries,
        }
    )


def _graph(rng, count):
    kind = rng.integers(5) if count > 2 else 0
    if kind < 3:
        return [nx.path_graph, nx.cycle_graph, lambda n: nx.star_graph(n - 1)][kind](count)
    graph = nx.empty_graph(count)
    graph.add_edges_from((i, int(rng.integers(i))) for i in range(1, count))
    if kind == 4:
        graph.add_edges_from(edge for edge in list(nx.non_edges(graph)) if rng.random() < 0.5)
    return graph


def _agent(rng, i, graph, units, centres, parameters):
    def parameter(role):
        parameters[f"{role}{i}"] = {"nominal": 1, "relative": float(rng.uniform(0.03, 0.15))}
        return f"{role}{i}"

    def block(matrix, column_units, role=None):
        """In the agent's units. With a role, its last row is uncertain half of the time."""
        rows = (unit[:, None] * matrix / column_units).tolist()
        if role and rng.random() < 0.5:
            name = parameter(role)
            rows[-1] = [f"{entry!r} * {name}" for entry in rows[-1]]
        return rows

    unit, centre, n = units[i], centres[i], len(units[i])
    m = 0 if i and rng.random() < 0.15 else int(rng.integers(1, min(n, 2) + 1))
    before = set(parameters)
    agent = {
        "name": f"a{i}",
        "states": [f"x{k}" for k in range(n)],
        "inputs": [f"u{k}" for k in range(m)],
        "A": block(_own_dynamics(rng, n, driven=m > 0), unit, "stiffness"),
        "operating_state": centre.tolist(),
        "state_bounds": _bounds(rng, centre, unit),
        "coupling": {},
    }
    if m:
        input_unit = 10 ** rng.uniform(-1, 1, m)
        input_centre = input_unit * rng.uniform(-1, 1, m) * (rng.random() < 0.5)
        B = np.eye(n)[:, -m:] * rng.uniform(0.8, 2, m) + 0.1 * rng.normal(size=(n, m))
        agent["B"] = block(B, input_unit, "gain")
        agent["operating_input"] = input_centre.tolist()
        agent["input_bounds"] = _bounds(rng, input_centre, input_unit)
    for j in graph[i]:
        if rng.random() < 0.85:
            C = rng.normal(size=(n, len(units[j])))
            C *= rng.uniform(0.15, 0.45) / graph.degree[i] / np.linalg.norm(C, 2)
            agent["coupling"][f"a{j}"] = block(C, units[j], f"link{j}_")
    if rng.random() < 0.5:
        q = int(rng.integers(1, 3))
        agent["G"] = block(rng.uniform(-1, 1, (n, q)), np.ones(q), "load")
        agent["disturbance_bounds"] = (0.04 * rng.uniform(0.3, 1, (q, 2)) * [-1, 1]).tolist()
    if graph[i] and rng.random() < 0.25:
        j = int(rng.choice(list(graph[i])))
        own, other = np.eye(n)[0] / unit, -np.eye(len(units[j]))[0] / units[j]
        agent["constraints"] = [
            {
                "terms": {f"a{i}": own.tolist(), f"a{j}": other.tolist()},
                "max": float(own @ centre + other @ centres[j] + 1.2),
            }
        ]
    names = sorted(set(parameters) - before)
    if len(names) > 1 and rng.random() < 0.25:
        corners = [*np.eye(len(names)), -np.ones(len(names))]
        agent["parameter_vertices"] = [
            dict(zip(names, (1 + 0.03 * corner).tolist(), strict=True)) for corner in corners
        ]
    return agent


def _own_dynamics(rng, n, driven):
    """A chain of lags. With an input, its last state may be unstable."""
    A = np.diag(-rng.uniform(0.6, 1.5, n)) + np.eye(n, k=1) * rng.uniform(0.3, 1)
    if driven:
        A[-1] = rng.uniform(-1, 1.2, n)
    return A


def _bounds(rng, centre, unit):
    sides = rng.uniform(0.7, 1.5, (len(unit), 2)) * [-1, 1]
    return (centre[:, None] + unit[:, None] * sides).tolist()
