"""The whole fleet over time: limits, level, interventions, faults and latency."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator, PercentFormatter

from safemesh.model import Array, Plain
from safemesh.options import REASONS
from safemesh.records.run import Run
from safemesh.records.tally import VOIDING_EVENTS
from safemesh.report import drawing
from safemesh.report.drawing import BLUE, GREEN, MUTED, PLAIN, REASON_COLOURS, RED, short
from safemesh.report.measures import ON_THE_LIMIT, measure

_TROUBLE = ("invalid", "timeout", "watchdog", "outside")  # the gravest last
_MOST_ROWS = 125
_MOST_LANES = 10
_LINEAR_UP_TO = 4.0


def plot_limits(ax: Axes, run: Run) -> None:
    """Draw how near the network is to its nearest state limit, where 100% is the limit.

    This is the largest H x / h over all agents, so it covers limits that span states or agents.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    run
        From `load_run`.

    Examples
    --------
    >>> report.plot_limits(ax, run)
    """
    _plot_share(ax, run, measure(run).limit_shares, BLUE, "limit", "no state has a limit")
    ax.set_ylabel("way to the\nnearest limit")
    if ax.get_yscale() == "linear":
        ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))


def plot_level(ax: Axes, run: Run) -> None:
    """Draw the state's level, which is at most 1 inside the safe set.

    It is min over the sets of Σ x_i'P_i x_i for a union, and max of x_i'P_i x_i for a product.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    run
        From `load_run`.

    Examples
    --------
    >>> report.plot_level(ax, run)
    """
    _plot_share(ax, run, measure(run).levels, GREEN, "edge of the safe set", "no certificate")
    ax.set_ylabel("level")


def _plot_share(
    ax: Axes, run: Run, values: Array | None, colour: str, edge: str, lack: str
) -> None:
    drawing.step_axis(ax, run)
    if values is None or np.isnan(values).all():
        drawing.remark(ax, lack if values is None or len(run.applied) else "no step was made")
        return
    steps, low, high = drawing.envelope(run.steps, values)
    peak = float(np.nanmax(high))
    if peak > _LINEAR_UP_TO:
        ax.set_yscale("log")
        ax.set_ylim(0.05, min(2 * peak, 1e6))
        ax.yaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter("{x:,.10g}×")
        low, high = np.maximum(low, 1e-3), np.maximum(high, 1e-3)
        if peak > 1e6:
            drawing.warn(ax, "leaves the chart")
    else:
        ax.set_ylim(0, 1.12 * max(1.0, peak))
    drawing.draw_envelope(ax, steps, low, high, colour)
    drawing.legend(ax, {edge: drawing.limit_line(ax, 1.0)})


def plot_interventions(ax: Axes, run: Run) -> None:
    """Draw the reason for each agent's input at each step, as one row of colours for each agent.

    Where a cell covers several steps or agents, their colours are mixed. One step of trouble
    (invalid, timeout, watchdog or outside) still colours its cell.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    run
        From `load_run`.

    Examples
    --------
    >>> report.plot_interventions(ax, run)
    """
    names, counts = list(run.network.agents), measure(run).counts.sum(axis=0)
    if not len(run.reasons):
        drawing.remark(ax, "no step was made")
    else:
        extent = (run.steps[0], run.steps[-1], len(names) - 0.5, -0.5)
        ax.imshow(_reason_image(run), extent=extent, aspect="auto", interpolation="none")
        rows = range(0, len(names), math.ceil(len(names) / 13))
        ax.set_yticks(rows, [short(names[row], 14) for row in rows], **PLAIN)
        ax.tick_params(axis="y", length=0)
        if len(names) <= 13:
            ax.hlines(np.arange(1, len(names)) - 0.5, *extent[:2], color="white", lw=0.8)
        seen = [reason for reason, count in zip(REASONS, counts, strict=True) if count]
        drawing.legend(ax, {reason: Patch(color=REASON_COLOURS[reason]) for reason in seen})
    ax.grid(False)
    drawing.step_axis(ax, run)


def _reason_image(run: Run) -> Array:
    count, agents = run.reasons.shape
    columns, rows = (
        drawing.bin_starts(count, drawing.MOST_UNBINNED),
        drawing.bin_starts(agents, _MOST_ROWS),
    )
    row_of_agent = np.searchsorted(rows, np.arange(agents), side="right") - 1
    cells = len(REASONS) * row_of_agent
    tallies = np.array(
        [
            np.bincount((block + cells).ravel(), minlength=len(rows) * len(REASONS))
            for block in np.split(run.reasons, columns[1:])
        ]
    ).reshape(len(columns), len(rows), len(REASONS))
    shares = (tallies / tallies.sum(axis=2, keepdims=True)).swapaxes(0, 1)
    colours = np.array([to_rgb(REASON_COLOURS[reason]) for reason in REASONS])
    image = shares @ colours
    for code in map(REASONS.index, _TROUBLE):
        struck = shares[..., code] > 0
        image[struck] = 0.35 * image[struck] + 0.65 * colours[code]
    return np.asarray(image.clip(0, 1))


def plot_faults(ax: Axes, run: Run) -> None:
    """Draw each injected fault as a bar over its steps, and the logged events as ticks by kind.

    A fault that the clock ends in a lock-step run has no last step, and is marked at its first.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    run
        From `load_run`.

    Examples
    --------
    >>> report.plot_faults(ax, run)
    """
    faults, events = lanes(run)
    for row, spans in enumerate(faults.values()):
        bars = [(start, end - start) for start, end in spans]
        ax.broken_barh(bars, (row - 0.3, 0.6), facecolor="#aeb7c2", edgecolor=MUTED, lw=0.6)
        ax.plot([start for start, _ in spans], [row] * len(spans), ">", color=MUTED, ms=5)
    width = max(1, int(run.steps[-1] - run.steps[0]) // drawing.BINS)
    for row, (kind, steps) in enumerate(events.items(), len(faults)):
        marks = list({step // width: step for step in steps}.values())
        colour = RED if kind in VOIDING_EVENTS else BLUE
        ax.plot(marks, [row] * len(marks), "|", color=colour, ms=9, mew=1.4)
    if labels := [*faults, *events]:
        ax.set_yticks(range(len(labels)), [short(label, 18) for label in labels], **PLAIN)
        ax.set_ylim(len(labels) - 0.4, -0.6)
        ax.tick_params(axis="y", length=0)
    else:
        drawing.remark(ax, "no fault was injected, and no event was logged")
    drawing.step_axis(ax, run)


def lanes(run: Run) -> tuple[dict[str, list[tuple[float, float]]], dict[str, list[int]]]:
    """The rows of `plot_faults`: the spans of faults, and the steps of events."""
    faults = [fault for fault in run.summary["faults"] if fault["phase"] == "run"]
    labels = [f"{fault['kind']} {fault_target(fault)}".strip() for fault in faults]
    if len(set(labels)) > _MOST_LANES:
        labels = [fault["kind"] for fault in faults]
    spans: dict[str, list[tuple[float, float]]] = {}
    for label, fault in zip(labels, faults, strict=True):
        spans.setdefault(label, []).append(_span(run, fault))
    steps: dict[str, list[int]] = {}
    for event in run.events:
        if event["step"] is not None:
            steps.setdefault(event["kind"], []).append(event["step"])
    # The log is capped, but the trace shows every broken state limit.
    if broken := run.steps[measure(run).limit_shares > ON_THE_LIMIT].tolist():
        steps["violation"] = [*steps.get("violation", ()), *broken]
    return spans, steps


def fault_target(fault: Plain) -> str:
    """The process or link that a fault strikes, or nothing if it strikes every link."""
    return str(fault["process"] or ("→" if fault["one_way"] else "–").join(fault["link"] or ()))


def _span(run: Run, fault: Plain) -> tuple[float, float]:
    start, period_s = fault["from_step"], run.summary["options"]["period_s"]
    end = run.steps[-1] if fault["to_step"] is None else fault["to_step"]
    if fault["for_seconds"] is not None:
        end = min(end, start + fault["for_seconds"] / period_s) if period_s else start
    return start, max(start, end)


def plot_latency(ax: Axes, run: Run) -> None:
    """Draw the time from each tick until the plant had its inputs, and the period if any.

    Parameters
    ----------
    ax
        The matplotlib axes to draw on.
    run
        From `load_run`.

    Examples
    --------
    >>> report.plot_latency(ax, run)
    """
    drawing.step_axis(ax, run)
    ax.set_ylabel("latency (ms)")
    if not len(run.latency_ms):
        drawing.remark(ax, "no step was timed")
        return
    drawing.draw_envelope(ax, *drawing.envelope(*run.latency_ms.T), BLUE)
    entries: dict[str, Artist] = {}
    for name, colour in (("p50", GREEN), ("p99", drawing.AMBER)):
        value = run.summary["step_ms"][name]
        entries[f"{name}: {value:.4g} ms"] = drawing.limit_line(ax, value, colour)
    if period_s := run.summary["options"]["period_s"]:
        entries[f"period: {1e3 * period_s:.4g} ms"] = drawing.limit_line(ax, 1e3 * period_s)
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    drawing.legend(ax, entries)
