"""One global model and a partition, as the agents of a network file."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from numpy.typing import ArrayLike

from safemesh.errors import InputError
from safemesh.model import Plain
from safemesh.network.descriptor import without_mass_matrix
from safemesh.network.entries import Entries, add_uncertainty, nonzeros
from safemesh.network.partition import group_inputs, group_states
from safemesh.network.polytopes import Groups, add_constraints, bounds_for
from safemesh.network.schema import Discretization
from safemesh.reading import limits, shapes, values
from safemesh.reading.wording import at, counted, listed, require_at_most, shown, unknown

_TOP_LEVEL = ("name", "discretization", "links", "delay", "shared_parameters")


class MatrixOptions(TypedDict, total=False):
    """What `Network.from_matrices` takes beside A and B. Its docstring describes each."""

    state_bounds: ArrayLike
    input_bounds: ArrayLike
    constraints: tuple[ArrayLike, ArrayLike]
    input_constraints: tuple[ArrayLike, ArrayLike]
    mixed_constraints: tuple[ArrayLike, ArrayLike, ArrayLike]
    noise_bounds: ArrayLike
    input_rate_bounds: ArrayLike
    input_error_bounds: ArrayLike
    output_bounds: ArrayLike
    C: ArrayLike
    D: ArrayLike
    operating_output: ArrayLike
    mass_matrix: ArrayLike
    delay: ArrayLike | Mapping[str, ArrayLike]
    shared_parameters: bool | Sequence[str]
    operating_state: ArrayLike
    operating_input: ArrayLike
    G: ArrayLike
    disturbance_bounds: ArrayLike
    uncertainty: Mapping[str, Mapping[str, ArrayLike]]
    A_radius: ArrayLike
    B_radius: ArrayLike
    state_names: Sequence[str]
    input_names: Sequence[str]
    links: Sequence[tuple[str, str]]
    discretization: Discretization
    name: str


class OrderWarning(UserWarning):
    """The network's flat vectors are in another order than the matrices that it came from."""


def split(A: object, B: object, partition: object, given: Mapping[str, Any]) -> Plain:
    """The keys of a network file, but for `time` and `dt`."""
    for key in given.keys() - MatrixOptions.__annotations__:
        if key == "E":
            raise InputError(
                "pass E as mass_matrix if it is one, and as G if it is a disturbance's"
            )
        raise unknown("argument", key, MatrixOptions.__annotations__)
    options = {key: value for key, value in given.items() if not values.is_absent(value)}
    if "mass_matrix" in options:
        A, B, options = without_mass_matrix(A, B, options)
    model = read_model(A, B, options.get("G"))
    parameters = add_uncertainty(model, options)
    names = {"state": names_for(options, "state", model["A"].rows)}
    names["input"] = names_for(options, "input", model["B"].columns)
    with at("partition"):
        states = group_states(partition, names["state"])
    owners = {index: agent for agent, group in states.items() for index in group}
    inputs = group_inputs(states, _driven(model["B"], owners), names["input"])
    for agent, own in inputs.items():
        with at(f"agent {shown(agent)}"):
            require_at_most(len(own), limits.STATES, "inputs")
    agents: dict[str, Plain] = {agent: {"name": agent} for agent in states}
    for what, groups in (("state", states), ("input", inputs)):
        _add_vectors(agents, what, names[what], groups, options)
    _add_dynamics(agents, model, states, inputs, owners)
    _add_disturbances(agents, model["G"], states, owners, options)
    add_constraints(agents, states, inputs, options)
    if isinstance(options.get("delay"), Mapping):
        _add_delays(agents, options.pop("delay"))
    _warn_of_order("state", names["state"], states)
    _warn_of_order("input", names["input"], inputs)
    kept = {key: options.get(key) for key in _TOP_LEVEL}
    return {**kept, "parameters": parameters, "agents": list(agents.values())}


def read_model(A: object, B: object, G: object) -> dict[str, Entries]:
    with at("A"):
        model = {"A": nonzeros(A)}
        if (n := model["A"].rows) != model["A"].columns or n == 0:
            raise InputError(f"expected a square matrix, found {n} x {model['A'].columns}")
    for key, matrix in (("B", B), ("G", G)):
        with at(key):
            model[key] = Entries(n, 0) if values.is_absent(matrix) else nonzeros(matrix, rows=n)
    return model


