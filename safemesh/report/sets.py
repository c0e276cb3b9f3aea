"""The safe sets with a run's trajectory on them, and how ADMM found them."""

from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator

from safemesh.certificate.certificate import Certificate
from safemesh.model import Array
from safemesh.options import require_choice
from safemesh.reading.wording import unknown
from safemesh.records.run import Run
from safemesh.report import drawing
from safemesh.report.drawing import BLUE, GREEN, INK, PLAIN, short
from safemesh.report.signals import Signal, signals

Quantity = Literal["residual", "size"]
_FILL = "#d9eee1"
_MOST_JOINED_STEPS = 2000
_CELLS = 250
_MOST_ZOOM_OUT = 2.5


def plot_sets(ax: Axes, run: Run, x: tuple[str, str], y: tuple[str, str]) -> None:
    """Draw the safe sets projected on two states, each given as (agent, state), and the trajectory.

    Every safe state lies in the projection of an ellipsoid, but a point in it is safe only for some
    values of the other states. Other kinds of set show their slice through the operating point.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    run
        From `load_run`.
    x, y
        The agent and the state for each axis.

    Raises
    ------
    InputError
        If there is no such state or agent.

    Examples
    --------
    >>> report.plot_sets(ax, run, ("m2", "position"), ("m2", "velocity"))
    """
    pair = _signal(run, *x), _signal(run, *y)
    centre = np.array([signal.centre for signal in pair])
    points = np.clip(run.states[:, [signal.column for signal in pair]], -drawing.HUGE, drawing.HUGE)
    points[np.isnan(points).any(axis=1)] = np.nan
    entries: dict[str, Artist] = {}
    outlines = np.empty((0, 0, 2))
    if run.certificate is not None:
        outlines = centre + run.certificate.geometry.outlines(pair[0].column, pair[1].column)
        ax.add_collection(PolyCollection(list(outlines), facecolor=_FILL, edgecolor=GREEN, lw=0))
        ax.add_collection(PolyCollection(list(outlines), facecolor="none", edgecolor=GREEN, lw=0.6))
        entries["safe sets"] = Patch(facecolor=_FILL, edgecolor=GREEN, lw=0.6)
    view = np.array([_view(s, outlines[..., k], points[:, k]) for k, s in enumerate(pair)])
    entries["trajectory"] = _draw_trajectory(ax, points, view)
    entries["start"] = ax.plot(*points[0], "o", color="white", mec=INK, ms=4.5, zorder=4)[0]
    for signal, draw in zip(pair, (ax.axvline, ax.axhline), strict=True):
        for value in filter(np.isfinite, (signal.low, signal.high)):
            draw(value, color=drawing.RED, lw=1.1, linestyle=drawing.DASHES, zorder=2.5)
    if ((points < view[:, 0]) | (points > view[:, 1])).any():
        drawing.warn(ax, "leaves the chart")
    ax.set(xlim=tuple(view[0]), ylim=tuple(view[1]))
    ax.set_xlabel(f"{short(x[0], 16)}: {short(x[1], 18)}", **PLAIN)
    ax.set_ylabel(f"{short(y[0], 16)}: {short(y[1], 18)}", **PLAIN)
    drawing.legend(ax, entries)


def _signal(run: Run, agent: str, state: str) -> Signal:
    if agent not in run.network.agents:
        raise unknown("agent", agent, run.network.agents)
    if state not in run.network.agents[agent].states:
        raise unknown("state", state, run.network.agents[agent].states)
    return next(signal for signal in signals(run, "state")[state] if signal.agent == agent)


def _view(signal: Signal, outline: Array, values: Array) -> tuple[float, float]:
    """The sets, the limits unless they dwarf the sets, and the trajectory unless it diverges."""
    centre = signal.centre
    reach = np.abs(outline - centre).max(initial=0.0)
    ways = [way for way in (signal.low - centre, signal.high - centre) if np.isfinite(way)]
    widest = 2 * max([reach, *map(abs, ways)]) or np.inf
    seen = [-reach, reach, *(w for w in ways if not reach or abs(w) <= _MOST_ZOOM_OUT * reach)]
    values = values[~np.isnan(values)] - centre
    seen += [max(values.min(initial=0.0), -widest), min(values.max(initial=0.0), widest)]
    padding = 0.07 * (max(seen) - min(seen)) or 1.0
    return centre + min(seen) - padding, centre + max(seen) + padding


def _draw_trajectory(ax: Axes, points: Array, view: Array) -> Artist:
    """A long run becomes one dot for each small cell that it visited, so no visit is lost."""
    if len(points) <= _MOST_JOINED_STEPS:
        return ax.plot(*points.T, color=BLUE, lw=0.8, alpha=0.85, zorder=3)[0]
    points = points[~np.isnan(points[:, 0])]
    cells = np.clip((points - view[:, 0]) / np.ptp(view, axis=1), -0.1, 1.1) * _CELLS // 1
    _, firsts = np.unique(cells @ [1, 2 * _CELLS], return_index=True)
    return ax.plot(*points[firsts].T, ".", color=BLUE, ms=2, mew=0, zorder=3, rasterized=True)[0]


def plot_convergence(ax: Axes, certificate: Certificate, quantity: Quantity = "residual") -> None:
    """Draw ADMM's "residual", or the "size" of the set, against the iteration, for each set.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    certificate
        One that ADMM found. Any other has no history to draw.
    quantity
        "residual" or "size".

    Raises
    ------
    InputError
        For another quantity.

    Examples
    --------
    >>> report.plot_convergence(ax, run.certificate, "size")
    """
    require_choice("quantity", quantity, Quantity)
    ax.set(xlabel="iteration", ylabel=quantity)
    ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    entries: dict[str, Artist] = {}
    for index, rows in enumerate(certificate.synthesis.get("history", ())):
        history = np.array(rows, dtype=float).reshape(-1, 3)
        values = history[:, 1 if quantity == "size" else 2]
        if (is_shown := (values > 0) & (values < drawing.HUGE)).any():
            colour, width, order = ("#9db8d3", 1.0, 2) if index else (BLUE, 1.8, 3)
            points = history[is_shown, 0], values[is_shown]
            (line,) = ax.plot(*points, ".-", markevery=[-1], color=colour, lw=width, zorder=order)
            entries["later sets" if index else "set 0"] = line
    if not entries:
        drawing.remark(ax, "no ADMM iterations were recorded")
        return
    if quantity == "residual":
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_locator(NullLocator())
    drawing.legend(ax, entries)
