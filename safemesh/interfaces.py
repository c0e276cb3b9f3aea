"""All that the runtime, the environments and the report know of a kind of set.

A kind subclasses `Method`, which hands out the rest. Filters work in absolute units, and a
`Geometry` in deviations from the operating point. Flat vectors follow the agents' order.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from safemesh.certificate.failure import Failure
from safemesh.certificate.share import Share
from safemesh.collective import Program
from safemesh.errors import InputError, SynthesisError
from safemesh.filters.choice import RANKED_REASONS, Choice, Codes, Indices
from safemesh.model import AgentModel, Array, Place, Plain
from safemesh.options import Intervention, Links, RunOptions, SynthesisOptions

if TYPE_CHECKING:  # an agent never holds either
    from safemesh.certificate.certificate import Certificate
    from safemesh.network.network import Network

INSIDE_LEVEL = 1 + 1e-9
"""A state on the rim of a set may round to this level."""

Sets = Sequence[Mapping[str, Any]]
"""For each set, each agent's part: an object of the kind's own, with a `to_plain` method."""

Move = Callable[[Array, Array, int], Array]
"""A simulated plant: from the state, the input and the step to the next state, in deviations."""

Monitor = Callable[[Array, Array | None], Iterable[tuple[int, str | None, str]]]
"""Takes a run's states (k, n) and inputs (k, m) in deviations, batch after batch, and may remember.