def names_for(options: Mapping[str, Any], what: str, count: int) -> list[str]:
    """The names of the states or the inputs, which default to x1, x2, ... and u1, u2, ..."""
    if (key := f"{what}_names") not in options:
        return [f"{'x' if what == 'state' else 'u'}{index + 1}" for index in range(count)]
    with at(key):
        names = [values.name(name) for name in values.as_list(options[key])]
        if len(names) != count:
            raise InputError(f"expected {counted(count, 'name')}, found {len(names)}")
        values.require_distinct(names, "name")
    return names


def _driven(matrix: Entries, owners: Mapping[int, str]) -> list[list[str]]:
    """The agents that each column acts on."""
    driven: list[dict[str, None]] = [{} for _ in range(matrix.columns)]
    for row, column in sorted(matrix.cells):
        driven[column][owners[row]] = None
    return [list(agents) for agents in driven]


def _add_vectors(
    agents: dict[str, Plain], what: str, names: list[str], groups: Groups, options: Plain
) -> None:
    if not names:
        return
    vectors: dict[str, Sequence[object]] = {f"{what}s": names}
    vectors[f"{what}_bounds"] = bounds_for(options, what, names)
    for extra in ("noise",) if what == "state" else ("input_rate", "input_error"):
        if f"{extra}_bounds" in options:
            vectors[f"{extra}_bounds"] = bounds_for(options, extra, names)
    if (key := f"operating_{what}") in options:
        with at(key):
            vectors[key] = shapes.vector(options[key], len(names), f"one for each {what}")
    for agent, group in groups.items():
        agents[agent] |= {key: [vector[k] for k in group] for key, vector in vectors.items()}


def _add_dynamics(
    agents: dict[str, Plain],
    model: Mapping[str, Entries],
    states: Groups,
    inputs: Groups,
    owners: Mapping[int, str],
) -> None:
    coupled: dict[str, dict[str, None]] = defaultdict(dict)
    for row, column in sorted(model["A"].cells):
        coupled[owners[row]][owners[column]] = None
    # Each block is about to be made dense.
    size = sum(len(own) * len(states[x]) for a, own in states.items() for x in {a, *coupled[a]})
    require_at_most(size, limits.MODEL_ENTRIES, "matrix entries")
    for agent, own in states.items():
        blocks = {each: model["A"].block(own, states[each]) for each in [agent, *coupled[agent]]}
        agents[agent] |= {"A": blocks.pop(agent), "coupling": blocks}
        agents[agent]["B"] = model["B"].block(own, inputs[agent])


def _add_disturbances(
    agents: dict[str, Plain], G: Entries, states: Groups, owners: Mapping[int, str], options: Plain
) -> None:
    """Each agent takes the worst case of its own copy of a disturbance that it shares."""
    if ("G" in options) != ("disturbance_bounds" in options):
        raise InputError("G and disturbance_bounds go together; one of them is missing")
    bounds = bounds_for(options, "disturbance", [f"w{k + 1}" for k in range(G.columns)])
    columns: Groups = defaultdict(list)
    for column, driven in enumerate(_driven(G, owners)):
        for agent in driven:
            columns[agent].append(column)
    for agent, own in columns.items():
        with at(f"agent {shown(agent)}"):
            require_at_most(len(own), limits.STATES, "disturbances")
        agents[agent]["G"] = G.block(states[agent], own)
        agents[agent]["disturbance_bounds"] = [bounds[column] for column in own]


def _add_delays(agents: dict[str, Plain], delays: Mapping[str, object]) -> None:
    for agent, delay in delays.items():
        with at("delay"):
            agents[values.one_of(agent, agents, "agent")]["delay"] = delay


def _warn_of_order(what: str, names: list[str], groups: Groups) -> None:
    order = [index for group in groups.values() for index in group]
    if order != sorted(order):
        warnings.warn(
            f"flat {what}s follow the agents' order, which is not that of the matrices: "
            f"{listed(names[index] for index in order)}",
            OrderWarning,
            stacklevel=4,
        )
