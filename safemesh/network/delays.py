"""A delay in seconds, as a number of steps."""

from safemesh.errors import InputError
from safemesh.network.schema import AgentSpec, NetworkSpec
from safemesh.reading import limits
from safemesh.reading.shapes import Interval

_WHOLE = 1e-9
"""0.3 / 0.1 is three steps, although it is not 3 in floating point."""


def delay_of(agent: AgentSpec, spec: NetworkSpec) -> Interval | None:
    """The least and the most steps by which the agent's input is late."""
    seconds = agent.delay or spec.delay
    if seconds is None or not agent.inputs:
        return None
    if not seconds[1] / spec.dt <= limits.DELAY_STEPS + _WHOLE:
        raise InputError(
            f"delay: {seconds[1]:g} s is more than the limit of {limits.DELAY_STEPS} steps of "
            f"{spec.dt:g} s; a delay is in seconds"
        )
    lo, hi = (_snapped(end / spec.dt) for end in seconds)
    if hi - lo >= 1 - _WHOLE:
        raise InputError(
            f"delay: the range from {seconds[0]:g} to {seconds[1]:g} s must be narrower than dt "
            f"({spec.dt:g} s), or an input could overtake the one before it"
        )
    if spec.discretization != "exact" and not (lo == hi and lo.is_integer()):
        steps = f"{lo:.10g}" if lo == hi else f"{lo:.10g} to {hi:.10g}"
        model = "" if spec.time == "continuous" else "give the continuous model and "
        raise InputError(
            f"delay: it is {steps} steps, and a discrete model can only hold a fixed whole number "
            f'of them; {model}set discretization = "exact"'
        )
    return lo, hi


def _snapped(steps: float) -> float:
    return float(round(steps)) if abs(steps - round(steps)) <= _WHOLE else steps
