"""What the experiments share: the command line, the look of the figures, and the results' files."""

import argparse
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from safemesh import InputError, SafemeshError
from safemesh.files import write_text

Array = NDArray[np.float64]
Numbers = dict[str, Any]
Size = TypeVar("Size")
Wanted = Callable[[Sequence[str]], list[str]]
"""Of an experiment's filters, those that are to be run."""

EXAMPLES = Path(__file__).resolve().parents[1]
SEEDS = (0, 1, 2)
COLOURS = {"none": "#D55E00", "explicit": "#0072B2", "implicit": "#009E73", "local": "#009E73"}
COLOURS["lookahead"] = "#CC79A7"


def main(
    description: str | None, sizes: Mapping[str, Size], run: Callable[[Size, Path, Wanted], Numbers]
) -> None:
    """Run an experiment at the size asked for, and write what it returns to numbers.json."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", choices=list(sizes), default="quick")
    parser.add_argument("--out", type=Path, required=True, help="folder for figures and numbers")
    parser.add_argument("--only", choices=list(COLOURS), help="run one filter, and not all")
    arguments = parser.parse_args()

    def wanted(filters: Sequence[str]) -> list[str]:
        if arguments.only not in (None, *filters):
            raise InputError(f"this experiment has the filters {', '.join(filters)}")
        return [name for name in filters if arguments.only in (None, name)]

    try:
        _make_folder(arguments.out)
        numbers = {"size": arguments.size, **run(sizes[arguments.size], arguments.out, wanted)}
        write_text(arguments.out / "numbers.json", json.dumps(numbers, indent=1) + "\n")
    except SafemeshError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        sys.exit(130)
    print(f"Figures and numbers.json are in {arguments.out}")


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def label(kind: str) -> str:
    return "no filter" if kind == "none" else f"{kind} filter"


def panels(rows: int, columns: int, height_in: float = 3.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, height_in), dpi=100, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_band(ax: Axes, x: Array, runs: Array, colour: Any, name: str, style: str = "-") -> None:
    """The mean of the rows of `runs`, in a band from the lowest to the highest."""
    ax.fill_between(x, runs.min(axis=0), runs.max(axis=0), color=colour, alpha=0.18, linewidth=0)
    ax.plot(x, runs.mean(axis=0), style, color=colour, label=name)


def rounded(values: Any) -> Any:
    return np.round(values, 4).tolist()
