"""States and inputs against their limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from safemesh.certificate.extents import bounds
from safemesh.errors import InputError
from safemesh.model import Array
from safemesh.reading.wording import shown, unknown
from safemesh.records.run import Run
from safemesh.report import drawing
from safemesh.report.drawing import AGENT_COLOURS, BLUE, MUTED, PLAIN, RED, short

Kind = Literal["state", "input"]
_VIEW = 3
"""The view ends at this many times the way to a limit, or a divergence would flatten the rest."""


@dataclass(frozen=True, eq=False)
class Signal:
    """One agent's state or input: its column of the run's array, and its limits."""

    agent: str
    column: int
    centre: float
    low: float
    high: float

    @np.errstate(all="ignore")
    def shares(self, values: Array) -> Array:
        """Values as signed shares of the way to each limit. One limit serves for both sides."""
        down, up = self.centre - self.low, self.high - self.centre
        down, up = (way if np.isfinite(way) else min(down, up) for way in (down, up))
        return (values - self.centre) / np.where(values < self.centre, down, up)

    @property
    def has_limit(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())


def plot_states(ax: Axes, run: Run, state: str, agents: Sequence[str] | None = None) -> None:
    """Draw the state named `state` over time, with its limits, for `agents` or all that have it.

    More than six agents are drawn as one band, with the one that went farthest picked out. If
    their limits differ, the axis is then the share of the way to each agent's own limit.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    run
        From `load_run`.
    state
        The state's name.
    agents
        Their names. By default, all that have it.

    Raises
    ------
    InputError
        If there is no such state or agent.

    Examples
    --------
    >>> report.plot_states(ax, run, "position", agents=["m1", "m3"])
    """
    _plot(ax, run, "state", state, agents)


def plot_inputs(ax: Axes, run: Run, input: str, agents: Sequence[str] | None = None) -> None:
    """Draw the applied input named `input` over time, as `plot_states` draws a state.

    Dots show what was proposed, where the plant got something else.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    run
        From `load_run`.
    input
        The input's name.
    agents
        Their names. By default, all that have it.

    Raises
    ------
    InputError
        If there is no such input or agent.

    Examples
    --------
    >>> report.plot_inputs(ax, run, "force")
    """
    _plot(ax, run, "input", input, agents)


def signals(run: Run, kind: Kind) -> dict[str, list[Signal]]:
    """The states or the inputs of all agents, gathered by name."""
    network, found = run.network, dict[str, list[Signal]]()
    for agent, model in network.agents.items():
        if kind == "state":
            names, centre, limits = model.states, model.operating_state, model.state_limits
        else:
            names, centre, limits = model.inputs, model.operating_input, model.input_limits
        start = (network.state_slices if kind == "state" else network.input_slices)[agent].start
        for k, (low, high) in enumerate(bounds(limits, centre)):
            found.setdefault(names[k], []).append(Signal(agent, start + k, centre[k], low, high))
    return found


def most_telling(run: Run, kind: Kind, most: int) -> list[str]:
    """The names of the states or inputs that came nearest their limits, in the file's order."""
    named, values = signals(run, kind), run.states if kind == "state" else run.applied
    if len(named) <= most:
        return list(named)
    ends = np.array([f.reduce(values, axis=0, initial=np.nan) for f in (np.fmin, np.fmax)])
    nearness = {
        name: max(_peak(signal.shares(ends[:, signal.column])) for signal in group)
        for name, group in named.items()
    }
    chosen = sorted(named, key=lambda name: -nearness[name])[:most]
    return [name for name in named if name in chosen]


def _peak(values: Array) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


def _chosen(run: Run, kind: Kind, name: str, agents: Sequence[str] | None) -> list[Signal]:
    named = signals(run, kind)
    if name not in named:
        raise unknown(kind, name, named)
    if agents is None:
        return named[name]
    if not len(agents):
        raise InputError("agents is empty; leave it out to draw all of them")
    by_agent = {signal.agent: signal for signal in named[name]}
    agents = [agents] if isinstance(agents, str) else agents
    for agent in agents:
        if agent not in by_agent:
            raise unknown(f"agent with the {kind} {shown(name)}:", agent, by_agent)
    return [by_agent[agent] for agent in agents]


