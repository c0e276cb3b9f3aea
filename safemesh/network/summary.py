"""What an engineer wants to know of a network before synthesis."""

import numpy as np

from safemesh.model import AgentModel, Array, Limits, Plain
from safemesh.network import accuracy
from safemesh.network.network import Network
from safemesh.reading.expressions import names_in
from safemesh.reading.wording import listed

FORMAT = 1
_LOPSIDED = 2.0


def summarize(network: Network) -> Plain:
    """Sizes, graph, limits, open-loop stability and discretisation error, as JSON data."""
    errors = accuracy.discretization_errors(network)
    limited = _limited_states(network)
    agents = [
        {
            **_agent(model, limited[network.state_slices[name]], network.dt),
            "discretization_error": errors[name].relative if errors else None,
        }
        for name, model in network.agents.items()
    ]
    return {
        "format": FORMAT,
        "name": network.name,
        "fingerprint": network.fingerprint,
        "time": network.time,
        "dt": network.dt,
        "discretization": network.discretization,
        "discretization_error": max((error.relative for error in errors.values()), default=None),
        "features": sorted(network.features),
        "shared_parameters": sorted({x for model in network.agents.values() for x in model.shared}),
        "states": len(network.operating_state),
        "inputs": len(network.operating_input),
        "edges": [list(edge) for edge in network.edges],
        "diameter": next(iter(network.places.values())).diameter,
        "spectral_radius": _spectral_radius(network),
        "agents": agents,
        "warnings": _warnings(network, agents, accuracy.sample_time_warning(network, errors)),
        "notes": _notes(network, agents),
    }


def _agent(model: AgentModel, limited: Array, dt: float) -> Plain:
    held = np.abs(model.input_limits.H).sum(axis=0)
    return {
        "name": model.name,
        "states": list(model.states),
        "inputs": list(model.inputs),
        "neighbours": list(model.neighbours),
        "uncertain_parameters": list(model.parameters),
        "parameter_vertices": None if model.vertices is None else len(model.vertices),
        "disturbances": model.G.shape[2],
        "state_limits": list(model.state_limits.labels),
        "input_limits": list(model.input_limits.labels),
        "rate_limits": list(model.rate_limits.labels) if model.rate_limits else [],
        "mixed_limits": list(model.mixed_limits.labels) if model.mixed_limits else [],
        "noise_bounds": None if model.noise is None else model.noise.tolist(),
        "delay": model.delay and [steps * dt for steps in model.delay],
        "unlimited_states": [x for x, has in zip(model.states, limited, strict=True) if not has],
        "unlimited_inputs": [u for u, has in zip(model.inputs, held, strict=True) if not has],
    }


def _limited_states(network: Network) -> Array:
    """How many limits each entry of the flat state has a part in, its neighbours' included."""
    counts = np.zeros(len(network.operating_state))
    for model in network.agents.values():
        in_limits = np.count_nonzero(model.state_limits.H, axis=0)
        if model.mixed_limits:
            in_limits += np.count_nonzero(model.mixed_limits.H[:, : len(in_limits)], axis=0)
        for name, block in model.blocks.items():
            counts[network.state_slices[name]] += in_limits[block]
    return counts


def _spectral_radius(network: Network) -> float | None:
    """Of the nominal open loop, unless the network is too large to take it at once."""
    n = len(network.operating_state)
    if n > accuracy.DENSE_SIZE:
        return None
    A = accuracy.nominal_matrix(network, network.agents)[:, :n].toarray()
    return float(min(np.abs(np.linalg.eigvals(A)).max(), np.finfo(float).max))


def _qualified(agents: list[Plain], key: str) -> list[str]:
    return [f"{agent['name']}.{name}" for agent in agents for name in agent[key]]


def _warnings(network: Network, agents: list[Plain], sample_time: str | None) -> list[str]:
    """What is likely to be a mistake."""
    warnings = [sample_time] if sample_time else []
    if not any(agent["state_limits"] or agent["mixed_limits"] for agent in agents):
        warnings.append("no state has a limit, so there is nothing to keep the plant within")
    if free := _qualified(agents, "unlimited_inputs"):
        warnings.append(f"inputs with no limit, which the backup may drive hard: {listed(free)}")
    idle = [
        f"{name}.{model.inputs[column]}"
        for name, model in network.agents.items()
        for column in np.flatnonzero(~model.B.any(axis=(0, 1)))
    ]
    if idle:
        warnings.append(f"inputs that act on no state: {listed(idle)}")
    if unused := _unused_parameters(network.to_document()):
        warnings.append(f"parameters that no matrix uses: {listed(unused)}")
    return warnings


def _unused_parameters(document: Plain) -> list[str]:
    used: set[str] = set()
    for agent in document["agents"]:
        for block in [*(agent.get(key, []) for key in "ABG"), *agent.get("coupling", {}).values()]:
            used.update(*(names_in(text) for row in block for text in row if isinstance(text, str)))
    return [name for name in document.get("parameters", {}) if name not in used]


def _notes(network: Network, agents: list[Plain]) -> list[str]:
    """What is allowed, and shapes the safe set."""
    models = network.agents
    found = {
        "states with no limit of their own": _qualified(agents, "unlimited_states"),
        "agents with no input": [name for name, model in models.items() if not model.inputs],
        "uneven limits, where the nearer side counts for an ellipsoid, which is symmetric": [
            name
            for name, model in models.items()
            if _is_lopsided(model.state_limits) or _is_lopsided(model.input_limits)
        ],
        "uneven disturbances, which the proof widens to be symmetric about zero": [
            name for name, model in models.items() if model.disturbance_range.sum(axis=1).any()
        ],
    }
    return [f"{finding}: {listed(names)}" for finding, names in found.items() if names]


@np.errstate(over="ignore")
def _is_lopsided(limits: Limits) -> bool:
    """Whether some bound is much further from the operating point than the opposite one."""
    bounds = np.count_nonzero(limits.H, axis=1) == 1
    tightness = limits.H[bounds] / limits.h[bounds, None]
    up, down = tightness.max(axis=0, initial=0), -tightness.min(axis=0, initial=0)
    return bool(np.any(np.maximum(up, down) > _LOPSIDED * np.minimum(up, down)))
