"""Synthesis in one process: the library's path, and the reference for ADMM."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from safemesh.ellipsoids.synthesis.diagnosis import explain
from safemesh.ellipsoids.synthesis.joint import Joint, Parts, rescale_all, union_decay
from safemesh.ellipsoids.synthesis.lmis import Gain
from safemesh.ellipsoids.synthesis.regions import STRETCH, is_reached, reach_terms, region_points
from safemesh.ellipsoids.synthesis.scaling import cap_notes, first_scales, invert_frame
from safemesh.ellipsoids.synthesis.search import Largest, largest_set
from safemesh.ellipsoids.verifier.checks import check_set
from safemesh.errors import SynthesisError
from safemesh.model import Array, Plain
from safemesh.network.network import Network
from safemesh.options import Solver, SynthesisOptions


def find_sets(
    network: Network, options: SynthesisOptions, progress: Callable[[int], object]
) -> tuple[list[Parts], Plain]:
    """Set 0 has the largest volume. The others are stretched toward random points."""
    try:
        first = largest_set(network.agents, options)
    except SynthesisError as error:
        raise explain(network, options, error) from None
    found = []
    for member in _spread(network, first, options):
        found.append(member)
        progress(len(found))
    scales = first_scales(network.agents)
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
    return [member.parts for member in found], synthesis


@dataclass(frozen=True, eq=False)
class _Member:
    parts: Parts
    solves: int
    reached: bool
    notes: tuple[str, ...] = ()


def _spread(network: Network, first: Largest, options: SynthesisOptions) -> Iterator[_Member]:
    """Set 0, then one set for each other region."""
    yield _Member(first.parts, first.solves, reached=True)
    if options.sets == 1:
        return
    points = {
        name: region_points(model, index, first.parts[name].P, options.seed, options.sets)
        for index, (name, model) in enumerate(network.agents.items())  # not the capped models
    }
    joint, decay = _around(first, options)
    for region in range(1, options.sets):
        targets = {name: rows[region] for name, rows in points.items()}
        parts, solves = _stretched(joint, decay, targets, options.solver)
        notes: tuple[str, ...] = ()
        if parts is None:
            parts = first.parts
            notes = (f"set {region} repeats set 0: the solver's answer for it did not verify",)
        terms = [reach_terms(points[i], first.parts[i].P, parts[i].P, region) for i in points]
        yield _Member(parts, solves, is_reached(np.sum(terms, axis=0), region), notes)


def _around(first: Largest, options: SynthesisOptions) -> tuple[Joint, float]:
    """Common to all later sets: set 0's frames, its λ, and over lossy links its backup."""
    gains: dict[str, Gain] = dict.fromkeys(first.models, "full")
    if options.links == "lossy":
        gains = {name: part.K.get(name, "own") for name, part in first.parts.items()}
    # Half the margin leaves slack around set 0, even when the gain is fixed.
    joint = Joint(rescale_all(first.models, first.frames), gains, first.margin / 2)
    decay = union_decay(first.parts)
    joint.add_fixed_union(decay)
    return joint, decay


def _stretched(
    joint: Joint, decay: float, targets: Mapping[str, Array], solver: Solver
) -> tuple[Parts | None, int]:
    """A verified set that is stretched toward `targets`, and the solves that it took."""
    problem = joint.problem.copy()
    factors = [factor for E in joint.E.values() for factor in problem.determinant_factors(E)]
    for name, target in targets.items():
        point = invert_frame(joint.scaled[name].frames[name]) @ target
        reach = problem.variable()
        problem.psd(joint.E[name] - reach * (np.outer(point, point) / (point @ point)))
        factors += [reach] * (STRETCH * len(point))
    cost = -problem.geometric_mean(factors)
    models = {name: own.model for name, own in joint.scaled.items()}
    for solves, rough in enumerate((True, False), start=1):
        parts = joint.parts(problem.minimise(cost, solver, gap=1e-4, rough=rough).x, decay)
        if parts and not check_set(models, "union", parts):
            return parts, solves
    return None, solves
