"""The network's graph, coloured by what the filter did."""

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
_MOST_IN_ONE_ROW = 7
_MOST_EDGES = 2000
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}


def plot_graph(ax: Axes, run: Run) -> None:
    """Draw the agents and their links.

    An agent's colour is how often its learner was overridden, and a red ring marks one that broke
    a state limit. Above forty agents, only some are named.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    run
        From `load_run`.

    Examples
    --------
    >>> report.plot_graph(ax, run)
    """
    network, measures = run.network, measure(run)
    names, points = list(network.agents), _layout(network)
    place = dict(zip(names, points, strict=True))
    edges = [(place[one], place[other]) for one, other in network.edges]
    is_dense = len(edges) > _MOST_EDGES
    ax.add_collection(LineCollection(edges, color="#aeb7c2", lw=1, zorder=1, rasterized=is_dense))

    never, always = (np.array(to_rgb(REASON_COLOURS[key])) for key in ("accepted", "backup"))
    colours = never + measures.overridden[:, None] * (always - never)
    broken = {near.agent for near in measures.approaches.values() if near.is_breach}
    size = float(np.clip(60 / np.sqrt(len(names)), 3, 22))
    rings = [RED if name in broken else MUTED for name in names]
    widths = [1.8 if name in broken else 0.6 for name in names]
    x, y = points.T
    ax.scatter(x, y, s=size**2, c=colours, edgecolors=rings, linewidths=widths, zorder=2)
    every = 1 if len(names) <= _MOST_NAMED else len(names) // 10
    for name in names[::every]:
        label = short(name, max(10, 60 // len(names)))
        text = ax.annotate(label, place[name], (0, size / 2 + 2), textcoords="offset points")
        text.set(ha="center", va="bottom", size="small", bbox=_BACKING, **PLAIN)

    def dot(colour: object, ring: str = MUTED, width: float = 0.6) -> Line2D:
        return Line2D([], [], ls="", marker="o", mfc=colour, mec=ring, mew=width, ms=8)

    entries = {"never overridden": dot(never), "always overridden": dot(always)}
    drawing.legend(ax, entries | ({"broke a limit": dot("white", RED, 1.8)} if broken else {}))
    ax.margins(0.08, 0.14)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()


def is_one_row(network: Network) -> bool:
    return _is_chain(network) and len(network.agents) <= _MOST_IN_ONE_ROW


def _is_chain(network: Network) -> bool:
    is_tree = len(network.edges) < len(network.agents)
    return is_tree and all(len(model.neighbours) <= 2 for model in network.agents.values())


def _layout(network: Network) -> Array:
    if _is_chain(network):
        places = _folded_chain(network)
    else:
        import networkx  # slow to load

        graph = networkx.Graph(network.edges)
        is_small = len(graph) <= _MOST_RELAXED
        places = (networkx.kamada_kawai_layout if is_small else networkx.spectral_layout)(graph)
    return np.array([places[name] for name in network.agents], dtype=float)


def _folded_chain(network: Network) -> dict[str, tuple[float, float]]:
    """A long chain winds back and forth, since a straight one leaves no room for names."""
    agents, places = network.agents, dict[str, tuple[float, float]]()
    width = len(agents) if is_one_row(network) else int(np.ceil(1.35 * np.sqrt(len(agents))))
    ahead = [name for name, model in agents.items() if len(model.neighbours) < 2]
    while ahead:
        row, column = divmod(len(places), width)
        places[ahead[0]] = (float(width - 1 - column if row % 2 else column), -float(row))
        ahead = [name for name in agents[ahead[0]].neighbours if name not in places]
    return places
