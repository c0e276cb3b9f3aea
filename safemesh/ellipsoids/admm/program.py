"""Distributed synthesis: one agent's program for finding one set with its neighbours, by ADMM.

::

    maximise    Σ log det E_i, stretched toward a region for every set but the first
    subject to  each agent's LMIs on its own copies of E_j and S_ij     (admm_local)
                all copies of E_i agree, and Σ_r S_ri ⪯ 0               (admm_owner)
                λ + Σβ ≤ 1, or in a product each Σμ + Σβ ≤ 1            (admm_budget)
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safemesh.collective import Program, agree, exchange
from safemesh.ellipsoids.admm.candidate import Verified
from safemesh.ellipsoids.admm.local import Task
from safemesh.ellipsoids.admm.search import Search, Tolerance
from safemesh.ellipsoids.admm.state import State, cold_start
from safemesh.ellipsoids.synthesis.found import FoundSet
from safemesh.ellipsoids.synthesis.regions import is_reached, reach_terms, region_points
from safemesh.ellipsoids.synthesis.scaling import cap_notes, capped, first_scale
from safemesh.ellipsoids.synthesis.search import free_gain
from safemesh.errors import SynthesisError
from safemesh.model import AgentModel, Array, Place
from safemesh.options import SynthesisOptions

FIRST_SET = Tolerance(drift=0.003, residual=1e-3, gap=0.005, iterations=600)
LATER_SETS = Tolerance(drift=0.01, residual=1e-2, gap=0.01, iterations=100)


def find_set(
    model: AgentModel, place: Place, options: SynthesisOptions, earlier: Sequence[FoundSet]
) -> Program[FoundSet]:
    """Find set number `len(earlier)`. What it returns has passed the verifier on every agent.

    Raises
    ------
    SynthesisError
        On every agent in the same round, if there is no first set. It names this agent if it is at
        fault. A later set that cannot be found repeats the first, with a note.
    """
    scale = yield from agree_on_scale(model)
    task = Task(capped(model, scale), options.shape, free_gain(options), options.solver)
    if earlier:
        points = region_points(model, place.index, earlier[0].part.P, options.seed, options.sets)
        found = yield from _later_set(task, scale, earlier[0], points, len(earlier))
    else:
        found = yield from _first_set(task, scale)
    return replace(found, notes=(*found.notes, *cap_notes(model, scale, found.part.P)))


def agree_on_scale(model: AgentModel) -> Program[Array]:
    """The agent's first scale, with its gaps filled from the neighbours' until no more can be."""
    scale, gaps_before = first_scale(model), math.inf
    sizes = {name: len(model.operating_states[name]) for name in model.neighbours}
    while True:
        (gaps,), _ = yield from agree([np.isnan(scale).sum()])
        if gaps in (0, gaps_before):
            return np.nan_to_num(scale, nan=1.0)
        known = yield from exchange(dict.fromkeys(sizes, np.nan_to_num(scale)), sizes)
        scale, gaps_before = np.where(np.isnan(scale), first_scale(model, known), scale), gaps


def _first_set(task: Task, scale: Array) -> Program[FoundSet]:
    state = yield from cold_start(task, np.diag(scale))
    search = Search(task, state, scale, None, FIRST_SET)
    verified, settled = yield from search.run()
    notes = () if settled else ("ADMM had not settled on set 0, so a larger set may exist",)
    return FoundSet(
        verified.part, verified.neighbour_P, search.iterations, True, notes, state.to_plain()
    )


def _later_set(
    task: Task, scale: Array, first: FoundSet, points: Array, index: int
) -> Program[FoundSet]:
    """Go on from where set 0 ended. Over lossy links the backup stays set 0's."""
    assert first.warm_start is not None
    if task.gain == "own":
        task = replace(task, gain=first.part.K.get(task.model.name, "own"))
    search = Search(task, State.from_plain(first.warm_start), scale, points[index], LATER_SETS)
    notes: tuple[str, ...] = ()
    try:
        verified, _ = yield from search.run()
    except SynthesisError:
        verified = Verified(first.part, first.neighbour_P)
        notes = (f"set {index} repeats set 0: ADMM found no set for its region",)
    sums, _ = yield from agree(reach_terms(points, first.part.P, verified.part.P, index))
    reached = is_reached(sums, index)
    return FoundSet(verified.part, verified.neighbour_P, search.iterations, reached, notes)
