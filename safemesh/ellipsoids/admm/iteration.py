"""One agent's side of an ADMM iteration: hear the targets, project, send copies home, reconcile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from safemesh.collective import Program, agree
from safemesh.ellipsoids.admm.links import swap
from safemesh.ellipsoids.admm.local import LocalProblem, Metric, Pair, Projection, Pull, Task
from safemesh.ellipsoids.admm.owner import Residuals
from safemesh.ellipsoids.admm.state import State
from safemesh.ellipsoids.synthesis.scaling import Scaled, rescale, time_scale_of, with_time_scales
from safemesh.ellipsoids.synthesis.time_scale import TimeScale
from safemesh.model import Array

_LEAST_DECAY = 0.01


@dataclass(frozen=True, eq=False)
class Iterate:
    """What one agent knows after an iteration, in the frames that it ran in.

    Attributes
    ----------
    E
        The agent's and each neighbour's copy of its own ellipsoid.
    copies
        Each reader's copies of this agent's E_i and S_ri.
    decay
        The λ of the local LMIs.
    """

    projection: Projection
    E: Mapping[str, Array]
    copies: Sequence[Pair]
    decay: float
    residuals: Residuals


def build(task: Task, state: State) -> Program[LocalProblem]:
    """Tell the neighbours the frame and the penalties, and write the LMIs in theirs."""
    readers = zip(task.model.blocks, state.ellipsoid.metrics(), strict=True)
    outgoing = {name: [state.frame, Q, state.allotments.R] for name, Q in readers}
    heard = yield from swap(task.model, outgoing, on_sender=3)
    metrics = {name: Metric(Q, R) for name, (_, Q, R) in heard.items()}
    scaled = rescale(task.model, {name: frame for name, (frame, _, _) in heard.items()})
    scaled = yield from _with_time_scales(task, state, scaled)
    state.rate = scaled.rate
    state.allotments.stiffness = scaled.time_scales[task.model.name].root / scaled.rate**0.5
    spending = state.budget.spending
    return LocalProblem(task, scaled, metrics, state.decay, spending, state.solver_margin)


def _with_time_scales(task: Task, state: State, scaled: Scaled) -> Program[Scaled]:
    own = time_scale_of(scaled)
    time_scales, slowest = {task.model.name: own}, own.slowest
    if task.shape == "union":
        outgoing = dict.fromkeys(task.model.blocks, (own.directions, np.diag(own.speeds)))
        heard = yield from swap(task.model, outgoing, on_sender=2)
        time_scales = {
            name: TimeScale(axes, np.diag(speeds)) for name, (axes, speeds) in heard.items()
        }
        if state.disturbed:
            _, (slowest,) = yield from agree(minima=[slowest])
    return with_time_scales(scaled, time_scales, float(slowest), task.shape)


def iterate(
    task: Task,
    state: State,
    local: LocalProblem,
    point: Array | None = None,
    pulls: Sequence[Pull] = (),
) -> Program[Iterate]:
    """Advance `state` by one iteration. The set is stretched toward `point`, given in the frame."""
    model, budget = task.model, state.budget
    asked = zip(model.blocks, state.ellipsoid.targets(), state.allotments.targets(), strict=True)
    heard = yield from swap(model, {name: [E, S] for name, E, S in asked}, on_sender=2)
    targets = {name: Pair(*pair) for name, pair in heard.items()}
    projection = local.project(targets, budget.target(), budget.rho, pulls)

    own = projection.copies[model.name].E
    outgoing = {name: [own, copy.E, copy.S] for name, copy in projection.copies.items()}
    heard = yield from swap(model, outgoing, on_sender=1)
    copies = [Pair(E, S) for _, E, S in heard.values()]
    residuals = state.ellipsoid.reconcile(np.array([copy.E for copy in copies]), point)
    if task.shape == "product":
        _settle_multipliers(state, projection.spending)
    else:
        S = np.array([copy.S for copy in copies])
        extra = (yield from _settle_decay(state, S, projection.spending)) if state.disturbed else 0
        residuals += state.allotments.reconcile(S, extra)
    E = {name: own for name, (own, _, _) in heard.items()}
    return Iterate(projection, E, copies, state.decay, residuals)


def _settle_multipliers(state: State, copy: Array) -> None:
    """Fit a product's Σμ + Σβ to 1 - margin, which is the agent's own affair."""
    budget = state.budget
    wanted, give = budget.demand(copy)
    # Extra weight on μ_ii only turns the constraint about the present point.
    allowed = (budget.weights[0] - 1) * budget.spending[0] - state.margin
    budget.settle(copy, (wanted - allowed) / give)


def _settle_decay(state: State, S: Array, beta: Array) -> Program[float]:
    """Search over λ: return the decay beyond 1 - λ that balances the fleet's budget.

    Disturbances buy decay (Σβ = 1 - λ + extra) and owners sell it (Σ_r S_ri = -extra · I, less the
    margin). Both are linear in the price, so four sums find the price at which they meet.
    """
    sums, _ = yield from agree([*state.budget.demand(beta), *state.allotments.quote(S)])
    wanted, give, price, slope = (float(entry) for entry in sums)
    extra = (wanted - give * price - (1 - state.decay)) / (1 + give * slope)
    state.budget.settle(beta, price + slope * extra)
    state.next_decay = min(max(state.decay - extra, _LEAST_DECAY), 1.0)
    return extra
