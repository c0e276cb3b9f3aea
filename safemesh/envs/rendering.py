"""A picture of where each state lies between its limits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safemesh.envs.ranges import state_room
from safemesh.errors import InputError
from safemesh.model import Array
from safemesh.network.network import Network

Frame = NDArray[np.uint8]
METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}

_MOST_LABELS = 24
_SHOWN = 1.3


def require_render_mode(mode: str | None) -> str | None:
    if mode not in (None, *METADATA["render_modes"]):
        raise InputError(
            f'render_mode must be None or "rgb_array", not {mode!r}; for a window, wrap the '
            "environment in gymnasium.wrappers.HumanRendering"
        )
    return mode


def draw(network: Network, state: Array) -> Frame:
    """One bar for each state, from the operating point, red beyond a limit and grey with none."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    deviation = state - network.operating_state
    down, up = state_room(network)
    room = np.where(deviation < 0, down, up)
    is_limited = np.isfinite(room)
    shares = np.where(is_limited, deviation / room, np.tanh(deviation))
    colours = np.select([~is_limited, np.abs(shares) > 1], ["#aaaaaa", "#d62728"], "#1f77b4")
    figure = Figure(figsize=(6.4, 4.8), dpi=100)
    canvas, axes = FigureCanvasAgg(figure), figure.add_axes((0.32, 0.08, 0.65, 0.89))
    rows = np.arange(len(state))
    axes.barh(rows, shares.clip(-_SHOWN, _SHOWN), color=colours.tolist())
    axes.vlines([-1, 1], -1, len(rows), color="black")
    axes.set(xlim=(-_SHOWN, _SHOWN), ylim=(len(rows) - 0.4, -0.6))
    axes.set_xticks([-1, 0, 1], ["lower limit", "operating point", "upper limit"])
    labelled = rows[:: -(-len(rows) // _MOST_LABELS)]
    names = [".".join(network.state_names[row]) for row in labelled]
    axes.set_yticks(labelled, names, parse_math=False)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(canvas.buffer_rgba())[:, :, :3].copy()  # type: ignore[no-untyped-call]
