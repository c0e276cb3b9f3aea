"""Why no look-ahead set was found, and what would help."""

from collections.abc import Sequence
from typing import NamedTuple

from safemesh.errors import SynthesisError
from safemesh.kinds import synth_with
from safemesh.lookahead.synthesis.assessment import UNCERTAIN, UNSTABLE
from safemesh.options import SynthesisOptions


class Traits(NamedTuple):
    """What any agent has, so that no advice is about something that the network lacks."""

    neighbours: bool
    parameters: bool
    uneven_disturbances: bool


def explain(
    shortfall: float,
    fullest: Sequence[str],
    used: float,
    region: str | None,
    options: SynthesisOptions,
    has: Traits,
) -> SynthesisError:
    """From the best backup's `Assessment` in the region of this agent, or in the whole graph."""
    where = "" if region is None else f" in the region of {region}"
    owner, limit = fullest
    is_lossy = options.links == "lossy" and has.neighbours
    if shortfall >= UNSTABLE:
        backup = "on each agent's own state" if is_lossy else "at all"
        is_marginal = used < 1 + 1e-9
        course = "never decays" if is_marginal else f"grows by a factor of {used:.6g} in a step"
        cause = (
            f"no backup {backup} was found that makes the plant settle{where}, even with every "
            f"parameter in the middle of its range (its slowest mode {course})"
        )
        advice = ["give an input to every mode that does not decay by itself, or shorten a delay"]
        if is_marginal:
            advice.append("leave out a conserved total, or a state on which no limit depends")
    elif shortfall >= UNCERTAIN:
        cause = f"under the best backup found, the bound on the future{where} does not shrink: "
        advice = []
        if has.parameters:
            cause += "the uncertain parameters add more than the backup takes away, or "
            advice.append("narrow the parameters' ranges")
        if has.parameters and has.neighbours:
            advice.append(
                "list those that have one value across agents, as a spring has, in "
                "shared_parameters"
            )
        cause += "the plant is too slow for its step"
        advice.append("lengthen dt if the plant takes thousands of steps to settle")
        advice.append("model a state that barely moves as a disturbance")
    else:
        what = f"the limit {limit} of {owner}" if owner else limit
        sources = "disturbances and noise" + (", with the states beyond it," if where else "")
        cause = f"under the best backup found{where}, {sources} alone use {used:.0%} of {what}"
        advice = ["narrow disturbance_bounds or noise_bounds", "widen that limit"]
        if has.uneven_disturbances:
            advice.append("move the middle of uneven disturbance_bounds into the operating point")
    if options.horizon is not None:
        advice.append("leave out --horizon")
    if region is not None and options.radius is not None:
        advice.append("widen or leave out --radius")
    if is_lossy:
        advice.append(
            f"if agents need each other's states, merge them, or in lock-step use "
            f"{synth_with('links', 'reliable')}"
        )
    agents = dict.fromkeys(filter(None, (owner, region)))
    return SynthesisError(
        f"no look-ahead set was found: {cause}. What may help: {'; '.join(advice)}",
        "infeasible",
        list(agents),
    )
