"""The choices that a user makes, checked once. The command line imports this without numpy."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from safemesh.errors import InputError

Shape = Literal["union", "product"]
Links = Literal["reliable", "lossy"]
Solver = Literal["clarabel", "scs"]
FilterKind = Literal["explicit", "implicit", "local", "none"]
Intervention = Literal["switch", "blend"]
Consensus = Literal["exact", "iterative"]
Reason = Literal[
    "accepted",
    "clipped",
    "blended",
    "backup",
    "invalid",
    "timeout",
    "watchdog",
    "outside",
    "unfiltered",
]

REASONS: tuple[Reason, ...] = get_args(Reason)
BUILT_IN_LEARNERS = ("random", "push")
SIMULATED_PLANTS = ("random", "nominal", "worst", "exact")
MAX_SETS = 200
PATIENCE_S = 60.0
"""How long lock-step work waits for a silent peer before it ends with that peer's name."""


def require_choice(option: str, value: object, choices: object) -> None:
    """Refuse a `value` that is not one of the `Literal` type `choices`."""
    if value not in get_args(choices):
        raise InputError(f"{option} must be one of {', '.join(get_args(choices))}, not {value!r}")


def require_count(option: str, value: object, least: int, most: int = 2**53) -> None:
    """Refuse a `value` that is not a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{option} must be at most {most}, not {value!r}")


def _require_duration(option: str, value: float) -> None:
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"{option} must be a positive number of seconds, not {value!r}")


@dataclass(frozen=True)
class SynthesisOptions:
    """What to synthesise. A product is always one set, for lossy links."""

    sets: int = 10
    shape: Shape = "union"
    links: Links = "reliable"
    solver: Solver = "clarabel"
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("sets", self.sets, 1, MAX_SETS)
        require_choice("shape", self.shape, Shape)
        require_choice("links", self.links, Links)
        require_choice("solver", self.solver, Solver)
        require_count("seed", self.seed, 0)
        if self.shape == "product":
            object.__setattr__(self, "sets", 1)
            object.__setattr__(self, "links", "lossy")


@dataclass(frozen=True)
class RunOptions:
    """How to run. With no `period_s` the plant waits for every agent, in lock-step.

    `initial` is a flat state in absolute units. `deadline` is the share of a period after which
    the watchdog applies the backup.
    """

    steps: int = 200
    seed: int = 0
    filter: FilterKind = "explicit"
    intervention: Intervention = "switch"
    consensus: Consensus = "exact"
    learner: str = "random"
    plant: str = "random"
    initial: tuple[float, ...] | None = None
    period_s: float | None = None
    deadline: float = 0.9

    def __post_init__(self) -> None:
        require_count("steps", self.steps, 1)
        require_count("seed", self.seed, 0)
        require_choice("filter", self.filter, FilterKind)
        require_choice("intervention", self.intervention, Intervention)
        require_choice("consensus", self.consensus, Consensus)
        if self.initial is not None:
            object.__setattr__(self, "initial", tuple(map(float, self.initial)))
        if self.period_s is not None:
            _require_duration("period", self.period_s)
        if not 0 < self.deadline <= 1:
            raise InputError(f"deadline is a share of the period, in (0, 1], not {self.deadline!r}")