It gives the row, the agent (None for all) and the words for each state with no guarantee. A state
that was not measured is NaN, and the run's last state has no inputs.
"""


@dataclass(frozen=True, eq=False)
class Subsystem:
    """What an agent knows of the plant. `continuous` is given if the guarantee is for it."""

    model: AgentModel
    place: Place
    dt: float | None = None
    continuous: AgentModel | None = None


@dataclass(frozen=True, eq=False)
class Sample:
    """What an agent has when it must choose.

    Attributes
    ----------
    neighbours
        The states that came in time.
    proposal
        None if the learner gave nothing usable.
    previous
        The inputs that its actuator committed to before, one a row and newest first. Maybe none.
    vouched
        The set that the last step's decision named, or -1.
    """

    step: int
    state: Array
    neighbours: Mapping[str, Array]
    proposal: Array | None
    previous: Array
    vouched: int

    def stacked(self, model: AgentModel) -> Array:
        """x_N, if every neighbour was heard."""
        return np.concatenate([self.state, *(self.neighbours[name] for name in model.neighbours)])


class Fallback(Protocol):
    """The backup that an actuator can compute alone, always within the input limits."""

    def __call__(self, state: Array, previous: Array, /) -> Array: ...


class AgentFilter(ABC):
    """One agent's filter in a fleet.

    Attributes
    ----------
    states_due, learner_due
        In real time, the shares of a step's window after which it goes on without a neighbour's
        state, and without its learner. By default it needs every state, and time for consensus.
    """

    states_due = math.inf
    learner_due = 0.5

    @abstractmethod
    def choose(self, sample: Sample) -> Program[Choice]:
        """One attempt at a step. The plant may issue a step again, and cut an attempt short."""


class Decided(NamedTuple):
    """Inputs (k, m), reasons (k, agents) as ranks in `RANKED_REASONS`, and sets (k,) or -1."""

    applied: Array
    reasons: Codes
    sets: Indices

    def as_choice(self) -> Choice:
        """For one state of one agent."""
        reason, index = RANKED_REASONS[self.reasons.item()], int(self.sets.item())
        return Choice(self.applied[0], reason, None if reason == "outside" or index < 0 else index)


class NetworkFilter(ABC):
    """A whole network's filter in one process, behind `SafetyFilter`, which checks the arguments.

    States are finite. A proposal may hold anything, and is invalid for an agent whose entries are
    not all finite. `previous` holds the inputs before this one, newest first, if the caller said.
    """

    @abstractmethod
    def decide_batch(self, states: Array, proposed: Array, previous: Array | None) -> Decided:
        """For k plants: (k, n), (k, m) and (k, steps, m)."""

    def decide(self, state: Array, proposed: Array, previous: Array | None) -> Decided:
        """For the one plant that it follows from step to step. The result has one row."""
        return self.decide_batch(
            state[None], proposed[None], None if previous is None else previous[None]
        )

    def level(self, geometry: Geometry, state: Array) -> float:
        """A filter that remembers inputs on their way may take those into account."""
        return float(geometry.levels((state - geometry.network.operating_state)[None])[0])

    def reset(self) -> None:
        """Forget the past, if it keeps any."""
        return

    def forget(self) -> None:
        """An assumption has failed, so trust no earlier decision. The plant goes on as it is."""
        return


class Geometry(ABC):
    """A certificate's safe set. Only `levels`, `title` and `extent_note` have no general form."""

    degree = 1
    """The level of t x is t to this power, times the level of x."""

    outline_note = "The green area is the safe set's slice where all other states are at rest."
    size_name = "the geometric mean of its extents along the axes"

    def __init__(self, certificate: Certificate) -> None:
        self.certificate, self.network = certificate, certificate.network
        self.states = len(self.network.operating_state)

    @abstractmethod
    def levels(self, deviations: Array) -> Array:
        """One level for each row. It is at most 1 in the safe set, and NaN for a row with NaN."""

    @abstractmethod
    def title(self) -> str:
        """Such as "a union of 10 ellipsoids"."""

    @abstractmethod
    def extent_note(self) -> str:
        """Whether the `extents` can all be used at once."""

    def claim(self) -> str:
        """What the certificate proves."""
        return (
            "From any state in the safe set, the backup keeps the network in it and within every "
            "limit, for all the parameters and disturbances of the discrete model."
        )

    def details(self) -> Iterable[str]:
        """Further lines for `verify`."""
        return ()

    def how_far(self, directions: Array) -> Array:
        """For each row d, the largest t for which t d is safe. It may be infinite."""
        with np.errstate(divide="ignore"):
            return np.asarray(self.levels(directions) ** (-1 / self.degree))

    def extents(self) -> Array:
        """How far each state can go down, and up: (2, n)."""
        axes = np.eye(self.states)
        return np.array([self.how_far(-axes), self.how_far(axes)])

    def size(self, index: int) -> float:
        return float(np.exp(np.log(self._scales).mean()))

    def levels_after(self, deviations: Array, past: Array | None) -> Array:
        """`levels`, for a set that counts the inputs before: (k, steps, m), newest first."""
        return self.levels(deviations)

    def set_holding(self, deviation: Array, past: Array) -> int:
        """The first set that holds this state after these inputs, or -1."""
        return 0 if self.levels_after(deviation[None], past[None])[0] <= 1 else -1

    def draw(self, rng: np.random.Generator) -> Array:
        """A random state inside."""
        direction = self._scales * rng.standard_normal(self.states)
        rim = min(float(self.how_far(direction[None])[0]), 1.0)
        return np.asarray(direction * rim * rng.random() ** (1 / self.states))

    def outlines(self, first: int, second: int) -> Array:
        """Closed curves (sets, points, 2) that show the safe set in the plane of two states."""
        angles, plane = np.linspace(0, 2 * np.pi, 192, endpoint=False), [first, second]
        directions = np.zeros((len(angles), self.states))
        directions[:, plane] = np.transpose([np.cos(angles), np.sin(angles)]) * self._scales[plane]
        return (directions[:, plane] * np.minimum(self.how_far(directions), 10)[:, None])[None]

    def monitor(self, previous: Array | None = None) -> Monitor:
        """A new judge, of a run whose inputs so far were `previous`: deviations, newest first.

        This one suits a set that the state never leaves.
        """

        def outside(deviations: Array, _: Array | None) -> Iterable[tuple[int, None, str]]:
            levels = self.levels(deviations)
            for row in np.flatnonzero(levels > INSIDE_LEVEL).tolist():
                yield row, None, f"the state is outside every set, at level {levels[row]:.6g}"

        return outside

    def backup(self) -> Mapping[str, Mapping[str, Array]] | None:
        """The one linear backup, if `--plant worst` is to look ahead under it, in place of `enemy`.

        Agent i applies Σ_j backup[i][j] times j's state and then its past inputs, newest first.
        """
        return None

    def enemy(self, toward_limits: Move) -> Move:
        """The plant for `--plant worst`. `toward_limits` is the one that knows of no set."""
        return toward_limits

    def largest_backup(self, agent: str) -> Array:
        """A bound on the deviation of each input's backup in the safe set, if it has no limit."""
        return np.zeros(len(self.network.agents[agent].inputs))

    def rounding_margin(self, state_precision: float, input_errors: Mapping[str, Array]) -> float:
        """The filter's margin for states of this relative error, and inputs of this absolute one.

        Raises InputError if no margin keeps the guarantee.
        """
        if state_precision or any(error.any() for error in input_errors.values()):
            raise InputError(
                "this kind of set allows for no rounding: use float64 for the state and the "
                "action space"
            )
        return 0.0

    @cached_property
    def _scales(self) -> Array:
        """A finite length for each state."""
        return np.asarray(np.nan_to_num(self.extents().min(axis=0), posinf=1.0))


