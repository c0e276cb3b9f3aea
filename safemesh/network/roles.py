"""Which of a file's variables plays which part in a model, and which may not be left out."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Plain
from safemesh.network.descriptor import is_identity
from safemesh.network.entries import as_sparse
from safemesh.network.matrices import MatrixOptions
from safemesh.reading import limits, values
from safemesh.reading.variables import is_sheet, read_variables
from safemesh.reading.wording import at, doubt, listed, shown

POLYTOPES = {
    "constraints": ("constraint_terms", "constraint_max"),
    "input_constraints": ("input_constraint_terms", "input_constraint_max"),
    "mixed_constraints": (
        "mixed_constraint_terms",
        "mixed_constraint_inputs",
        "mixed_constraint_max",
    ),
}
OPTIONS = [key for key in MatrixOptions.__annotations__ if key not in (*POLYTOPES, "uncertainty")]
ROLES = (
    *("A", "B", "partition", "agent_names", "time", "dt"),
    *OPTIONS,
    *(role for group in POLYTOPES.values() for role in group),
)
EFFECTS = {"dA_": "A", "dB_": "B", "dG_": "G"}
_EXACT_CASE = ("G", "C", "D")
"""A lone g is gravity more often than it is G, and c and d are dampers."""
_DELAYS = ("inputdelay", "outputdelay", "iodelay", "internaldelay")


def assign_roles(
    found: Plain,
    chosen: Mapping[str, str],
    ignored: Collection[str] = (),
    has_outputs: bool = False,
) -> tuple[Plain, Plain]:
    """Each role's value, and the variables left unused. `chosen` gives some roles' variables."""
    variables = _flattened(found)
    for name in chosen.values():
        if name not in variables and is_sheet(name) and Path(name).expanduser().is_file():
            with at(name):
                (variables[name],) = read_variables(Path(name).expanduser()).values()
    paths = _paths(found, variables, chosen)

    def resolved(name: str) -> str:
        known = {**paths, **{path: path for path in variables}}
        return known[values.one_of(name, known, "variable")]

    sources = {_role(role): resolved(name) for role, name in chosen.items()}
    taken = {*sources.values(), *map(resolved, ignored)}
    free = {name: path for name, path in paths.items() if path not in taken}
    for role in ROLES:
        alike = [name for name in paths if name.casefold() == role.casefold()]
        name = alike[0] if len(alike) == 1 and role not in _EXACT_CASE else role
        if name in free:
            sources.setdefault(role, free[name])
    if "output_bounds" not in sources and not has_outputs:
        sources = {role: x for role, x in sources.items() if role not in ("C", "D") or x in taken}
    sources |= {name: path for name, path in free.items() if name[:3] in EFFECTS}
    for path in sources.values():
        if isinstance(variables[path], InputError):
            raise InputError(f"{shown(path)}: {variables[path]}")
    unused = {name: variables[x] for name, x in free.items() if x not in sources.values()}
    return {role: variables[path] for role, path in sources.items()}, unused


def _role(text: str) -> str:
    return "mass_matrix" if text.upper() == "E" else values.one_of(text, ROLES, "role")


def _flattened(variables: Plain, prefix: str = "") -> Plain:
    """The variables, and the fields of structs under names such as model.A."""
    flat = {}
    for name, value in variables.items():
        flat[prefix + name] = value
        if isinstance(value, dict) and prefix.count(".") < limits.NESTING:
            flat |= _flattened(value, f"{prefix}{name}.")
    return flat


def _paths(found: Plain, variables: Plain, chosen: Mapping[str, str]) -> dict[str, str]:
    """The short names. The fields of a lone struct, or of the one that holds A, are variables."""
    named = next((name for role, name in chosen.items() if role.upper() == "A"), "")
    structs = [name for name, value in variables.items() if isinstance(value, dict)]
    home = next((x for x in structs if x.casefold() == named.rpartition(".")[0].casefold()), None)
    if home is None and len(found) == 1 and structs:
        home = structs[0]
    paths = {name: name for name in found if name != home}
    return paths | ({} if home is None else {name: f"{home}.{name}" for name in variables[home]})


def require_roles(roles: Plain, unused: Plain) -> None:
    everything = _flattened(unused)
    matrices = (
        f"the file has {listed(everything) or 'nothing else'}. Name the variable, the struct's "
        "field or the CSV file, as in --use A=Ac, --use A=model.A or --use B=B.csv"
    )
    for name, value in everything.items():
        if isinstance(value, InputError):
            matrices += f". As for {shown(name)}, {value}"
            break
    advice = {
        "A": matrices,
        "B": matrices,
        "partition": "give each agent's number of states, as in --partition 2,2,2",
        "time": "give --time continuous or --time discrete",
        "dt": "give the sample time in seconds with --dt",
    }
    if missing := [role for role in advice if role not in roles]:
        steps = dict.fromkeys(advice[role] for role in missing)
        raise InputError(f"no value for {listed(missing)}: {'; '.join(steps)}")


def with_options(roles: Plain, unused: Plain, given: Plain) -> Plain:
    """The roles once the command's options have overridden them. Takes Ts out of `unused`."""
    name = next((name for name in unused if name.casefold() == "ts"), "Ts")
    Ts = _number(unused.get(name))
    merged = {**roles, **given}
    if "dt" not in roles and Ts is not None and Ts > 0:
        del unused[name]
        merged.setdefault("dt", Ts)
    stated = values.tidy(str(given.get("time", ""))).lower()
    if Ts is not None and "time" not in roles and stated == ("continuous" if Ts else "discrete"):
        doubt(
            f"{name} = {Ts:g} marks a {'discrete' if Ts else 'continuous'} model in MATLAB, but "
            f"--time is {stated}. If --time is wrong, so is all that is proved from this file; if "
            f"it is right, say --ignore {name}"
        )
    said = values.tidy(str(values.unwrapped(roles.get("time")))).lower()
    if {said, stated} == {"continuous", "discrete"}:
        doubt(f"the file's time is {said}, and --time {stated} does not convert A and B")
    elif stated == "discrete" and "time" not in roles and _number(roles.get("dt")) == 0:
        doubt("dt = 0 marks a continuous model, and --time discrete does not convert A and B")
    own = _number(roles.get("dt")) or max(Ts or 0, 0)
    is_discrete = str(merged.get("time")).strip().lower() == "discrete"
    if is_discrete and own and not math.isclose(own, _number(merged.get("dt")) or own):
        doubt(f"the file's sample time is {own:g} s, and --dt does not resample a discrete model")
    return merged


