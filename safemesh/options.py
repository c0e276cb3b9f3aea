"""The choices that a user makes, checked once. The command line imports this without numpy."""

import math
import re
from collections.abc import Collection
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any, Literal, Self, get_args

from safemesh.errors import InputError
from safemesh.kinds import NO_FILTER, Filter, SetKind, filter_named, kind_covering, kind_named
from safemesh.kinds import Links as Links

Shape = str
FilterKind = str
"""The names of a kind of set, and of a filter, in `safemesh.kinds`."""
Solver = str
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
    """What to synthesise. With no `horizon` or `radius`, a kind that has one chooses it."""

    sets: int = 10
    shape: Shape = "union"
    links: Links = "reliable"
    solver: Solver = "clarabel"
    seed: int = 0
    horizon: int | None = None
    radius: int | None = None

    def __post_init__(self) -> None:
        require_count("sets", self.sets, 1, MAX_SETS)
        require_choice("links", self.links, Links)
        require_count("seed", self.seed, 0)
        if not (
            isinstance(self.solver, str) and re.fullmatch(r"clarabel|scs|cvxpy:\w+", self.solver)
        ):
            raise InputError(
                f"solver must be one of clarabel, scs, cvxpy:NAME, not {self.solver!r}"
            )
        if self.horizon is not None:
            require_count("horizon", self.horizon, 1)
        if self.radius is not None:
            require_count("radius", self.radius, 0)
        if not self.kind.has_many_sets:
            object.__setattr__(self, "sets", 1)
        if self.links not in self.kind.links:
            object.__setattr__(self, "links", self.kind.links[0])

    @property
    def kind(self) -> SetKind:
        return kind_named(self.shape)

    @classmethod
    def choose(
        cls,
        features: Collection[str],
        shape: Shape | None = None,
        links: str | None = None,
        seed: int = 0,
        **options: Any,
    ) -> Self:
        """From what a user gave, with None for the rest, for a network with these features."""
        kind = kind_covering(features) if shape is None else kind_named(shape)
        kind.require_covers(features)
        given = {name: value for name, value in options.items() if value is not None}
        for name in sorted(given.keys() - kind.options):
            raise InputError(f"a {kind.name} certificate has no use for {name}: leave it out")
        given["links"] = kind.links[0] if links is None else links
        return cls(shape=kind.name, seed=seed, **given)

    def to_plain(self) -> dict[str, Any]:
        """Options that are not set are left out, so that a new option changes nothing stored."""
        return {name: value for name, value in asdict(self).items() if value is not None}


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
        filter_named(self.filter)
        require_choice("intervention", self.intervention, Intervention)
        require_choice("consensus", self.consensus, Consensus)
        if self.initial is not None:
            object.__setattr__(self, "initial", tuple(map(float, self.initial)))
        if self.period_s is not None:
            _require_duration("period", self.period_s)
        if not 0 < self.deadline <= 1:
            raise InputError(f"deadline is a share of the period, in (0, 1], not {self.deadline!r}")

    @property
    def is_filtered(self) -> bool:
        return self.filter != NO_FILTER

    @property
    def traits(self) -> Filter:
        """The filter's row in the table of kinds."""
        return filter_named(self.filter)
