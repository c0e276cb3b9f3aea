"""The network's graph, coloured by what the filter did."""

import networkx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.records.run import Run
from safemesh.report import drawing
from safemesh.report.drawing import MUTED, PLAIN, REASON_COLOURS, RED, short
from safemesh.report.measures import measure

_MOST_RELAXED = 120
_MOST_NAMED = 40
_MOST_EDGES = 2000


def plot_graph(ax: Axes, run: Run) -> None:
    """Draw the agents and their links.

    An agent's colour is how often its learner was overridden, and a red ring marks one that broke
    a state limit. Above forty agents, only some are named.
    """
    network, measures = run.network, measure(run)
    names, points = list(network.agents), _layout(network)
    place = dict(zip(names, points, strict=True))
    edges = [(place[one], place[other]) for one, other in network.edges]
    is_dense = len(edges) > _MOST_EDGES
    ax.add_collection(LineCollection(edges, color="#aeb7c2", lw=1, zorder=1, rasterized=is_dense))

    never, always = (np.array(to_rgb(REASON_COLOURS[key])) for key in ("accepted", "backup"))
    colours = never + measures.overridden[:, None] * (always - never)
    broken = {near.agent for near in measures.approaches.values() if near.share > 1}
    size = float(np.clip(60 / np.sqrt(len(names)), 3, 22))
    rings = [RED if name in broken else MUTED for name in names]
    widths = [1.8 if name in broken else 0.6 for name in names]
    x, y = points.T
    ax.scatter(x, y, s=size**2, c=colours, edgecolors=rings, linewidths=widths, zorder=2)
    every = 1 if len(names) <= _MOST_NAMED else len(names) // 10
    for name in names[::every]:
        label = short(name, 20 if len(names) <= 8 else 10)
        text = ax.annotate(label, place[name], (0, size / 2 + 2), textcoords="offset points")
        text.set(ha="center", va="bottom", size="small", **PLAIN)

    def dot(colour: object, ring: str = MUTED, width: float = 0.6) -> Line2D:
        return Line2D([], [], ls="", marker="o", mfc=colour, mec=ring, mew=width, ms=8)

    entries = {"never overridden": dot(never), "always overridden": dot(always)}
    drawing.legend(ax, entries | ({"broke a limit": dot("white", RED, 1.8)} if broken else {}))
    ax.margins(0.08, 0.14)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()


def _layout(network: Network) -> Array:
    """Places in the plane."""
    graph = networkx.Graph()
    graph.add_nodes_from(network.agents)
    graph.add_edges_from(network.edges)
    if len(graph) <= 2:
        return np.array([[index, 0.0] for index in range(len(graph))])
    if max(degree for _, degree in graph.degree) <= 2 and len(graph) > len(network.edges):
        places = _folded_line(graph)
    elif len(graph) <= _MOST_RELAXED:
        places = networkx.kamada_kawai_layout(graph)
    else:
        places = networkx.spectral_layout(graph)
    return np.array([places[name] for name in network.agents], dtype=float)


def _folded_line(graph: "networkx.Graph") -> dict[str, tuple[float, float]]:
    """A chain winds back and forth, since a straight one leaves no room for names."""
    end = next(name for name, degree in graph.degree if degree == 1)
    width = len(graph) if len(graph) <= 7 else int(np.ceil(1.5 * np.sqrt(len(graph))))
    places = {}
    for index, name in enumerate(networkx.dfs_preorder_nodes(graph, end)):
        row, column = divmod(index, width)
        places[name] = (float(width - 1 - column if row % 2 else column), -float(row))
    return places
