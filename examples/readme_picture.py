"""Draws the README's picture: how far the paper's sets and the look-ahead set reach on chain3.

python examples/readme_picture.py [PICTURE.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import safemesh
from safemesh.certificate.reach import reach, states_on_the_limits

ROOT = Path(__file__).resolve().parents[1]
KINDS = {"lookahead": ("look-ahead set", "#2a9d6f"), "union": ("the paper's sets", "#3465a4")}
SLICES = {"The middle mass moves": [0, 1, 0], "All three move alike": [1, 1, 1]}
LIMITS = np.array([1, 3])


def main(picture: Path) -> None:
    network = safemesh.load_network(ROOT / "examples" / "chain3.toml")
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    *planes, ranked = figure.subplots(1, 3)
    angles = np.linspace(0, 2 * np.pi, 721)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]) * LIMITS
    for shape, (label, colour) in KINDS.items():
        certificate = safemesh.synthesize(network, shape=shape)
        how_far = certificate.geometry.how_far
        for ax, masses in zip(planes, SLICES.values(), strict=True):
            ax.fill(*(rays.T * how_far(np.kron(masses, rays))), color=colour, alpha=0.75, lw=0)
        shares = np.sort(how_far(states_on_the_limits(network, 200)))
        label = f"{label}: median {reach(certificate):.0%}"
        ranked.plot(np.linspace(0, 1, len(shares)), shares, color=colour, lw=2.5, label=label)
    for ax, title in zip(planes, SLICES, strict=True):
        ax.fill([-1, 1, 1, -1], [-3, -3, 3, 3], fill=False, color="#c0392b", ls="--")
        ax.text(0.97, 2.85, "limits", color="#c0392b", ha="right", va="top")
        ax.set(title=title, xlabel="position", ylabel="velocity", xticks=[-1, 0, 1])
    ranked.set(title="In 200 random directions", xlabel="directions, sorted", xticks=[])
    ranked.set(ylabel="way to the limits", ylim=(0, 1.25), yticks=np.linspace(0, 1, 5))
    ranked.yaxis.set_major_formatter(PercentFormatter(1))
    ranked.legend(frameon=False, loc="upper left")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture, dpi=130, metadata={"Software": None}, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs" / "images" / "reach.png")