def _plot(ax: Axes, run: Run, kind: Kind, name: str, agents: Sequence[str] | None) -> None:
    group = _chosen(run, kind, name, agents)
    steps, low, high = drawing.envelope(run.steps, run.states if kind == "state" else run.applied)
    low, high = (ends[:, [signal.column for signal in group]].T for ends in (low, high))
    are_alike = len({(signal.low, signal.high) for signal in group}) == 1
    label = short(name, 28)
    scale: list[Callable[[Array], Array]] = [np.asarray] * len(group)
    if len(group) > len(AGENT_COLOURS) and not are_alike and all(s.has_limit for s in group):
        low, high = (
            np.array([signal.shares(row) for signal, row in zip(group, ends, strict=True)])
            for ends in (low, high)
        )
        scale = [signal.shares for signal in group]
        group = [Signal(s.agent, s.column, 0.0, *_unit_limits(s)) for s in group]
        label += "\n(share of limit)"
        ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    draw = _draw_each if len(group) <= len(AGENT_COLOURS) else _draw_band
    entries = draw(ax, group, steps, low, high, kind == "input")
    if kind == "input":
        entries |= _draw_proposals(ax, run, group, scale)
    _draw_limits(ax, group, own_colours=draw is _draw_each and not are_alike)
    _keep_limits_in_view(ax, group, np.concatenate([low, high], axis=None))
    drawing.legend(ax, entries)
    drawing.step_axis(ax, run)
    ax.set_ylabel(label, **PLAIN)


def _unit_limits(signal: Signal) -> tuple[float, float]:
    return -1.0 if signal.low > -np.inf else -np.inf, 1.0 if signal.high < np.inf else np.inf


def _draw_each(
    ax: Axes, group: Sequence[Signal], steps: Array, low: Array, high: Array, held: bool
) -> dict[str, Artist]:
    room = max(8, 54 // len(group))
    labels = [short(signal.agent, room) for signal in group]
    if len(set(labels)) < len(labels):
        labels = [signal.agent for signal in group]
    entries = {}
    for k, label in enumerate(labels):
        entries[label] = drawing.draw_envelope(ax, steps, low[k], high[k], AGENT_COLOURS[k], held)
    # The widest swings go to the back, where they hide no other agent's.
    swings = [_peak(np.fmax.reduce(high[k], initial=np.nan) - low[k]) for k in range(len(group))]
    for rank, k in enumerate(np.argsort(swings)):
        entries[labels[k]].set_zorder(2 - rank / 10)
    return entries


def _draw_band(
    ax: Axes, group: Sequence[Signal], steps: Array, low: Array, high: Array, held: bool
) -> dict[str, Artist]:
    ends = (np.fmin.reduce(low, axis=0), np.fmax.reduce(high, axis=0))
    band = ax.fill_between(steps, *ends, color="#b9cfe6", lw=0.6, step="post" if held else None)
    peaks = [
        (_peak(signal.shares(both)), _peak(both - signal.centre))
        for signal, both in zip(group, np.hstack([low, high]), strict=True)
    ]
    k = peaks.index(max(peaks))
    line = drawing.draw_envelope(ax, steps, low[k], high[k], BLUE, held)
    return {f"range of {len(group)} agents": band, f"{short(group[k].agent)} (farthest)": line}


def _draw_proposals(
    ax: Axes, run: Run, group: Sequence[Signal], scale: Sequence[Callable[[Array], Array]]
) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    for k, signal in enumerate(group):
        proposed, applied = run.proposed[:, signal.column], run.applied[:, signal.column]
        refused = np.append(np.where(proposed == applied, np.nan, proposed), np.nan)
        steps, *ends = drawing.envelope(run.steps, refused)
        if not np.isnan(ends).all():
            colour = AGENT_COLOURS[k] if len(group) <= len(AGENT_COLOURS) else MUTED
            dots = np.tile(steps, 2), scale[k](np.concatenate(ends))
            ax.scatter(*dots, s=14, color=colour, lw=0, zorder=2.6, rasterized=True)
            entries["proposed"] = Line2D([], [], color=MUTED, marker=".", ls="")
    return entries


def _draw_limits(ax: Axes, group: Sequence[Signal], own_colours: bool) -> None:
    owners: dict[float, list[int]] = {}
    for k, signal in enumerate(group):
        for value in filter(np.isfinite, (signal.low, signal.high)):
            owners.setdefault(value, []).append(k)
    for value, (first, *others) in owners.items():
        drawing.limit_line(ax, value, AGENT_COLOURS[first] if own_colours and not others else RED)


def _keep_limits_in_view(ax: Axes, group: Sequence[Signal], values: Array) -> None:
    values = values[~np.isnan(values)]
    limits = [value for s in group for value in (s.low, s.high) if np.isfinite(value)]
    if not (limits and values.size):
        return
    floor = min(s.centre + _VIEW * (s.low - s.centre) for s in group)
    ceiling = max(s.centre + _VIEW * (s.high - s.centre) for s in group)
    seen = [*limits, *np.clip([values.min(), values.max()], floor, ceiling)]
    if padding := 0.08 * (max(seen) - min(seen)):
        ax.set_ylim(min(seen) - padding, max(seen) + padding)
    if len(beyond := values[(values < floor) | (values > ceiling)]):
        farthest = beyond[np.abs(beyond).argmax()]
        word = "beyond" if abs(farthest) >= drawing.HUGE else "to"
        drawing.warn(ax, f"leaves the chart, {word} {farthest:.3g}")
