"""Whether the proof covers the equipment, and how much time that leaves a site.

Clocks that differ by at most `skew` are each within half of it of one common clock, and the proof's
ticks are that clock's. So a site writes within the range of `delay` less half the skew at each end.
And a reading is off by its sensor's error, plus the way that the state can go between the common
tick and the instant at which it was taken.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safemesh.certificate.share import Share
from safemesh.errors import InputError
from safemesh.filters.inputs import input_set
from safemesh.kinds import kind_named
from safemesh.launch.equipment.file import EquipmentFile
from safemesh.launch.equipment.points import Point
from safemesh.model import AgentModel, Array
from safemesh.network.network import Network
from safemesh.plant.actuator import decision_window
from safemesh.reading.wording import listed, shown

_LEAST_LATENCY_S = 0.001
_ADVISED_LATENCY = 0.05  # of a period
_AGENTS_ADVISED = 8


@dataclass(frozen=True)
class Schedule:
    """One site's times, in seconds from its tick.

    Attributes
    ----------
    write_from_s
        0 for as soon as the input is known.
    window
        The share of a period within which the fleet decides.
    is_covered
        Whether the proof holds for a step that keeps to these times.
    """

    read_by_s: float
    write_from_s: float
    write_by_s: float
    window: float
    is_covered: bool


def covers_timing(network: Network) -> bool:
    return {"exact", "delay"} <= network.features


def timing_advice(network: Network, equipment: EquipmentFile) -> str:
    """For a network that says nothing of when its inputs act."""
    if network.continuous is None:
        return 'give the continuous model, discretization = "exact" and a range for delay'
    needs = {
        name: _Site(network, None, equipment, name).timing_needs() for name in equipment.agents
    }
    return f'write discretization = "exact", and {_advice(needs)}'


def schedules(
    network: Network,
    share_of: Callable[[str], Share] | None,
    equipment: EquipmentFile,
    is_filtered: bool,
) -> dict[str, Schedule]:
    """Raises InputError, with the keys to write, if the proof falls short of the equipment.

    Without shares, it answers for a certificate that is yet to be found.
    """
    sites = {
        name: _Site(network, share_of(name) if share_of else None, equipment, name)
        for name in equipment.agents
    }
    is_covered = is_filtered and covers_timing(network)
    needs = {}
    for name, site in sites.items():
        with equipment.blaming(name):
            site.require_ranges()
            needs[name] = site.rounding_needs(is_covered) if is_filtered else []
            needs[name] += site.timing_needs() if is_covered else []
    for name in (name for name, own in needs.items() if own):
        with equipment.blaming(name):
            raise InputError(
                f"{sites[name].cause} In the network file, write {_advice(needs)}. Then "
                "synthesise again"
            )
    return {name: site.schedule(is_covered) for name, site in sites.items()}


class _Site:
    """`cause` says why the first of its needs arose."""

    def __init__(
        self, network: Network, share: Share | None, equipment: EquipmentFile, name: str
    ) -> None:
        self.cause = ""
        self._network, self._dt, self._skew_s = network, network.dt, equipment.skew_s
        self._model = model = network.agents[name]
        self._wiring = equipment.agents[name]
        self._least_s = self._wiring.latency or _LEAST_LATENCY_S
        self._advised_s = self._wiring.latency or max(_ADVISED_LATENCY * self._dt, self._least_s)
        self._delay_s = self._dt * np.array(model.delay or (0.0, 0.0))
        self._sensors: list[Point] = list(self._wiring.states.values())
        self._actuators: list[Point] = list(self._wiring.inputs.values())
        self._states = _state_ranges(model)
        self._inputs = np.array([input_set(model).lower, input_set(model).upper]).T
        self._noise = _farther(model.noise, len(model.states))
        self._input_error = _farther(model.input_error, len(model.inputs))
        tolerances = None if share is None else kind_named(share.shape).method.tolerances(share)
        self._knows_rounding = tolerances is not None
        if tolerances is not None:
            self._noise, self._input_error = tolerances

    def require_ranges(self) -> None:
        """A number that saturates within the limits would be off by any amount."""
        for key, points, ranges in (
            ("states", self._sensors, self._states),
            ("inputs", self._actuators, self._inputs),
        ):
            for point, (lo, hi) in zip(points, ranges, strict=True):
                least, most = point.span
                slack = 1e-6 * abs(point.scale)
                if point.is_whole and not least - slack <= lo <= hi <= most + slack:
                    raise InputError(
                        f"{key}: {point.name}: this {point.type} holds {least:g} to {most:g}, and "
                        f"the network allows {lo:g} to {hi:g}; change its scale, or its bounds"
                    )

    def rounding_needs(self, is_covered: bool) -> list[str]:
        """Rounding toward the inside of the limits can cost a whole step of the number."""
        errors = _errors(self._actuators, self._inputs)
        for point, error, allowed in zip(self._actuators, errors, self._input_error, strict=True):
            is_fine = not point.is_whole and not (is_covered and self._knows_rounding)
            if (point.accuracy if is_fine else error) > allowed and error < math.inf:
                self.cause = (
                    f"inputs: {point.name}: it may act off by {error:.3g}, and the proof allows "
                    f"{allowed:.3g}."
                )
                return [f"input_error_bounds = {_bounds(errors, self._model.input_error)}"]
        return []

    def timing_needs(self) -> list[str]:
        return [*self._delay_needs(), *self._noise_needs()]

    def schedule(self, is_covered: bool) -> Schedule:
        window, (lo, hi) = decision_window(self._network.agents.values()), self._delay_s.tolist()
        if not is_covered:
            return Schedule(window * self._dt, lo, hi + self._dt, window, False)
        half = self._skew_s / 2
        lo, hi = (lo + half, hi - half) if self._actuators else (0.0, self._dt)
        read_by_s = min(float(self._reading_room_s().min()), window * self._dt)
        return Schedule(read_by_s, lo, hi, window, True)

    def _delay_needs(self) -> list[str]:
        lo, hi = self._delay_s
        if not self._actuators or min(lo, hi - lo - self._skew_s) >= self._least_s * (1 - 1e-9):
            return []
        self.cause = self.cause or (
            f"an input is to act {lo:g} to {hi:g} s after its sample. That must start after a "
            f"read, and span the skew ({self._skew_s:g} s) and a write."
        )
        lo = lo if lo >= self._least_s else self._dt / 2
        return [
            f"delay = [{lo:g}, {max(hi, _rounded_up(lo + self._skew_s + self._advised_s, 3)):g}]"
        ]

    def _noise_needs(self) -> list[str]:
        if unbounded := self._unbounded():
            self.cause = self.cause or (
                "nothing bounds how far its states move while the sites read them."
            )
            return [f"finite state_bounds or input_bounds on {listed(unbounded)}"]
        age_s, room_s = self._wiring.max_age or 0.0, self._reading_room_s()
        if room_s.min() >= max(self._least_s, age_s):
            return []
        errors, speeds = _errors(self._sensors, self._states), self._speeds()
        least, advised = (
            errors + speeds * (self._skew_s / 2 + max(latency_s, age_s))
            for latency_s in (self._least_s, self._advised_s)
        )
        k = int(room_s.argmin())
        self.cause = self.cause or (
            f"states: {self._sensors[k].name}: with the skew, a reading may be off by "
            f"{least[k]:.3g}, and the proof allows {self._noise[k]:.3g}."
        )
        return [f"noise_bounds = {_bounds(advised, self._model.noise)}"]

    def _reading_room_s(self) -> Array:
        """For each state, how long before or after the site's tick it may be taken."""
        spare, speeds = self._noise - _errors(self._sensors, self._states), self._speeds()
        still = np.where(spare >= 0, np.inf, -np.inf)
        return np.asarray(np.divide(spare, speeds, still, where=speeds > 0) - self._skew_s / 2)

    def _speeds(self) -> Array:
        """The most of each |dx/dt| within the limits, which the proof keeps between ticks too."""
        gains, sizes, _ = self._terms()
        return np.asarray(gains @ np.where(gains.any(axis=0), sizes, 0))

    def _unbounded(self) -> list[str]:
        gains, sizes, names = self._terms()
        is_needed = np.array(gains.any(axis=0))
        is_needed[: len(self._sensors)] = True  # a float's rounding grows with its size
        return [names[k] for k in np.flatnonzero(is_needed & np.isinf(sizes))]

    def _terms(self) -> tuple[Array, Array, list[str]]:
        """For (x_N, u, w): the largest gain of each on dx/dt, its largest size, and its name."""
        assert self._network.continuous is not None
        model = self._network.continuous[self._model.name]
        near = [self._network.agents[name] for name in model.operating_states]
        sizes = [_farther(_state_ranges(one) - one.operating_state[:, None]) for one in near]
        sizes += [_farther(self._inputs - model.operating_input[:, None]) + self._input_error]
        names = [f"{one.name}.{state}" for one in near for state in one.states]
        names += [f"{model.name}.{name}" for name in model.inputs]
        gains = np.abs(np.concatenate([model.A, model.B, model.G], axis=2)).sum(axis=0)
        return gains, np.concatenate([*sizes, np.ones(model.G.shape[2])]), names


