"""One episode of a filtered network, which both kinds of environment present in their own way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from safemesh.certificate.certificate import Certificate
from safemesh.envs.ranges import state_reach
from safemesh.envs.starts import LimitStarts
from safemesh.errors import InputError, SafemeshError
from safemesh.filters.inputs import real_array
from safemesh.kinds import NO_FILTER, filter_named
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.options import FilterKind, Intervention, Reason, require_choice, require_count
from safemesh.plant.audit import Audit
from safemesh.plant.simulated import SimulatedPlant
from safemesh.plant.stacks import DIVERGED
from safemesh.plant.timing import Timing
from safemesh.safety_filter import Decision, SafetyFilter

Observed = NDArray[np.float32]

_LARGEST = float(np.finfo(np.float32).max)
_CLOCK_STARTS = 2**40


@dataclass(frozen=True, eq=False)
class Step:
    """What a reward function is told. Vectors are flat, in the agents' order and absolute units.

    Attributes
    ----------
    state, next_state
        The true state before the step and after it.
    proposed, applied
        The learner's input, with NaN where it gave no usable one, and what reached the plant.
    reason, reasons
        Why the plant got that input: one word for the network, and one for each agent.
    costs
        For each agent, 1 if its input or its next state breaks a limit, and otherwise 0.

    Examples
    --------
    >>> def reward(step):  # charge for interventions
    ...     return -step.next_state @ step.next_state - (step.reason != "accepted")
    >>> env = safemesh.envs.NetworkEnv(network, certificate, reward=reward)
    >>> _ = env.reset(options={"state": [0, 0]})
    >>> env.step([0.5, 0])[1]
    -0.25
    """

    state: Array
    proposed: Array
    applied: Array
    next_state: Array
    reason: Reason
    reasons: tuple[Reason, ...]
    costs: Array


Reward = Callable[[Step], ArrayLike]


class Guard(Protocol):
    """What stands between learner and plant: a `SafetyFilter`, a fleet, or nothing."""

    def filter(self, state: Array, proposed: Array) -> Decision: ...

    def reset(self) -> None: ...


class Core:
    """The plant, its guard, and the bookkeeping of an episode. See `NetworkEnv` for the options."""

    def __init__(
        self,
        network: Network,
        certificate: Certificate | None,
        filter: FilterKind | None,
        intervention: Intervention,
        plant: str,
        reward: Reward | None,
        normalize: bool,
        max_steps: int,
        spread: float,
    ) -> None:
        _require_plant(network, certificate)
        require_count("max_steps", max_steps, 1)
        if not (isinstance(spread, int | float | np.floating) and 0 <= spread < 1):
            raise InputError(f"spread is a share of the safe set, in [0, 1), not {spread!r}")
        if not (reward is None or callable(reward)):
            raise InputError(f"reward must be a function of a Step, not {reward!r}")
        self.network = network
        guard = _make_filter(certificate, filter, intervention)
        self.guard: Guard = guard or _NoGuard(network)
        self._safe_set = certificate.geometry if certificate and guard else None
        self._plant = SimulatedPlant(network, plant, certificate, 0)
        self._audit = Audit(network, None)
        self._starts = LimitStarts(network) if certificate is None else certificate.geometry
        self._reward = reward or self._nearness
        self._max_steps, self._spread = max_steps, spread
        self._reach = state_reach(network)
        self._first_states = [place.start for place in network.state_slices.values()]
        self._agent_numbers = {name: index for index, name in enumerate(network.agents)}
        self._origin = network.operating_state if normalize else 0.0
        self._unit = np.where(np.isfinite(self._reach), self._reach, 1.0) if normalize else 1.0
        self._state: Array | None = None
        self._at_rest = self._previous = Timing(network).past(None)
        self._reading = network.operating_state
        self._steps = self._clock = 0

    @property
    def state(self) -> Array:
        if self._state is None:
            raise SafemeshError("the environment has no state yet: call reset first")
        return self._state

    @property
    def reading(self) -> Array:
        """The state as the filter and the learners see it."""
        return self.state if self._state is None else self._reading

    @property
    def is_out_of_time(self) -> bool:
        return bool(self._steps >= self._max_steps)

    @property
    def has_diverged(self) -> bool:
        """True once an unguarded plant has run off to where its simulation stops."""
        return bool(np.abs(self.state).max() >= DIVERGED)

    def observe(self) -> Observed:
        observed = (self.reading - self._origin) / self._unit
        return np.asarray(np.minimum(np.maximum(observed, -_LARGEST), _LARGEST), np.float32)

    def reset(self, rng: np.random.Generator, options: Mapping[str, Any] | None) -> None:
        if options and options.get("state") is not None:
            state = self._checked_start(options["state"])
        else:
            state = self.network.operating_state + self._spread * self._starts.draw(rng)
            state -= self._plant.measure(0 * state, None, None)  # what is drawn is the reading
        self.guard.reset()
        self._state, self._steps, self._previous = state, 0, self._at_rest
        self._reading = self._plant.measure(state, None, None)
        # The plant's draws depend on the step's number alone, so each episode gets its own numbers.
        self._clock = int(rng.integers(_CLOCK_STARTS))

    def step(self, proposed: Array) -> tuple[Step, Array]:
        """Filter the input and move the plant. Returns the step and each agent's reward."""
        state, previous, clock = self.state, self._previous, self._clock + self._steps
        decision = self.guard.filter(self._reading, proposed)
        motion = self._plant.advance(state, decision.applied, previous, clock)
        self._previous = np.concatenate([decision.applied[None], previous[:-1]])
        self._state = motion.state
        self._reading = self._plant.measure(motion.state, self._previous, clock + 1)
        self._steps += 1
        costs = np.zeros(len(self._agent_numbers))
        events = self._audit.violations_after(state, decision.applied, previous, motion.state)
        for event in events + self._audit.violations_between(motion.path, motion.acting, 0):
            if event.agent is not None:
                costs[self._agent_numbers[event.agent]] = 1.0
        next_state = self._state.copy()  # the reward function and the learner may write to it
        reasons = decision.reasons
        step = Step(state, proposed, decision.applied, next_state, decision.reason, reasons, costs)
        return step, self._rewards(step)

    def _rewards(self, step: Step) -> Array:
        value = self._reward(step)
        rewards, count = np.asarray(value), len(step.costs)
        if rewards.dtype.kind not in "fiub" or rewards.shape not in ((), (count,)):
            raise InputError(
                f"reward must return one number, or one for each of the {count} agents, "
                f"not {value!r}"
            )
        return np.full(count, rewards, dtype=float)

    def _nearness(self, step: Step) -> Array:
        shares = (step.next_state - self.network.operating_state) / self._reach
        distances = np.hypot.reduceat(np.abs(shares), self._first_states)
        return np.where(step.costs > 0, -1.0, np.exp(-distances))

    def _checked_start(self, value: Any) -> Array:
        state = checked_state(value, self.network, 'options["state"]')
        if self._safe_set is None:
            return state
        reading = self._plant.measure(state, None, None) - self.network.operating_state
        if not self._safe_set.levels(reading[None])[0] <= 1:
            raise InputError('options["state"] is outside the safe set, where nothing is proven')
        return state


