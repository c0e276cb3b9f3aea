"""The keys of a network file. Reading one brings every value to a single, strict form."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from safemesh.errors import InputError
from safemesh.network.parameters import Declared
from safemesh.reading import limits, literals, shapes, values
from safemesh.reading.tables import (
    Name,
    Positive,
    Table,
    Whole,
    by_name,
    choice,
    each,
)
from safemesh.reading.wording import at, doubt, require_at_most, shown

FORMAT = 1
RESERVED_NAMES = ("plant", "coordinator")
_NEED_INPUTS = (
    "B",
    "D",
    "operating_input",
    "input_bounds",
    "input_rate_bounds",
    "input_error_bounds",
    "input_constraints",
    "delay",
)
Time = Literal["continuous", "discrete"]
Discretization = Literal["zoh", "euler", "exact"]


class InputConstraintSpec(Table):
    """min ≤ row · input ≤ max."""

    ADVICE: ClassVar = {
        "lo low lower minimum": "did you mean 'min'?",
        "hi high upper maximum": "did you mean 'max'?",
        "states": "did you mean 'terms'?",
    }

    terms: Any = None
    min: Annotated[float, PlainValidator(values.number)] = -math.inf
    max: Annotated[float, PlainValidator(values.number)] = math.inf

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.model_fields_set - {"min", "max"}:
            raise InputError("the key 'terms' is missing or empty")
        if not self.model_fields_set & {"min", "max"}:
            raise InputError("the key 'max' is missing or empty: give 'max', 'min' or both")
        shapes.interval([self.min, self.max])
        return self


class ConstraintSpec(InputConstraintSpec):
    """min ≤ Σ row · state + Σ row · input ≤ max, with a row for each agent named."""

    inputs: Any = None

    @property
    def is_mixed(self) -> bool:
        return any(any(row) for row in self.inputs.values())


def _constraints(kind: type[Table]) -> PlainValidator:
    def read(value: object) -> list[Table]:
        require_at_most(len(values.as_list(value)), limits.CONSTRAINTS, "constraints")
        return each(value, kind.read)

    return PlainValidator(read)


def _delay(value: object) -> shapes.Interval:
    """Seconds, as one number or as [lo, hi]."""
    ends = values.as_list(values.unwrapped(literals.parsed(value)))
    lo, hi = shapes.finite_interval(ends * 2 if len(ends) == 1 else ends)
    return values.not_negative(lo), hi


Delay = Annotated[shapes.Interval | None, PlainValidator(_delay)]


def _vertices(value: object) -> list[dict[str, float]]:
    require_at_most(len(values.as_list(value)), limits.VERTICES, "vertices")
    return each(value, lambda vertex: by_name(vertex, values.finite), "vertex")


def _blocks(value: object) -> dict[str, Any]:
    return by_name(value, values.as_list)


def _names(value: object) -> list[str]:
    items = values.as_list(value)
    require_at_most(len(items), limits.STATES, "names")
    names = [values.name(item) for item in items]
    values.require_distinct(names, "name")
    return names


class AgentSpec(Table):
    """One entry of `agents`. What depends on other agents' sizes is shaped by `NetworkSpec`."""

    ADVICE: ClassVar = {
        "min max lower upper bounds limits": "give [lo, hi] for each state in state_bounds",
        "e m mass_matrix": (
            "a disturbance's matrix is G; for a mass matrix, multiply A, B, G and the couplings "
            "by its inverse"
        ),
        "noise": "did you mean 'noise_bounds'?",
        "rate_bounds rate_limits input_rate_limits": "did you mean 'input_rate_bounds'?",
        "state_limits": "did you mean 'state_bounds'?",
        "input_limits": "did you mean 'input_bounds'?",
        "neighbours neighbors": "they follow from coupling, constraints and the top level's links",
        "dt time discretization links parameters shared_parameters": (
            "it belongs to the top level, above the first [table]"
        ),
    }

    name: Name
    states: Annotated[list[str], PlainValidator(_names)]
    inputs: Annotated[list[str], PlainValidator(_names)] = Field([])
    A: Any
    B: Any = None
    coupling: Annotated[dict[str, Any], PlainValidator(_blocks)] = Field({})
    G: Any = None
    disturbance_bounds: Any = None
    operating_state: Any = None
    operating_input: Any = None
    state_bounds: Any = None
    input_bounds: Any = None
    C: Any = None
    D: Any = None
    output_bounds: Any = None
    input_rate_bounds: Any = None
    input_error_bounds: Any = None
    noise_bounds: Any = None
    delay: Delay = None
    constraints: Annotated[list[ConstraintSpec], _constraints(ConstraintSpec)] = Field([])
    input_constraints: Annotated[list[InputConstraintSpec], _constraints(InputConstraintSpec)] = (
        Field([])
    )
    parameter_vertices: Annotated[list[dict[str, float]], PlainValidator(_vertices)] = Field([])

    @model_validator(mode="after")
    def _shape(self) -> Self:
        if self.name.lower() in RESERVED_NAMES:
            raise InputError("name: it is reserved for a process of the fleet; choose another")
        with at("A"):
            self.A = shapes.matrix(self.A, len(self.states), len(self.states), "states x states")
        self._shape_inputs()
        self._shape_disturbance()
        self._shape_point_and_bounds("state", self.states)
        self._shape_point_and_bounds("input", self.inputs)
        self._limit_outputs()
        if self.noise_bounds is not None:
            with at("noise_bounds"):
                self.noise_bounds = shapes.bounds(
                    self.noise_bounds,
                    list(map(shown, self.states)),
                    "state",
                    shapes.finite_interval,
                )
        return self

    def _shape_inputs(self) -> None:
        if not self.inputs:
            for key in _NEED_INPUTS:
                if key in self.model_fields_set:
                    raise InputError(f"{key} is given, but 'inputs' names no input")
            return
        if self.B is None:
            raise InputError("the key 'B' is missing, although the agent has inputs")
        with at("B"):
            self.B = shapes.matrix(self.B, len(self.states), len(self.inputs), "states x inputs")
        names = list(map(shown, self.inputs))
        if self.input_error_bounds is not None:
            with at("input_error_bounds"):
                self.input_error_bounds = shapes.bounds(
                    self.input_error_bounds, names, "input", shapes.finite_interval
                )
        if self.input_rate_bounds is not None:
            with at("input_rate_bounds"):
                self.input_rate_bounds = shapes.bounds(self.input_rate_bounds, names, "input")
        for index, limit in enumerate(self.input_constraints, 1):
            with at(f"input_constraints: entry {index}: terms"):
                limit.terms = shapes.vector(limit.terms, len(self.inputs), "one for each input")

    def _shape_disturbance(self) -> None:
        if (self.G is None) != (self.disturbance_bounds is None):
            missing = "G" if self.G is None else "disturbance_bounds"
            raise InputError(f"the key {missing!r} is missing: G and its bounds go together")
        if self.G is None:
            return
        with at("disturbance_bounds"):
            self.disturbance_bounds = shapes.numbered_bounds(
                self.disturbance_bounds, "disturbance", limits.STATES, shapes.finite_interval
            )
        with at("G"):
            count = len(self.disturbance_bounds)
            self.G = shapes.matrix(self.G, len(self.states), count, "states x disturbance_bounds")

    def _limit_outputs(self) -> None:
        """Turn bounds on y = C x + D u into constraints, which is how they are stored."""
        if (self.C is None and self.D is None) != (self.output_bounds is None):
            raise InputError("C and output_bounds go together; one of them is missing")
        if self.output_bounds is None:
            return
        with at("output_bounds"):
            bounds = shapes.numbered_bounds(self.output_bounds, "output", limits.CONSTRAINTS)
        entries: list[dict[str, object]] = [{"min": lo, "max": hi} for lo, hi in bounds]
        for key, part, names in (("C", "terms", self.states), ("D", "inputs", self.inputs)):
            if (given := getattr(self, key)) is not None:
                with at(key):
                    rows = shapes.grid(given, len(bounds), len(names), "a row for each output")
                    for entry, row in zip(entries, rows, strict=True):
                        entry[part] = {self.name: [values.finite(item) for item in row]}
        self.constraints = [*self.constraints, *map(ConstraintSpec.read, entries)]
        self.C = self.D = self.output_bounds = None

    def _shape_point_and_bounds(self, what: str, names: list[str]) -> None:
        """Fill in the operating point (zero) and the bounds (none) where the file is silent."""
        point, bounds = [0.0] * len(names), [(-math.inf, math.inf)] * len(names)
        with at(key := f"operating_{what}"):
            if (given := getattr(self, key)) is not None:
                point = shapes.vector(given, len(names), f"one for each {what}")
            setattr(self, key, point)
        with at(key := f"{what}_bounds"):
            if (given := getattr(self, key)) is not None:
                bounds = shapes.bounds(given, [shown(name) for name in names], what)
            setattr(self, key, bounds)

    def matrices(self) -> dict[str, shapes.Matrix]:
        """Every matrix that the agent gives, by its key."""
        own = {"A": self.A, "B": self.B, "G": self.G}
        coupling = {f"coupling.{other}": block for other, block in self.coupling.items()}
        return {key: block for key, block in (own | coupling).items() if block is not None}


