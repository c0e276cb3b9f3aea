"""What all the plots share: colours, envelopes, and text that is never read as markup."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from safemesh.errors import printable
from safemesh.model import Array
from safemesh.records.run import Run

INK, MUTED, PALE = "#1c2530", "#5f6b7a", "#dfe4ea"
BLUE, RED, GREEN, AMBER = "#1f6fb5", "#c62f2f", "#2c8a5a", "#e08a12"
AGENT_COLOURS = (BLUE, AMBER, GREEN, "#8a5cb8", "#19a3b3", "#8a6a4f")
REASON_COLOURS = {
    "accepted": "#cfe9d9",
    "clipped": "#7fc4a0",
    "blended": "#f7d774",
    "backup": "#eb9a34",
    "invalid": "#9a5cc0",
    "timeout": "#3d8fd8",
    "watchdog": "#1b3566",
    "outside": RED,
    "unfiltered": "#c9ced6",
}
PLAIN: Mapping[str, Any] = {"parse_math": False, "usetex": False}
"""For every piece of text that may hold a user's name."""

DASHES = (0, (5, 3))
BINS = 500
MOST_UNBINNED = 1200
HUGE = 1e100
"""Values are drawn no larger, since matplotlib overflows near the largest float."""


def short(name: str, most: int = 24) -> str:
    """A name cut in the middle, so that numbered names stay apart."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def bin_starts(count: int, most: int) -> NDArray[np.intp]:
    """Where each of at most `most` nearly equal runs of rows starts."""
    bins = min(count, most)
    return np.arange(bins) * count // max(bins, 1)


def envelope(steps: NDArray[Any], values: Array) -> tuple[Array, Array, Array]:
    """Each bin's step, and its least and greatest values, so that no excursion is lost."""
    starts = bin_starts(len(values), BINS if len(values) > MOST_UNBINNED else MOST_UNBINNED)
    ends = np.append(starts, len(values))[1:] - 1
    low, high = (
        np.clip(extreme.reduceat(values, starts, axis=0), -HUGE, HUGE)
        for extreme in (np.fmin, np.fmax)
    )
    return (steps[starts] + steps[ends]) / 2, low, high


def draw_envelope(
    ax: Axes, steps: Array, low: Array, high: Array, colour: str, held: bool = False
) -> Artist:
    """A line where each bin is one value, and otherwise a band. A `held` value lasts a step."""
    if np.array_equal(low, high, equal_nan=True):
        style = "steps-post" if held else "default"
        marker = "." if len(steps) == 1 else ""
        width = 1.2 if len(steps) <= 50 * ax.bbox.width / ax.figure.dpi else 0.7  # steps an inch
        return ax.plot(steps, low, color=colour, lw=width, drawstyle=style, marker=marker)[0]
    return ax.fill_between(steps, low, high, facecolor=(colour, 0.45), edgecolor=colour, lw=0.8)


def limit_line(ax: Axes, value: float, colour: str = RED) -> Artist:
    return ax.axhline(value, color=colour, lw=1.1, linestyle=DASHES, zorder=2.5)


def legend(ax: Axes, entries: Mapping[str, Artist]) -> None:
    """One row above the axes, on the right."""
    # The labels go in afterwards: matplotlib drops any that starts with an underscore.
    drawn = ax.legend(
        list(entries.values()),
        ["x"] * len(entries),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=max(1, len(entries)),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        borderpad=0.2,
        handlelength=1.3,
        handletextpad=0.5,
        columnspacing=1.0,
    )
    for text, label in zip(drawn.get_texts(), entries, strict=True):
        text.set(text=label, **PLAIN)


def step_axis(ax: Axes, run: Run) -> None:
    ax.set_xlim(run.steps[0], max(run.steps[-1], run.steps[0] + 1))
    ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", steps=[1, 2, 5, 10], integer=True))
    ax.set_xlabel("step")
    if has_times(run):

        def label(step: float, _: object) -> str:
            time = float(np.interp(step, run.latency_ms[:, 0], run.times))
            return f"{step:.0f}\n{clock_time(time, '%H:%M:%S')}"

        ax.xaxis.set_major_formatter(label)
        ax.set_xlabel(f"step, and time in UTC from {clock_time(run.times[0], '%Y-%m-%d')}")


def has_times(run: Run) -> bool:
    return bool(len(run.times) and ((run.times >= 0) & (run.times < 2**35)).all())


def clock_time(time: float | None, form: str = "%Y-%m-%d %H:%M:%S UTC") -> str:
    return "" if time is None else datetime.fromtimestamp(time, UTC).strftime(form)


def remark(ax: Axes, text: str) -> None:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=MUTED)
    ax.set_yticks([])


def warn(ax: Axes, text: str) -> None:
    """Say that some of the data is not in view."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 2}
    ax.text(0.015, 0.96, text, transform=ax.transAxes, va="top", color=RED, size="small", bbox=box)