def _state_ranges(model: AgentModel) -> Array:
    """(n, 2), in absolute units, by the limits on each state alone."""
    limits, n = model.state_limits, len(model.states)
    slopes = (limits.H / limits.h[:, None])[np.count_nonzero(limits.H, axis=1) == 1, :n]
    with np.errstate(divide="ignore"):
        ends = [side / np.abs((side * slopes).max(axis=0, initial=0)) for side in (-1, 1)]
    return np.asarray(np.transpose(ends) + model.operating_state[:, None])


def _farther(ranges: Array | None, count: int = 0) -> Array:
    return np.zeros(count) if ranges is None else np.abs(ranges).max(axis=1, initial=0)


def _errors(points: list[Point], ranges: Array) -> Array:
    sizes = zip(points, _farther(ranges), strict=True)
    return np.array([point.accuracy + point.resolution(size) for point, size in sizes])


def _bounds(needed: Array, stated: Array | None) -> str:
    sizes = zip(needed.tolist(), _farther(stated, len(needed)).tolist(), strict=True)
    ends = (have if have > need else _rounded_up(need, 2) for need, have in sizes)
    return f"[{', '.join(f'[-{end!r}, {end!r}]' for end in ends)}]"


def _rounded_up(number: float, digits: int) -> float:
    if not 0 < number < math.inf:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(number)) - digits + 1)
    return float(f"{math.ceil(number / unit * (1 + 1e-6)) * unit:.{digits}g}")


def _advice(needs: dict[str, list[str]]) -> str:
    lines = [f"for {shown(name)}, {' and '.join(own)}" for name, own in needs.items() if own]
    more = len(lines) - _AGENTS_ADVISED
    return "; ".join(lines[:_AGENTS_ADVISED] + [f"and likewise for {more} more"] * (more > 0))