def _agents(value: object) -> list[AgentSpec]:
    items = values.as_list(value)
    require_at_most(len(items), limits.AGENTS, "agents")
    agents = []
    for index, item in enumerate(items, 1):
        pairs = item.items() if isinstance(item, Mapping) else ()
        name = next((v for k, v in pairs if str(k).strip().lower() == "name"), index)
        with at(f"agent {shown(name)}"):
            agents.append(AgentSpec.read(item))
    values.require_distinct((agent.name for agent in agents), "agent name")
    return agents


def pair_of_names(value: object) -> tuple[str, str]:
    ends = values.as_list(values.unwrapped(value))
    if len(ends) != 2:
        raise InputError(f"expected a pair of names, found {shown(value)}")
    return values.name(ends[0]), values.name(ends[1])


def _links(value: object) -> list[tuple[str, str]]:
    items = values.as_list(value)
    return each([items] if isinstance(items[0], str | int) else items, pair_of_names)


def _shared(value: object) -> bool | list[str]:
    value = values.unwrapped(value)
    if isinstance(value, bool | int | np.bool_) or str(value).strip().lower() in ("true", "false"):
        return values.flag(str(value))
    return each(value, values.name)


class NetworkSpec(Table):
    """A whole network file, with every agent's name resolved and every shape checked."""

    ADVICE: ClassVar = {
        "ts sample_time sampling_time period timestep": "did you mean 'dt'?",
        "subsystems nodes": "did you mean 'agents'?",
        "noise_bounds input_error_bounds input_rate_bounds state_bounds input_bounds constraints": (
            "it belongs to an agent, below its [[agents]]"
        ),
    }

    format: Whole = FORMAT
    name: Name | None = None
    time: Annotated[Time, choice("continuous", "discrete")]
    dt: Positive
    discretization: Annotated[Discretization, choice("zoh", "euler", "exact")] = "zoh"
    delay: Delay = None
    shared_parameters: Annotated[bool | list[str], PlainValidator(_shared)] = False
    links: Annotated[list[tuple[str, str]], PlainValidator(_links)] = Field([])
    parameters: Any = None
    agents: Any

    @classmethod
    def with_parameters(cls, data: object) -> tuple[Self, dict[str, str]]:
        """The file, and `Declared.folded`. Parameters come first, as any number may name them."""
        keys = cls.known_keys(data)
        with at("parameters"):
            declared = Declared(keys.pop("parameters", None))
            parameters = declared.specs()
        with values.naming(declared):
            spec = cls.read(keys)
        spec.parameters = parameters
        return spec, declared.folded

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if self.time == "discrete" and self.discretization == "exact":
            raise InputError(
                'discretization: "exact" is for a continuous model, but time is "discrete", which '
                "says nothing of what happens between ticks"
            )
        if self.time == "discrete" and "discretization" in self.model_fields_set:
            doubt(
                'discretization has no effect, since time is "discrete"; is the model continuous?'
            )
        self.agents = _agents(self.agents)
        inputs = {agent.name: len(agent.inputs) for agent in self.agents}
        sizes = {agent.name: len(agent.states) for agent in self.agents}
        for agent in self.agents:
            with at(f"agent {shown(agent.name)}"):
                _resolve_coupling(agent, sizes)
                _resolve_constraints(agent, sizes, inputs)
        with at("links"):
            self.links = each(self.links, lambda link: _resolve_link(link, sizes))
        return self


