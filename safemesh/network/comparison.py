"""Whether what was proved for one network holds for another, and if not, what differs."""

from safemesh.model import AgentModel
from safemesh.network.network import Network

_ASPECTS = {
    "states": "states",
    "inputs": "inputs",
    "operating_states": "neighbours or operating states",
    "operating_input": "operating input",
    "parameters": "uncertain parameters",
    "A": "A or coupling",
    "B": "B",
    "G": "disturbance",
    "state_limits": "state limits",
    "input_limits": "input limits",
    "vertices": "parameter vertices",
    "nominal": "nominal parameters",
    "noise": "noise_bounds",
    "input_error": "input_error_bounds",
    "delay": "delay",
    "rate_limits": "input_rate_bounds",
    "mixed_limits": "constraints on states and inputs together",
}


def difference(certified: Network, given: Network) -> str | None:
    """Why a proof for `certified` does not hold for `given`, or None if it does.

    Sharing a parameter only takes freedom from the plant, so `given` may share more.
    """
    if certified.fingerprint == given.fingerprint:
        return _lost_sharing(certified, given)
    for name in given.agents:
        if name not in certified.agents:
            return f"it has no agent {name}"
    for name in certified.agents:
        if name not in given.agents:
            return f"its agent {name} is not in this network"
    if list(certified.agents) != list(given.agents):
        return "its agents are in another order"
    if certified.dt != given.dt:
        return f"its dt is {certified.dt}, not {given.dt}"
    methods = certified.discretization, given.discretization
    if None not in methods and methods[0] != methods[1]:
        return 'its discretization is "{}", not "{}"'.format(*methods)
    for name, model in certified.agents.items():
        if aspects := _differing_aspects(model, given.agents[name]):
            return f"agent {name} differs in its {', '.join(aspects)}"
    return "it describes the plant in another way"


def _differing_aspects(one: AgentModel, other: AgentModel) -> list[str]:
    first, second = one.to_plain(), other.to_plain()
    return [words for key, words in _ASPECTS.items() if first.get(key) != second.get(key)]


def _lost_sharing(certified: Network, given: Network) -> str | None:
    """The fingerprint leaves out parameters' names, so they are matched by position."""
    counterparts: dict[str, set[tuple[str | None, str]]] = {}
    for agent, model in certified.agents.items():
        other = given.agents[agent]
        for name, twin in zip(model.parameters, other.parameters, strict=True):
            if name in model.shared:
                owner = None if twin in other.shared else agent
                counterparts.setdefault(name, set()).add((owner, twin))
    for name, found in counterparts.items():
        if len(found) > 1:
            return f"it has {name} under shared_parameters, and this network does not share it"
    return None
