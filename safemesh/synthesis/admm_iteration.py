"""One agent's side of an ADMM iteration: project, send the copies home, reconcile, ask again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from safemesh.collective import Program, agree, exchange
from safemesh.model import AgentModel, Array, Plain
from safemesh.synthesis.admm_local import LocalProblem, Metric, Pair, Projection, Task
from safemesh.synthesis.admm_owner import Budget, Owner, T
from safemesh.synthesis.lmis import drivers
from safemesh.synthesis.scaling import rescale


def swap(model: AgentModel, outgoing: Mapping[str, Sequence[Array]], own: int) -> Program[dict[str, list[Array]]]:
    """Swap square matrices with each neighbour. The first `own` are of the sender's size."""
    count = len(outgoing[model.name])
    n = len(model.states)
    sides = {name: [len(model.operating_states[name])] * own + [n] * (count - own) for name in model.neighbours}
    heard = yield from exchange(
        {name: np.concatenate([M.ravel() for M in outgoing[name]]) for name in model.neighbours},
        {name: sum(side**2 for side in sides[name]) for name in model.neighbours},
    )
    matrices = {model.name: list(outgoing[model.name])}
    for name in model.neighbours:
        matrices[name], start = [], 0
        for side in sides[name]:
            matrices[name].append(heard[name][start : start + side**2].reshape(side, side))
            start += side**2
    return matrices


@dataclass(frozen=True, eq=False)
class Iterate:
    projection: Projection
    E: Mapping[str, Array]
    copies: Sequence[Pair]
    decay: float


@dataclass(eq=False)
class State:
    owner: Owner
    budget: Budget
    disturbed: bool
    decay: float
    next_decay: float
    rate: float
    least_price: float

    def to_plain(self) -> Plain:
        def plain(fields: Plain) -> Plain:
            return {key: np.asarray(value).tolist() for key, value in fields.items()}

        fields = asdict(self)
        return fields | {key: plain(fields[key]) for key in ("owner", "budget")}

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        def arrays(fields: Plain) -> Plain:
            return {k: np.array(v, dtype=float) if isinstance(v, list) else v for k, v in fields.items()}

        parts = {"owner": Owner(**arrays(plain["owner"])), "budget": Budget(**arrays(plain["budget"]))}
        return cls(**(plain | parts))


def cold_start(task: Task, frame: Array) -> Program[State]:
    model, driving = task.model, drivers(task.model, task.gain)
    n, q = len(model.states), model.G.shape[2]
    union = task.shape == "union"
    heard = yield from swap(model, {name: [frame, np.full((len(x),) * 2, float(union and name in driving))] for name, x in model.operating_states.items()}, 1)
    rate = rescale(model, {name: frame for name, (frame, _) in heard.items()}).rate
    allotted = np.array([flag[0, 0] for _, flag in heard.values()])
    (disturbances, price), _ = yield from agree([q, n / rate])
    if union:
        budget = Budget(np.zeros(q), np.full(q, price * disturbances / (0.1 * rate)))
    else:
        price = n / rate
        spending = np.full(len(driving) + q, 0.1 * rate / (len(driving) + q))
        spending[0] = -0.1 * rate
        budget = Budget(spending, price / np.abs(spending))
    return State(Owner.start(frame, allotted, rate), budget, bool(disturbances), 1.0, 1.0, rate, float(T["yfloor"] * price))


class Iteration:
    def __init__(self, task: Task, state: State) -> None:
        self.task, self.state = task, state
        self.local: LocalProblem

    def rebuild(self, retune: bool = True) -> Program[None]:
        state, model = self.state, self.task.model
        if retune:
            state.owner.reframe(state.decay - state.next_decay)
            state.decay = state.next_decay
            state.owner.retune(state.rate)
            if self.task.shape == "product":
                n = len(model.states)
                state.least_price = T["yfloor"] * n / state.rate
                margin = min(T["kappa"] * n / max(abs(state.budget.price), 1e-300), T["mcap"] * state.rate)
                state.owner.margin = (state.owner.margin * margin) ** 0.5
            state.budget.retune(state.least_price, 0.01, T["kb"] if self.task.shape == "union" else T["kmu"])
        metrics = {name: state.owner.metric(k) for k, name in enumerate(model.blocks)}
        heard = yield from swap(model, {name: [m.frame, np.full_like(m.R, m.rho), m.R] for name, m in metrics.items()}, 3)
        metrics = {name: Metric(frame, rho[0, 0], R) for name, (frame, rho, R) in heard.items()}
        self.local = LocalProblem(self.task, metrics, state.decay, state.budget.spending, state.budget.rho)
        state.rate = self.local.scaled.rate

    def step(self, objective: Callable[[Array, float], Array]) -> Program[Iterate]:
        state, model = self.state, self.task.model
        owner, budget = state.owner, state.budget
        asked = yield from swap(model, {name: [pair.E, pair.S] for name, pair in zip(model.blocks, owner.targets(), strict=True)}, 2)
        projection = self.local.project({name: Pair(*pair) for name, pair in asked.items()}, budget.target())
        own = projection.pairs[model.name].E
        heard = yield from swap(model, {name: [own, pair.E, pair.S] for name, pair in projection.pairs.items()}, 1)
        copies = [Pair(E, S) for _, E, S in heard.values()]
        owner.reconcile_E(np.array([copy.E for copy in copies]), objective)
        if self.task.shape == "union":
            yield from self._share_decay(np.array([copy.S for copy in copies]), projection.spending)
        else:
            wanted, give = budget.demand(projection.spending)
            budget.settle(projection.spending, (wanted + owner.margin) / give)
        return Iterate(projection, {name: E for name, (E, _, _) in heard.items()}, copies, state.decay)

    def _share_decay(self, S: Array, beta: Array) -> Program[None]:
        state = self.state
        extra = 0.0
        if state.disturbed:
            sums, _ = yield from agree([*state.budget.demand(beta), *state.owner.price_of_decay(S)])
            wanted, give, price, slope = sums.tolist()
            extra = (wanted - give * price - (1 - state.decay)) / (1 + give * slope)
            state.budget.settle(beta, price + slope * extra)
            state.next_decay = min(max(state.decay - extra, 0.01), 1.0)
        state.owner.reconcile_S(S, extra)
