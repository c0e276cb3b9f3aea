"""Synthesis in one process: the library's path, and the reference for ADMM."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from safemesh.certificate.certificate import Certificate
from safemesh.certificate.verifier import check_set
from safemesh.errors import InputError
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.options import Links, Shape, Solver, SynthesisOptions
from safemesh.synthesis.affine import Affine
from safemesh.synthesis.joint import Joint, Models, Parts, rescale_all
from safemesh.synthesis.lmis import Gain
from safemesh.synthesis.regions import STRETCH, is_reached, reach_terms, region_points
from safemesh.synthesis.scaling import cap_notes, capped, first_scales, invert_frame
from safemesh.synthesis.search import Largest, largest_set


def synthesize(
    network: Network,
    sets: int = 10,
    shape: Shape = "union",
    links: Links = "reliable",
    seed: int = 0,
    solver: Solver = "clarabel",
    progress: Callable[[int], object] | None = None,
) -> Certificate:
    """Compute robust invariant sets and their backup gains, in this process.

    Set 0 has the largest volume. The others are stretched toward random points within the limits.

    Parameters
    ----------
    sets
        How many sets a union has. A product is always one set.
    shape
        "union": sets Σ x_i'P_i x_i ≤ 1. "product": x_i'P_i x_i ≤ 1 for each agent, for lossy links.
    links
        "lossy" gives all sets one backup, on each agent's own state.
    seed
        Chooses the points.
    progress
        Called with the number of sets done, after each one.

    Returns
    -------
    Certificate
        Already verified.

    Raises
    ------
    SynthesisError
        If no set is found. It names the likely cause, and the agents at fault.
    """
    if not isinstance(network, Network):
        raise InputError(
            f"synthesize needs a Network, such as load_network returns, not {type(network).__name__}"
        )
    options = SynthesisOptions(sets, shape, links, solver, seed)
    scales = first_scales(network.agents)
    models = {name: capped(model, scales[name]) for name, model in network.agents.items()}
    first = largest_set(models, {name: np.diag(s) for name, s in scales.items()}, options)
    found = []
    for member in _spread(models, first, options):
        found.append(member)
        if progress is not None:
            progress(len(found))
    notes = [
        note
        for member in found
        for name, model in network.agents.items()
        for note in (*cap_notes(model, scales[name], member.parts[name].P), *member.notes)
    ]
    synthesis = {
        "method": "central",
        "solver": options.solver,
        "seed": int(options.seed),
        "iterations": [member.solves for member in found],
        "reached": [member.reached for member in found],
        "notes": list(dict.fromkeys(notes)),
    }
    parts = tuple(member.parts for member in found)
    return Certificate(network, options.shape, options.links, parts, synthesis)


@dataclass(frozen=True, eq=False)
class _Member:
    parts: Parts
    solves: int
    reached: bool
    notes: tuple[str, ...] = ()


def _spread(models: Models, first: Largest, options: SynthesisOptions) -> Iterator[_Member]:
    """Set 0, then one set for each other region, with set 0's frames and λ."""
    yield _Member(first.parts, first.solves, reached=True)
    if options.sets == 1:
        return
    points = {
        name: region_points(model, index, first.parts[name].P, options.seed, options.sets)
        for index, (name, model) in enumerate(models.items())
    }
    gains: dict[str, Gain] = dict.fromkeys(models, "full")
    if options.links == "lossy":
        gains = {name: part.K.get(name, "own") for name, part in first.parts.items()}
    scaled = rescale_all(models, first.frames)
    decay = next(iter(first.parts.values())).witness.decay
    assert decay is not None
    for region in range(1, options.sets):
        # Half the margin leaves room around set 0, even when the gain is fixed.
        joint = Joint(scaled, gains, first.margin / 2)
        joint.add_fixed_union(decay)
        stretches = [
            factor
            for name in models
            for factor in _stretch(
                joint, name, invert_frame(first.frames[name]) @ points[name][region]
            )
        ]
        solution = joint.problem.minimise(-joint.volume(stretches), options.solver, 1e-4)
        parts = joint.parts(solution.x, decay)
        notes: tuple[str, ...] = ()
        if parts is None or check_set(models, "union", parts):
            parts = first.parts
            notes = (f"set {region} repeats set 0: the solver's answer for it did not verify",)
        sums = sum(
            reach_terms(points[name], first.parts[name].P, parts[name].P, region) for name in models
        )
        yield _Member(parts, 1, is_reached(np.asarray(sums), region), notes)


def _stretch(joint: Joint, name: str, point: Array) -> list[Affine]:
    """How far the agent's ellipsoid reaches toward `point`, squared, as often as it counts."""
    reach = joint.problem.variable()
    joint.problem.psd(joint.E[name] - reach * (np.outer(point, point) / (point @ point)))
    return [reach] * (STRETCH * len(point))
