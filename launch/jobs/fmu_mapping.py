"""Which variable of an FMU is which state and input. None of the unit's code is run here."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import PlainValidator

from safemesh.errors import InputError
from safemesh.reading import values
from safemesh.reading.documents import read_bytes, read_document
from safemesh.reading.tables import Table, require_format
from safemesh.reading.wording import at, doubt, listed, shown, unknown

if TYPE_CHECKING:
    from safemesh.network.network import Network

REQUIREMENT = "fmpy>=0.3.32"
_SUFFIX = ".fmu"
_MAX_BYTES = 1 << 30
_SETTABLE = ("parameter", "input")

Variable = Any  # FMPy's description of one; it ships no types


@dataclass(frozen=True)
class FmuFiles:
    """What `--plant MODEL.fmu[:TABLE]` names."""

    model: Path
    table: Path | None


@dataclass(frozen=True)
class FmuMapping:
    """The unit's description, with value references: each agent's, and those to set at first."""

    description: Any
    states: dict[str, list[int]]
    inputs: dict[str, list[int]]
    start: dict[int, float]


def fmu_files(spec: str) -> FmuFiles | None:
    """None if `spec` names no FMU."""
    model, _, table = (part.strip() for part in spec.rpartition(":"))
    if spec.strip().lower().endswith(_SUFFIX):
        return FmuFiles(Path(spec.strip()).expanduser(), None)
    # `package.fmu:Rig` is a Python module's object.
    if model.lower().endswith(_SUFFIX) and (not table.isidentifier() or Path(model).is_file()):
        return FmuFiles(Path(model).expanduser(), Path(table).expanduser() if table else None)
    return None


def map_fmu(files: FmuFiles, network: "Network") -> FmuMapping:
    """Find a variable for every state and input, or say why there is none."""
    with at(f"--plant {files.model}"):
        description = _read_description(files.model)
    variables = {one.name: one for one in description.modelVariables}
    signals = [*network.state_names, *network.input_names]
    chosen: dict[str, Variable] = {}
    start: dict[int, float] = {}
    if files.table is not None:
        document = read_document(files.table)
        with at(str(files.table)):
            chosen, start = _read_table(document, signals, variables)
    uses = Counter(name.casefold() for _, name in signals)

    def find(agent: str, name: str) -> Variable:
        label = f"{agent}.{name}"
        if label in chosen:
            return chosen[label]
        names = [label, f"{agent}_{name}", *[name] * (uses[name.casefold()] == 1)]
        return _by_name(names, variables)

    with at(f"--plant {files.model}"):
        states = {a: [find(a, name) for name in one.states] for a, one in network.agents.items()}
        inputs = {a: [find(a, name) for name in one.inputs] for a, one in network.agents.items()}
        driven = [one for own in inputs.values() for one in own]
        _check_inputs(driven, variables, start)
        if not description.coSimulation.canHandleVariableCommunicationStepSize:
            _require_whole_steps(network)
        return FmuMapping(description, _references(states), _references(inputs), start)


def _read_description(model: Path) -> Any:
    try:
        from fmpy import read_model_description
    except ImportError:
        raise InputError('an FMU needs FMPy: pip install "safemesh[fmu]"') from None
    content = read_bytes(model, _MAX_BYTES)
    try:
        # Exporters often stray from the schema in ways that do no harm.
        description = read_model_description(BytesIO(content), validate=False)
    except Exception as error:  # FMPy raises plain ones
        raise InputError(f"this is no readable FMU: {str(error)[:300]!r}") from None
    if description.coSimulation is None or description.fmiVersion == "1.0":
        raise InputError("export the model for co-simulation, in FMI 2 or 3")
    return description


def _dotted(value: object, prefix: str = "") -> Iterator[tuple[str, object]]:
    """TOML reads a.b = 1 as a table within a table, and "a.b" = 1 as one key. Both mean a.b."""
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table of names and values, found {shown(value)}")
    for key, item in value.items():
        name = prefix + values.name(key)
        yield from _dotted(item, f"{name}.") if isinstance(item, Mapping) else [(name, item)]


_Entries = Annotated[Any, PlainValidator(lambda value: list(_dotted(value)))]


class _MappingTable(Table):
    format: Any = 1
    variables: _Entries = ()
    start: _Entries = ()


def _read_table(
    document: object, signals: list[tuple[str, str]], variables: Mapping[str, Variable]
) -> tuple[dict[str, Variable], dict[int, float]]:
    require_format(document, 1)
    table = _MappingTable.read(document)
    labels = [f"{agent}.{name}" for agent, name in signals]
    chosen, start = {}, {}
    with at("variables"):
        keys = [values.one_of(key, labels, "state or input") for key, _ in table.variables]
        values.require_distinct(keys, "name")
        for key, (_, name) in zip(keys, table.variables, strict=True):
            with at(key):
                chosen[key] = variables[values.one_of(name, variables, "variable")]
    with at("start"):
        keys = [values.one_of(key, variables, "variable") for key, _ in table.start]
        values.require_distinct(keys, "name")
        for key, (_, value) in zip(keys, table.start, strict=True):
            variable = variables[key]
            is_settable = variable.causality in _SETTABLE or variable.initial in ("exact", "approx")
            if not is_settable or variable.variability == "constant":
                raise InputError(f"the unit computes {shown(key)} itself, so it cannot be set")
            with at(key):
                start[_reference(variable)] = values.finite(value)
    return chosen, start


def _by_name(names: list[str], variables: Mapping[str, Variable]) -> Variable:
    found = [variables[name] for name in names if name in variables]
    if not found:
        folded = {name.casefold() for name in names}
        found = [one for name, one in variables.items() if name.casefold() in folded]
    if len({one.valueReference for one in found}) == 1:  # several may be aliases of one
        return found[0]
    if found:
        problem = f"{shown(names[0])} could be any of {listed(one.name for one in found)}"
    else:
        problem = str(unknown("variable", names[0], variables))
    raise InputError(f"{problem} (a table can map it: --plant MODEL.fmu:TABLE.toml)")


def _check_inputs(
    driven: list[Variable], variables: Mapping[str, Variable], start: Mapping[int, float]
) -> None:
    writers = Counter(one.valueReference for one in driven)
    for one in driven:
        if one.causality != "input" and (one.causality, one.variability) != (
            "parameter",
            "tunable",
        ):
            raise InputError(f"{shown(one.name)} is no input of the unit: it is {one.causality}")
        if writers[one.valueReference] > 1:
            raise InputError(f"two inputs of the network would both set {shown(one.name)}")
    taken = {*writers, *start}
    inputs = (one for one in variables.values() if one.causality == "input")
    if idle := [one.name for one in inputs if one.valueReference not in taken]:
        doubt(f"nothing sets the inputs {listed(idle)}, so they keep their start values")


def _require_whole_steps(network: "Network") -> None:
    for name, agent in network.agents.items():
        if agent.delay and not agent.delay[0] == agent.delay[1] == int(agent.delay[0]):
            raise InputError(
                f"the input of {name} switches within a step, and this unit takes steps of one "
                "size only: export it with variable steps, or give a delay of whole steps"
            )


def _references(found: Mapping[str, list[Variable]]) -> dict[str, list[int]]:
    return {agent: [_reference(one) for one in own] for agent, own in found.items()}


def _reference(variable: Variable) -> int:
    if variable.type not in ("Real", "Float64") or variable.dimensions:
        kind = "an array" if variable.dimensions else f"of type {variable.type}"
        raise InputError(f"{shown(variable.name)} is {kind}; expected one Real or Float64")
    return int(variable.valueReference)
