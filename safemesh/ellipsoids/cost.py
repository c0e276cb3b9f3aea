"""What synthesis of ellipsoids will cost, from the sizes alone."""

from safemesh.ellipsoids.delay import queued
from safemesh.errors import InputError
from safemesh.model import AgentModel
from safemesh.network.network import Network
from safemesh.options import SynthesisOptions

MOST_STATES = 50
"""Clarabel needs several gigabytes and hours for one agent of this size, and aborts at 60."""

WAY_OUT = "--shape lookahead needs no solver, and takes large and strongly coupled agents."

_MOST_STATES_OTHERWISE = 99  # the problem's own matrices then take gigabytes
_SLOW_S = 120.0


def cost_warning(network: Network, options: SynthesisOptions) -> str | None:
    """Words for a synthesis that will be slow. Raises InputError for one that cannot end."""
    counting = " with its inputs on their way" if "delay" in network.features else ""
    network = queued(network)
    largest = max(network.agents.values(), key=lambda model: len(model.states))
    agent = f"agent {largest.name} has {len(largest.states)} states{counting}"
    most = MOST_STATES if options.solver == "clarabel" else _MOST_STATES_OTHERWISE
    if len(largest.states) > most:
        raise InputError(f"{agent}, and an ellipsoid can have at most {most}. {WAY_OUT}")
    is_bilinear = options.shape == "product" or any(m.G.any() for m in network.agents.values())
    solves = options.sets + (15 if is_bilinear else 1)
    seconds = solves * sum(map(_seconds_a_solve, network.agents.values()))
    if seconds < _SLOW_S:
        return None
    span = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
    return (
        f"{agent}, so ellipsoids will take roughly {span} with --method central, and ADMM far "
        f"longer. {WAY_OUT}"
    )


def _seconds_a_solve(model: AgentModel) -> float:
    """A cone couples the agent's states with its own or a neighbour's, at the cost of side⁶.

    The constants fit one agent of 20 states and three of 10, on one core.
    """
    n = len(model.states)
    sides = [2 * n, *(n + 1.7 * len(model.operating_states[name]) for name in model.neighbours)]
    copies = 1 if model.vertices is None else len(model.vertices)
    return 13.0 * copies * sum((side / 40) ** 6 for side in sides)