def _number(value: object) -> float | None:
    try:
        return values.number(value)
    except InputError:
        return None


def require_nothing_dropped(roles: Plain, unused: Plain) -> None:
    """Refuse to leave out, unasked, a variable that usually changes what A and B mean."""
    with at("A"):
        n = as_sparse(roles["A"]).shape[0]
    for name, value in unused.items():
        try:
            matrix = as_sparse(value, rows=n if name in ("E", "e", "M") else None)
        except InputError:
            continue
        drop = f"--ignore {name} if it is no part of the model"
        mass = f"--use mass_matrix={name} if {name} dx/dt = A x + B u"
        is_square = matrix.shape == (n, n)
        if name.casefold() in _DELAYS and np.any(matrix.data):
            raise InputError(
                f"{name} is not 0: give the seconds with --delay, and say --ignore {name}"
            )
        if "mass_matrix" in roles or (is_square and is_identity(matrix)):
            continue
        if name == "E" and (is_square or "G" not in roles):
            raise InputError(
                f"say what E is: {f'{mass}, ' if is_square else ''}--use G=E if it is a "
                f"disturbance's matrix (with disturbance_bounds), or {drop}"
            )
        if name in ("e", "M") and is_square:
            doubt(f"{name} has the shape of a mass matrix: say {mass}, or {drop}")
