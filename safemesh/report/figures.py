"""The page's figures, as images that it carries within itself."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safemesh.records.run import Run
from safemesh.report import timeline
from safemesh.report.drawing import INK, MUTED, PALE
from safemesh.report.graph import is_one_row, plot_graph
from safemesh.report.measures import measure
from safemesh.report.sets import plot_convergence, plot_sets
from safemesh.report.signals import most_telling, plot_inputs, plot_states

MOST_STATES, MOST_INPUTS, MOST_PLANES = 6, 4, 3

_WIDE_IN, _HALF_IN, _THIRD_IN = 11.0, 5.4, 3.55
_STYLE = {
    "svg.fonttype": "none",  # the browser sets the text, so that any script shows
    "svg.hashsalt": "safemesh",
    "font.size": 9.5,
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#b5bdc7",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "grid.color": PALE,
    "grid.linewidth": 0.5,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
}


@dataclass(frozen=True)
class Image:
    description: str
    url: str


def draw_figures(run: Run, incidents: Sequence[Run] = ()) -> dict[str, list[Image]]:
    """The images of each part of the page. The caller's matplotlib settings play no part.

    `incidents` are earlier stretches of an endless run.
    """
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # only needed to measure the text
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        figures = {"graph": _graph(run), "convergence": _convergence(run)}
        if len(run.applied):
            figures |= _time_line(run) | {"signals": _signals(run), "sets": _sets(run)}
        figures["incidents"] = [
            _strip(f"Steps from {part.steps[0]}", partial(timeline.plot_limits, run=part), 1.1)
            for part in incidents
        ]
        return figures


def _image(
    description: str,
    plot: Callable[[Axes], None],
    width_in: float,
    height_in: float,
    left_in: float = 0.75,
    bottom_in: float = 0.6,
) -> Image:
    """`height_in` is that of the axes. Margins are fixed, so that time lines line up."""
    total_in = height_in + bottom_in + 0.27
    figure = Figure(figsize=(width_in, total_in))
    inner_in = width_in - left_in - 0.25
    box = (left_in / width_in, bottom_in / total_in, inner_in / width_in, height_in / total_in)
    ax = figure.add_axes(box)
    ax.locator_params(axis="y", nbins=5)
    plot(ax)
    stream = io.BytesIO()
    blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(stream, format="svg", dpi=200, metadata=blank)
    encoded = base64.b64encode(stream.getvalue()).decode()
    return Image(description, f"data:image/svg+xml;base64,{encoded}")


def _graph(run: Run) -> list[Image]:
    height_in = 1.0 if is_one_row(run.network) else 3.2
    plot = partial(plot_graph, run=run)
    return [_image("The network's graph", plot, _HALF_IN, height_in, left_in=0.05, bottom_in=0.05)]


def _strip(description: str, plot: Callable[[Axes], None], height_in: float) -> Image:
    return _image(description, plot, _WIDE_IN, height_in, left_in=1.2)


def _time_line(run: Run) -> dict[str, list[Image]]:
    def strip(description: str, plot: Callable[[Axes, Run], None], height_in: float) -> list[Image]:
        return [_strip(description, lambda ax: plot(ax, run), height_in)]

    rows_in = float(np.clip(0.24 * len(run.network.agents), 0.5, 2.4))
    figures = {
        "interventions": strip("Reasons by agent and step", timeline.plot_interventions, rows_in),
        "latency": strip("Step latency", timeline.plot_latency, 1.1),
    }
    if measure(run).approaches:
        figures["limits"] = strip("The way to the nearest limit", timeline.plot_limits, 1.1)
    if run.certificate is not None:
        figures["level"] = strip("The level in the safe set", timeline.plot_level, 1.1)
    if lanes := len([*chain(*timeline.lanes(run))]):
        figures["faults"] = strip("Faults and events", timeline.plot_faults, 0.1 + 0.22 * lanes)
    return figures


def _signals(run: Run) -> list[Image]:
    plots = {
        f"State {name} against its limits": partial(plot_states, run=run, state=name)
        for name in most_telling(run, "state", MOST_STATES)
    } | {
        f"Input {name} against its limits": partial(plot_inputs, run=run, input=name)
        for name in most_telling(run, "input", MOST_INPUTS)
    }
    if len(plots) <= 3:
        return [_strip(text, plot, 1.6) for text, plot in plots.items()]
    return [_image(text, plot, _HALF_IN, 1.6) for text, plot in plots.items()]


def _sets(run: Run) -> list[Image]:
    return [
        _image(f"Safe sets of {x[0]}", partial(plot_sets, run=run, x=x, y=y), _THIRD_IN, 2.5)
        for x, y in _planes(run)
    ]


def _planes(run: Run) -> list[tuple[tuple[str, str], tuple[str, str]]]:
    """Two states each of the agents that came nearest a limit. A lone state takes a neighbour's."""
    agents, approaches = run.network.agents, measure(run).approaches
    nearest = sorted(agents, key=lambda name: -approaches[name].share if name in approaches else 0)
    planes = []
    for name in sorted(nearest[:MOST_PLANES], key=list(agents).index):
        states = [(owner, state) for owner in agents[name].blocks for state in agents[owner].states]
        if len(states) > 1:
            planes.append((states[0], states[1]))
    return planes


def _convergence(run: Run) -> list[Image]:
    certificate = run.certificate
    if certificate is None or not any(certificate.synthesis.get("history", ())):
        return []
    plot = partial(plot_convergence, certificate=certificate)
    return [
        _image("ADMM's residual", partial(plot, quantity="residual"), _HALF_IN, 1.8),
        _image("The size of each set", partial(plot, quantity="size"), _HALF_IN, 1.8),
    ]