class _NoGuard:
    """Passes every input on. An agent that has no usable one gets its operating input."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._unfiltered: tuple[Reason, ...] = tuple("unfiltered" for _ in network.agents)

    def filter(self, state: Array, proposed: Array) -> Decision:
        applied = proposed.copy()
        if np.isfinite(applied).all():
            return Decision(applied, "unfiltered", self._unfiltered, None)
        reasons = list(self._unfiltered)
        for index, place in enumerate(self._network.input_slices.values()):
            if not np.isfinite(applied[place]).all():
                applied[place], reasons[index] = self._network.operating_input[place], "invalid"
        return Decision(applied, "invalid", tuple(reasons), None)

    def reset(self) -> None:
        """There is nothing to forget."""


def observation_space(size: int) -> spaces.Space[Any]:
    """Unbounded, since an unfiltered plant does leave its limits."""
    return spaces.Box(-np.inf, np.inf, (size,), np.float32)


def checked_state(value: Any, network: Network, source: str) -> Array:
    """A copy of `value` as a flat state of `network`."""
    size = len(network.operating_state)
    state = real_array(value)
    if state is None:
        raise InputError(f"{source} must be {size} numbers, not a {type(value).__name__}")
    if state.size != size:
        raise InputError(f"{source} has {state.size} numbers, but the network has {size} states")
    if not np.isfinite(state).all():
        raise InputError(f"{source} holds a number that is not finite")
    return state.ravel()


def require_certificate(certificate: object) -> Certificate:
    if not isinstance(certificate, Certificate):
        raise InputError(
            "certificate must be a Certificate, as from synthesize or load_certificate, "
            f"not a {type(certificate).__name__}"
        )
    return certificate


def _require_plant(network: object, certificate: object) -> None:
    if not isinstance(network, Network):
        raise InputError(
            f"network must be a Network, as from load_network, not a {type(network).__name__}"
        )
    if not len(network.operating_input):
        raise InputError("no agent of this network has an input, so there is nothing to learn")
    if certificate is not None:
        require_certificate(certificate).require_network(network)


def _make_filter(
    certificate: Certificate | None, kind: FilterKind | None, intervention: Intervention
) -> SafetyFilter | None:
    require_choice("intervention", intervention, Intervention)
    if kind is not None:
        filter_named(kind)
    if certificate is None and kind not in (None, NO_FILTER):
        raise InputError(f"the {kind} filter needs a certificate")
    if certificate is None or kind == NO_FILTER:
        return None
    return SafetyFilter(certificate, kind, intervention)