class Method(ABC):
    """How to find, store, verify, split and use one kind of set.

    With `verifies_shares`, each agent answers for claims of its own, which `verify_share` checks.
    """

    verifies_shares = False

    @abstractmethod
    def read_part(self, data: object, network: Network, agent: str) -> Any:
        """An agent's part, from its `to_plain` or from a user's file. Raises InputError."""

    def frozen(self, part: Any) -> Any:
        """The part in a form that nobody can change once it is verified."""
        return part

    @abstractmethod
    def verify(self, network: Network, links: Links, sets: Sets) -> list[Failure]:
        """Every claim that these sets do not prove. A missing or unknown agent is one."""

    @abstractmethod
    def share(self, certificate: Certificate, agent: str) -> Share: ...

    @abstractmethod
    def read_share(self, plain: Plain) -> Share: ...

    def verify_share(self, network: Network, share: Any) -> list[Failure]:
        """Every claim of this agent's that its share does not prove."""
        return [Failure(None, "form", "only a whole certificate of this kind can be verified")]

    def tolerances(self, share: Any) -> tuple[Array, Array] | None:
        """By how much each of an agent's readings and inputs may be off, if the proof says."""
        return None

    @abstractmethod
    def geometry(self, certificate: Certificate) -> Geometry: ...

    def cost_warning(self, network: Network, options: SynthesisOptions) -> str | None:
        """Words for a synthesis that will be slow. Raises InputError for one that cannot end."""
        return None

    @abstractmethod
    def synthesize(
        self, network: Network, options: SynthesisOptions, progress: Callable[[int], object]
    ) -> tuple[Sets, Plain]:
        """The sets and the certificate's `synthesis`, found in this process.

        `progress` takes the number of sets done. Raises SynthesisError.
        """

    def load_solver(self, options: SynthesisOptions) -> None:
        """Import what `find_set` needs, before the neighbours would count that time as silence."""
        return

    @abstractmethod
    def find_set(
        self, subsystem: Subsystem, options: SynthesisOptions, earlier: Sequence[Plain]
    ) -> Program[Plain]:
        """One agent's side of the distributed search for the set that follows those `earlier`.

        The result is the agent's checkpoint. Its "part" (plain), "iterations", "reached" and
        "notes" go into the certificate. Raises SynthesisError on every agent in the same round.
        """

    @abstractmethod
    def share_found(self, options: SynthesisOptions, found: Sequence[Plain]) -> Share:
        """From the results of `find_set`, the share that the certificate will give this agent."""

    def diagnose(
        self, network: Network, options: SynthesisOptions, error: SynthesisError
    ) -> SynthesisError:
        """Explain why the agents' search ended with `error`."""
        return error

    @abstractmethod
    def network_filter(
        self, certificate: Certificate, filter: str, intervention: Intervention, margin: float
    ) -> NetworkFilter:
        """`filter` is one of the kind's own, and suits the certificate."""

    @abstractmethod
    def agent_filter(self, subsystem: Subsystem, share: Any, run: RunOptions) -> AgentFilter: ...

    @abstractmethod
    def fallback(self, model: AgentModel, share: Any) -> Fallback:
        """It is safe under a lossy certificate only."""
