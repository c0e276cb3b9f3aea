"""Distributed synthesis: one agent's program for finding one set with its neighbours, by ADMM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safemesh.collective import Program, Progress, agree, exchange
from safemesh.errors import SynthesisError
from safemesh.model import AgentModel, Array, Place
from safemesh.options import SynthesisOptions
from safemesh.synthesis.admm_candidate import Claim, Verified, certify, make_claim
from safemesh.synthesis.admm_iteration import Iteration, State, cold_start
from safemesh.synthesis.admm_local import Task
from safemesh.synthesis.admm_objective import enlarge, stretch, worth
from safemesh.synthesis.admm_owner import T
from safemesh.synthesis.found import FoundSet
from safemesh.synthesis.lmis import Gain
from safemesh.synthesis.regions import is_reached, reach_terms, region_points
from safemesh.synthesis.scaling import cap_notes, capped, first_scale, invert_frame


def find_set(
    model: AgentModel, place: Place, options: SynthesisOptions, earlier: Sequence[FoundSet]
) -> Program[FoundSet]:
    """Find set number `len(earlier)`."""
    scale = yield from _agree_on_scale(model)
    gain: Gain = "full" if options.links == "reliable" else "own"
    if not earlier:
        task = Task(capped(model, scale), options.shape, gain, options.solver)
        state = yield from cold_start(task, np.diag(scale))
        found, count = yield from _search(task, place, state, None, 400)
        if found is None:
            raise SynthesisError("ADMM found no invariant set", "out of iterations")
        notes = tuple(cap_notes(model, scale, found.part.P))
        return FoundSet(found.part, found.neighbour_P, count, True, notes, state.to_plain())
    first, index = earlier[0], len(earlier)
    if options.links == "lossy":
        gain = first.part.gain(model)[:, : len(model.states)]
    task = Task(capped(model, scale), options.shape, gain, options.solver)
    points = region_points(model, place.index, first.part.P, options.seed, options.sets)
    assert first.warm_start is not None
    found, count = yield from _search(task, place, State.from_plain(first.warm_start), points[index], 100)
    notes = ()
    if found is None:
        found, notes = Verified(first.part, first.neighbour_P), (f"set {index} did not converge",)
    sums, _ = yield from agree(reach_terms(points, first.part.P, found.part.P, index))
    return FoundSet(found.part, found.neighbour_P, count, is_reached(sums, index), notes)


def _agree_on_scale(model: AgentModel) -> Program[Array]:
    scale, missing = first_scale(model), math.inf
    while True:
        (left,), _ = yield from agree([np.isnan(scale).sum()])
        if left in (0, missing):
            return np.nan_to_num(scale, nan=1.0)
        missing = left
        sizes = {name: len(model.operating_states[name]) for name in model.neighbours}
        known = yield from exchange(dict.fromkeys(sizes, np.nan_to_num(scale)), sizes)
        scale = np.where(np.isnan(scale), first_scale(model, known), scale)


def _search(task, place, state, point, most):
    iteration = Iteration(task, state)
    owner, n = state.owner, len(task.model.states)
    best, best_worth, history = None, -math.inf, []
    yield from iteration.rebuild(False)
    for count in range(1, most + 1):
        p = None if point is None else invert_frame(owner.frame) @ point
        iterate = yield from iteration.step(enlarge if p is None else lambda V, rho: stretch(V, rho, p, owner.E))
        if count % T["every"]:
            yield Progress()
            if count <= T["early"]:
                yield from iteration.rebuild()
            continue
        claim = make_claim(task, iterate)
        offset = 2 * np.linalg.slogdet(owner.frame)[1]
        weight = n if p is None else 2 * n
        residual = max(np.abs(c.E - owner.E).max() for c in iterate.copies)
        own = 0.0 if claim.hopeless else worth(iterate.E[task.model.name], p) + offset
        spare = 1 - claim.decay
        sums, minima = yield from agree(
            [n, weight, worth(owner.E, None) + offset, worth(owner.E, p) + offset, own, claim.beta, not iterate.projection.solved],
            [claim.shrink, -claim.decay, -residual, min(spare / max(claim.beta, 1e-30), 1e30)],
        )
        states, weight, volume, agreed, own, beta, failed = sums.tolist()
        shrink, decay, residual, cover = minima.tolist()
        decay, residual = -decay, -residual
        if task.shape == "union":
            cover = (1 - decay) / max(beta, 1e-30)
        agreed, own = agreed / 2 / weight, own / 2 / weight + math.log(shrink) / 2
        valid = cover * shrink > 1
        yield Progress(math.exp(volume / 2 / states), residual)
        if valid and own > best_worth:
            best, best_worth = (claim, decay, shrink), own
        history.append(agreed)
        if best and len(history) > 1 and abs(agreed - history[-2]) < T["stall"] and best_worth > agreed - T["gap"]:
            found = yield from certify(task, *best)
            if found:
                return found, count
            best, best_worth = None, -math.inf
        yield from iteration.rebuild()
    found = (yield from certify(task, *best)) if best else None
    return found, most
