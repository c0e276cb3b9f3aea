"""All that one agent carries from one ADMM iteration to the next, and how it adapts."""

from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from safemesh.collective import Program, agree
from safemesh.ellipsoids.admm.budget import Budget
from safemesh.ellipsoids.admm.links import swap
from safemesh.ellipsoids.admm.local import Task
from safemesh.ellipsoids.admm.owner import Allotments, Ellipsoid, Residuals
from safemesh.ellipsoids.synthesis.joint import first_margin
from safemesh.ellipsoids.synthesis.lmis import drivers
from safemesh.ellipsoids.synthesis.scaling import rescale, whitened
from safemesh.model import Array, Plain
from safemesh.options import Shape

_MARGIN_COST = 0.03
"""What the margin may take from log det E, for each state: 1.5% of the size."""
_WIDEST_MARGIN = 0.03
"""As a fraction of the rate."""
_WIDEST_SOLVER_MARGIN = 1e-2
_LEAST_BOOST, _MOST_BOOST = 0.5, 3.0
"""Penalties far above the forces make the search for a set swing slowly about its solution."""


@dataclass(eq=False)
class State:
    """One agent's variables, duals and penalties.

    Attributes
    ----------
    frame
        The agent's T, with x = T z. It follows E, so that E stays near I.
    margin
        The decay asked for beyond what invariance needs. It pays for the copies' disagreement, so
        that a set verifies long before ADMM has converged. A union's is in `allotments`.
    solver_margin
        The slack left for the solver's own error, as a fraction of `rate`.
    disturbed
        Whether any agent of the fleet has a disturbance.
    decay, next_decay
        The λ in the local LMIs, and the one that they get when they are next built.
    boost
        A factor on all penalties, the same for the whole fleet.
    """

    frame: Array
    ellipsoid: Ellipsoid
    allotments: Allotments
    budget: Budget
    rate: float
    margin: float
    solver_margin: float
    disturbed: bool
    decay: float = 1.0
    next_decay: float = 1.0
    boost: float = 1.0

    def adapt(self, shape: Shape, step: float) -> None:
        """Move to the new λ and frame, and take penalties and margin `step` of their way."""
        self._move_decay()
        L = whitened(np.eye(len(self.frame)), self.ellipsoid.E, most=10.0)
        self.frame = self.frame @ L
        self.ellipsoid.reframe(L)
        self.ellipsoid.retune(self.boost, step)
        widest = _WIDEST_MARGIN * self.rate
        if shape == "union":
            self.allotments.reframe(L)
            self.allotments.retune(self.rate, self.boost, step)
            self.allotments.spread_margin(_MARGIN_COST, widest, step)
            self.budget.retune(self.boost / 2, step)
        else:
            self.budget.retune(self.boost, step)
            margin = 1 / max(abs(self.budget.price) / (_MARGIN_COST * len(L)), 1 / widest)
            self.margin *= (margin / self.margin) ** step

    def _move_decay(self) -> None:
        """Keep λE + S_ii, and the forces on the agent's own copies, as they were."""
        extra = self.decay - self.next_decay
        own = np.eye(len(self.allotments.held))[0, :, None, None]
        self.allotments.S = self.allotments.S + own * extra * self.ellipsoid.E
        self.ellipsoid.duals = self.ellipsoid.duals - own * extra * self.allotments.Z
        self.decay = self.next_decay

    def balance(self, residuals: Residuals, most: float = _MOST_BOOST) -> None:
        """Raise the penalties if the fleet's copies disagree by more than the set moves."""
        ratio = residuals.primal / max(residuals.dual, 1e-30)
        self.boost = float(np.clip(self.boost * np.clip(ratio**0.25, 0.5, 2.0), _LEAST_BOOST, most))

    def lean(self, overdraft: float) -> None:
        """Weigh a product's μ_ii so that the search lowers the ratio (Σμ_ij + Σβ) / (1 - μ_ii).

        The overdraft itself also falls as μ_ii nears 1, which leads to no set.
        """
        ratio = 1 + overdraft / max(-self.budget.spending[0], 1e-12)
        self.budget.weights[0] = (self.budget.weights[0] * np.clip(ratio, 1.0, 1.5)) ** 0.5

    def widen_solver_margin(self) -> None:
        self.solver_margin = min(5 * self.solver_margin, _WIDEST_SOLVER_MARGIN)

    def to_plain(self) -> Plain:
        return asdict(self, dict_factory=lambda fields: {k: _plain(v) for k, v in fields})

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        kinds = {"ellipsoid": Ellipsoid, "allotments": Allotments, "budget": Budget}
        parts = {key: kind(**_arrays(plain[key])) for key, kind in kinds.items()}
        return cls(**(_arrays(plain) | parts))


def cold_start(task: Task, frame: Array) -> Program[State]:
    """Start from E = I in `frame`, with penalties guessed from how fast the agent moves."""
    model, driving = task.model, drivers(task.model, task.gain)
    n, q = len(model.states), model.G.shape[2]
    outgoing = {
        name: [frame, np.full((len(x), len(x)), float(name in driving))]
        for name, x in model.operating_states.items()
    }
    heard = yield from swap(model, outgoing, on_sender=1)
    scaled = rescale(model, {name: frame for name, (frame, _) in heard.items()})
    held = np.array([has_block[0, 0] for _, has_block in heard.values()])
    price, spent = n / scaled.rate, 0.1 * scaled.rate
    own_margin = first_margin({model.name: scaled}, task.solver)
    (disturbances, fleet_price), (solver_margin,) = yield from agree([q, price], [own_margin])
    if task.shape == "union":
        rho = np.full(q, fleet_price * disturbances / spent)
        budget = Budget(np.zeros(q), np.ones(q), rho, 0.3 * float(fleet_price))
    else:
        spending = np.full(len(driving) + q, spent / (len(driving) + q))
        spending[0] = -spent
        budget = Budget(spending, np.ones(len(spending)), price / np.abs(spending), 0.3 * price)
    margin = _WIDEST_MARGIN * scaled.rate / 3
    return State(
        frame=frame,
        ellipsoid=Ellipsoid.start(n, len(held)),
        allotments=Allotments.start(n, held, scaled.rate, margin),
        budget=budget,
        rate=scaled.rate,
        margin=margin,
        solver_margin=float(solver_margin),
        disturbed=bool(disturbances),
    )


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _arrays(plain: Plain) -> Plain:
    return {k: np.array(v, dtype=float) if isinstance(v, list) else v for k, v in plain.items()}
