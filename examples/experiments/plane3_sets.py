"""The safe sets of three masses in a plane, on the slice where every velocity is zero.

Velocities have no limit, so the allowed states have no finite volume; the allowed positions do.
"""

import tomllib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from common import COLOURS, EXAMPLES, Array, Numbers, panels, plot_band, rounded
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

import safemesh

_LIMIT = 10.0  # each mass keeps to |x| + |y| ≤ 10
_CORNERS = _LIMIT * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]])
_POSITIONS = np.ix_([0, 2], [0, 2])
_SAMPLES = 100_000


def plane3(uncertainty: float) -> safemesh.Network:
    """The example network, with every parameter known to within this share of its value."""
    document = tomllib.loads((EXAMPLES / "plane3.toml").read_text(encoding="utf-8"))
    for parameter in document["parameters"].values():
        parameter["relative"] = uncertainty
    return safemesh.Network.from_document(document)


def draw_cross_sections(path: Path) -> None:
    """The first mass's share of 10 sets, with the other two at the origin."""
    figure, axes = panels(1, 2, height_in=4.2)
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for ax, uncertainty in zip(axes, (0.15, 0.3), strict=True):
        certificate = safemesh.synthesize(plane3(uncertainty), sets=10)
        for index, P in enumerate(_position_blocks(certificate)[:, 0]):
            outline = circle / np.sqrt(np.einsum("ka,ab,kb->k", circle, P, circle))[:, None]
            ax.fill(*outline.T, color="#DCEAF5", zorder=0)
            if index == 0:
                ax.plot(*outline.T, color="black", zorder=3, label="largest set")
            else:
                name = "other sets" if index == 1 else None
                ax.plot(*outline.T, color=COLOURS["explicit"], linewidth=0.8, label=name)
        ax.plot(*_CORNERS.T, "--", color=COLOURS["none"], label="limits")
        ax.set(title=f"{uncertainty:.0%} uncertainty", xlabel="x", ylabel="y", aspect="equal")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(path)


def measure_coverage(
    uncertainties: Sequence[float], most_sets: int, partitions: int, path: Path
) -> Numbers:
    """The share of allowed positions in the first 1, 2, ... sets, over random partitions."""
    square = np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, 3, 2))
    positions = square @ np.array([[1, 1], [1, -1]]) * _LIMIT / 2
    slices = {"all_masses": positions, "first_mass": positions[:, :1]}
    figure, axes = panels(1, 2)
    counts = np.arange(1.0, most_sets + 1)
    numbers: Numbers = {name: {} for name in (*slices, "size_of_set_0")}
    for index, uncertainty in enumerate(uncertainties):
        print(f"Coverage at {uncertainty:.0%} uncertainty", flush=True)
        network = plane3(uncertainty)
        certificates = [
            safemesh.synthesize(network, sets=most_sets, seed=seed) for seed in range(partitions)
        ]
        unions = [_position_blocks(certificate) for certificate in certificates]
        numbers["size_of_set_0"][f"{uncertainty:.0%}"] = rounded(certificates[0].size())
        colour = colormaps["viridis"](0.85 * index / len(uncertainties))
        for ax, (name, points) in zip(axes, slices.items(), strict=True):
            shares = np.array([_shares_covered(P, points) for P in unions])
            plot_band(ax, counts, 100 * shares, colour, f"{uncertainty:.0%}")
            numbers[name][f"{uncertainty:.0%}"] = rounded(shares.mean(axis=0))
    for ax, title in zip(axes, ("All three masses", "First mass, others at origin"), strict=True):
        ax.set(title=title, xlabel="sets", ylabel="allowed positions covered (%)")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].legend(title="uncertainty", frameon=False)
    figure.savefig(path)
    return numbers


def _position_blocks(certificate: safemesh.Certificate) -> Array:
    """P on the slice, indexed by set and mass."""
    agents = certificate.network.agents
    return np.array([[parts[name].P[_POSITIONS] for name in agents] for parts in certificate.sets])


def _shares_covered(P: Array, points: Array) -> Array:
    """`points` holds positions of the first few masses; the rest are at the origin."""
    products = np.einsum("kia,kib->kiab", points, points).reshape(len(points), -1)
    levels = products @ P[:, : points.shape[1]].reshape(len(P), -1).T
    return np.asarray(np.logical_or.accumulate(levels <= 1, axis=1).mean(axis=0))
