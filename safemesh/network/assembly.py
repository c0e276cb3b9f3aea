"""An agent's entry in the file, as the matrices of its model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from safemesh.errors import InputError
from safemesh.model import AgentModel, Array
from safemesh.network import constraints
from safemesh.network.delays import delay_of
from safemesh.network.schema import AgentSpec, NetworkSpec
from safemesh.network.uncertainty import Uncertainty, shared_by
from safemesh.reading.expressions import parse_affine
from safemesh.reading.shapes import Matrix
from safemesh.reading.wording import shown


def count_entries(agent: AgentSpec, neighbours: Sequence[AgentSpec], parameters: int) -> int:
    """How many numbers the agent's model will hold, before any is allocated."""
    n = len(agent.states)
    width = sum(len(each.states) for each in [agent, *neighbours])
    columns = width + len(agent.inputs) + len(agent.disturbance_bounds or ())
    inputs = sum(len(each.inputs) for each in [agent, *neighbours])
    spanning = sum(
        (1 + (limit.min > -math.inf)) * (width + limit.is_mixed * inputs)
        for limit in agent.constraints
    )
    return (1 + parameters) * n * columns + 2 * n * width + spanning


def assemble(
    agent: AgentSpec, neighbours: Sequence[AgentSpec], uncertainty: Uncertainty, spec: NetworkSpec
) -> AgentModel:
    """The agent's model in the file's own time, continuous or discrete."""
    neighbourhood = {each.name: each for each in [agent, *neighbours]}
    blocks, n = agent.matrices(), len(agent.states)
    layers = {name: 1 + k for k, name in enumerate(uncertainty.names)}

    def stack(key: str, columns: int) -> Array:
        result = np.zeros((1 + len(layers), n, columns))
        _fill(result, key, blocks.get(key, []), uncertainty, layers)
        return result

    coupling = [stack(f"coupling.{other.name}", len(other.states)) for other in neighbours]
    # Proofs cover the symmetric interval that holds an uneven one.
    bounds = np.array(agent.disturbance_bounds or []).reshape(-1, 2)
    reach = np.abs(bounds).max(axis=1)
    G = stack("G", len(bounds)) * reach
    acting = G.any(axis=(0, 1))
    noise = np.array(agent.noise_bounds or [])
    input_error = np.array(agent.input_error_bounds or [])
    mixed = constraints.mixed_limits(agent, neighbourhood)
    inputs = {name: np.array(a.operating_input, dtype=float) for name, a in neighbourhood.items()}
    return AgentModel(
        name=agent.name,
        states=tuple(agent.states),
        inputs=tuple(agent.inputs),
        operating_states={name: np.array(a.operating_state) for name, a in neighbourhood.items()},
        operating_input=inputs[agent.name],
        A=np.concatenate([stack("A", n), *coupling], axis=2),
        B=stack("B", len(agent.inputs)),
        G=np.ascontiguousarray(G[:, :, acting]),
        parameters=uncertainty.names,
        nominal=uncertainty.nominal,
        vertices=uncertainty.vertices,
        disturbance_range=bounds[acting] / reach[acting, None],
        state_limits=constraints.state_limits(agent, neighbourhood),
        input_limits=constraints.input_limits(agent),
        shared=shared_by(agent, uncertainty.names, spec),
        noise=noise if noise.any() else None,
        delay=delay_of(agent, spec),
        rate_limits=constraints.rate_limits(agent, spec.dt),
        mixed_limits=mixed,
        operating_inputs=inputs if mixed else {},
        input_error=input_error if input_error.any() else None,
    )


def _fill(
    stack: Array, key: str, block: Matrix, uncertainty: Uncertainty, layers: Mapping[str, int]
) -> None:
    """Write the block at the middle of the ranges to stack[0], and each δ's effect below it."""
    for i, row in enumerate(block):
        for j, entry in enumerate(row):
            if not isinstance(entry, str):
                stack[0, i, j] = entry
                continue
            try:
                affine = parse_affine(entry, uncertainty.scope)
            except InputError as error:
                place = f"{key}: row {i + 1}, column {j + 1}, {shown(entry)}"
                raise InputError(f"{place}: {error}") from None
            stack[0, i, j] = affine.constant
            for name, slope in sorted(affine.slopes.items()):
                k = layers[name]
                stack[0, i, j] += slope * uncertainty.middle[k - 1]
                stack[k, i, j] = slope * uncertainty.radius[k - 1]