def _by_agent(table: Mapping[str, Any], sizes: Mapping[str, int]) -> dict[str, Any]:
    names = [values.one_of(name, sizes, "agent") for name in table]
    values.require_distinct(names, "agent")
    return dict(zip(names, table.values(), strict=True))


def _resolve_coupling(agent: AgentSpec, sizes: Mapping[str, int]) -> None:
    with at("coupling"):
        agent.coupling = _by_agent(agent.coupling, sizes)
    for other, block in agent.coupling.items():
        with at(f"coupling.{other}"):
            if other == agent.name:
                raise InputError("an agent is not coupled to itself; its own block is A")
            meaning = f"own states x states of {shown(other)}"
            agent.coupling[other] = shapes.matrix(block, len(agent.states), sizes[other], meaning)


def _resolve_constraints(
    agent: AgentSpec, states: Mapping[str, int], inputs: Mapping[str, int]
) -> None:
    for index, limit in enumerate(agent.constraints, 1):
        with at(f"constraints: entry {index}: terms"):
            limit.terms = _rows_by_agent(limit.terms, states, "state")
        with at(f"constraints: entry {index}: inputs"):
            limit.inputs = _rows_by_agent(limit.inputs, inputs, "input")


def _rows_by_agent(table: object, sizes: Mapping[str, int], what: str) -> dict[str, list[float]]:
    rows = {} if table is None else _by_agent(_blocks(table), sizes)
    for other, row in rows.items():
        with at(other):
            rows[other] = shapes.vector(row, sizes[other], f"one for each {what}")
    return rows


def _resolve_link(link: tuple[str, str], sizes: Mapping[str, int]) -> tuple[str, str]:
    first, second = (values.one_of(end, sizes, "agent") for end in link)
    if first == second:
        raise InputError(f"it links {shown(first)} to itself")
    return first, second
