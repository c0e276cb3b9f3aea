"""Families of networks, for trying a method on any graph."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from safemesh.errors import InputError
from safemesh.model import Plain
from safemesh.network.network import Network
from safemesh.reading import limits, values
from safemesh.reading.wording import at, require_at_most, shown

if TYPE_CHECKING:
    import networkx


def mass_spring(
    graph: "networkx.Graph",
    *,
    mass: float = 1.0,
    stiffness: float = 2.0,
    damping: float = 1.0,
    uncertainty: float = 0.2,
    damping_uncertainty: float | None = None,
    ground_stiffness: float = 0.0,
    ground_damping: float = 0.0,
    max_position: float = 1.0,
    max_velocity: float = 3.0,
    max_force: float = 1.0,
    max_disturbance: float = 0.0,
    dt: float = 0.1,
    discretization: str = "euler",
    name: str = "mass_spring",
) -> Network:
    """One driven mass on each node of `graph`, and a spring and a damper on each edge.

    ::

        m p_i'' = u_i + w_i - k_0 p_i - d_0 p_i' + Σ_j k_ij (p_j - p_i) + d_ij (p_j' - p_i')

    The agents are m1, m2, ... in the order of the graph's nodes. A node's attribute ``mass``, and
    an edge's ``stiffness`` and ``damping``, override the arguments. In a directed graph the edge
    j → i acts on i alone. Both ends of an edge feel the same spring and the same damper.

    Parameters
    ----------
    graph
        A networkx Graph or DiGraph.
    mass, stiffness, damping
        m, k_ij and d_ij, in any consistent units, such as kg, N/m and N s/m.
    uncertainty, damping_uncertainty
        The relative uncertainty of each k_ij, and of each d_ij if that differs.
    ground_stiffness, ground_damping
        k_0 and d_0, which are known exactly.
    max_position, max_velocity, max_force, max_disturbance
        Symmetric bounds. The first three may be infinite.
    dt, discretization, name
        As in a network file. `dt` is in seconds.

    Returns
    -------
    Network
        Each agent has a position, a velocity and a force.

    Raises
    ------
    InputError
        Naming the argument or key that is wrong.

    Examples
    --------
    >>> import networkx
    >>> safemesh.mass_spring(networkx.grid_2d_graph(3, 3), uncertainty=0.1)
    <Network 'mass_spring': agents=9, states=18, inputs=9>
    """
    with at("mass_spring"):
        if not hasattr(graph, "is_multigraph") or graph.is_multigraph():
            raise InputError(f"expected a networkx Graph or DiGraph, found {shown(graph)}")
        require_at_most(len(graph), limits.AGENTS, "agents")
        with at("ground_stiffness and ground_damping"):
            ground = [values.finite(ground_stiffness), values.finite(ground_damping)]
        with at("the bounds"):
            given = (max_position, max_velocity, max_force, max_disturbance)
            *state, force, push = [[-limit, limit] for limit in map(values.number, given)]
    numbers = {node: index for index, node in enumerate(graph, 1)}
    parameters: Plain = {}
    pulls: dict[int, dict[int, str]] = {index: {} for index in numbers.values()}
    for source, target, edge in graph.edges(data=True):
        i, j = numbers[source], numbers[target]
        if i == j:
            continue
        label = pulls[j][i] = f"{i}_{j}"
        if not graph.is_directed():
            pulls[i][j] = label
        relative = uncertainty if damping_uncertainty is None else damping_uncertainty
        k, d = edge.get("stiffness", stiffness), edge.get("damping", damping)
        parameters[f"k{label}"] = {"nominal": k, "relative": uncertainty if k else 0}
        parameters[f"d{label}"] = {"nominal": d, "relative": relative if d else 0}
    agents = []
    for node, index in numbers.items():
        with at(f"mass_spring: the mass of m{index}"):
            own_mass = values.positive(graph.nodes[node].get("mass", mass))
        agent = _mass(index, own_mass, dict(sorted(pulls[index].items())), ground)
        agent |= {"state_bounds": state, "input_bounds": [force]}
        if any(push):
            agent |= {"G": agent["B"], "disturbance_bounds": [push]}
        agents.append(agent)
    document = {"name": name, "time": "continuous", "dt": dt, "discretization": discretization}
    document |= {"shared_parameters": True, "parameters": parameters, "agents": agents}
    return Network.from_document(document, "mass_spring")


def _mass(index: int, mass: float, pulls: dict[int, str], ground: Sequence[float]) -> Plain:
    def per_mass(force: str) -> str:
        return force if mass == 1 else f"({force}) / {mass!r}"

    def restoring(letter: str, to_ground: float) -> str:
        terms = [f"{letter}{label}" for label in pulls.values()]
        terms += [repr(to_ground)] if to_ground or not terms else []
        return per_mass("-" + " - ".join(terms))

    return {
        "name": f"m{index}",
        "states": ["position", "velocity"],
        "inputs": ["force"],
        "A": [[0, 1], [restoring("k", ground[0]), restoring("d", ground[1])]],
        "B": [[0], [1 / mass]],
        "coupling": {
            f"m{other}": [[0, 0], [per_mass(f"k{label}"), per_mass(f"d{label}")]]
            for other, label in pulls.items()
        },
    }
