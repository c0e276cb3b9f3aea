"""Networks from the variables in a MATLAB .mat file or a numpy .npz file. Nothing is unpickled."""

import faulthandler
import io
import warnings
import zipfile
from collections.abc import Mapping
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

import numpy as np

from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.model import Plain
from safemesh.network.matrices import MatrixOptions, bounds_for, names_for, read_model, split
from safemesh.network.partition import index_of
from safemesh.reading import limits, values
from safemesh.reading.documents import read_bytes
from safemesh.reading.shapes import Interval
from safemesh.reading.wording import at, listed, require_at_most, shown

_POLYTOPES = {
    "constraints": ("constraint_terms", "constraint_max"),
    "input_constraints": ("input_constraint_terms", "input_constraint_max"),
}
_OPTIONS = [key for key in MatrixOptions.__annotations__ if key not in (*_POLYTOPES, "uncertainty")]
ROLES = (
    *("A", "B", "partition", "agent_names", "time", "dt"),
    *_OPTIONS,
    *(role for pair in _POLYTOPES.values() for role in pair),
)
_EFFECTS = {"dA_": "A", "dB_": "B", "dG_": "G"}
_NUMERIC = "expected numbers, not Python objects, which would have to be unpickled"


def read_variables(path: StrPath) -> Plain:
    """Every variable in the file. The fields of a lone MATLAB struct count as variables."""
    content = read_bytes(path, limits.IMPORT_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = _read_npz(content) if content.startswith(b"PK") else _read_mat(content)
    except InputError:
        raise
    except Exception as error:  # on a damaged file, either reader may raise almost anything
        raise InputError(f"cannot read it as a .mat or .npz file: {shown(str(error))}") from None
    if len(variables) == 1 and isinstance(only := next(iter(variables.values())), dict):
        return only
    return variables


def _read_npz(content: bytes) -> Plain:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_at_most(size, limits.IMPORT_BYTES, "bytes when unpacked")
    variables = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for name in arrays.files:
            try:
                variables[name] = arrays[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                variables[name] = InputError(_NUMERIC)  # an error only if the variable is needed
    return variables


def _read_mat(content: bytes) -> Plain:
    from scipy import sparse
    from scipy.io import loadmat

    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError("this kind of .mat file cannot be read; save it again with the flag -v7")
    if not content.startswith(b"MATLAB") and b"\0" not in content[:4]:  # version 4 has no text
        raise InputError("this is neither a .mat nor a .npz file")
    # In a child, because SciPy's compiled reader can crash on a damaged file.
    with ProcessPoolExecutor(1, initializer=faulthandler.disable) as child:
        try:
            found = child.submit(loadmat, io.BytesIO(content), simplify_cells=True).result()
        except BrokenExecutor:
            raise InputError("this .mat file is damaged: save it again") from None
    for matrix in filter(sparse.issparse, found.values()):
        matrix.tocsc().check_format()
    return {name: value for name, value in found.items() if not name.startswith("__")}


def assign_roles(variables: Plain, chosen: Mapping[str, str]) -> tuple[Plain, list[str]]:
    """Each role's value, and the variables left unused. `chosen` gives some roles' variables."""
    sources = {
        values.one_of(role, ROLES, "role"): values.one_of(name, variables, "variable")
        for role, name in chosen.items()
    }
    for role in ROLES:
        alike = [name for name in variables if name.casefold() == role.casefold()]
        # A lone g is gravity more often than it is G.
        if role in variables or (len(alike) == 1 and role != "G"):
            name = role if role in variables else alike[0]
            if name not in sources.values():
                sources.setdefault(role, name)
    if "dt" not in sources and _sample_time(variables) > 0:
        sources["dt"] = "Ts"
    sources |= {name: name for name in variables if name[:3] in _EFFECTS}
    for name in sources.values():
        if isinstance(variables[name], InputError):
            raise InputError(f"{shown(name)}: {variables[name]}")
    unused = [name for name in variables if name not in sources.values()]
    return {role: variables[name] for role, name in sources.items()}, unused


def _sample_time(variables: Plain) -> float:
    """MATLAB's Ts, which is 0 for a continuous system."""
    try:
        return values.number(variables.get("Ts", 0))
    except InputError:
        return 0


def document_from(roles: Plain, unused: list[str], bounds: Mapping[str, Interval]) -> Plain:
    """The keys of a network file. `bounds` overrides those of some states and inputs."""
    _require_roles(roles, unused)
    options = {key: roles[key] for key in _OPTIONS if not values.is_absent(roles.get(key))}
    for key, pair in _POLYTOPES.items():
        if (pair[0] in roles) != (pair[1] in roles):
            raise InputError(f"{pair[0]} and {pair[1]} go together; one of them is missing")
        options[key] = [roles[role] for role in pair if role in roles]
    options["uncertainty"] = {}
    for name in roles:
        if name[:3] in _EFFECTS:
            options["uncertainty"].setdefault(name[3:], {})[_EFFECTS[name[:3]]] = roles[name]
    if bounds:
        _override_bounds(options, roles, bounds)
    document = split(roles["A"], roles["B"], _partition(roles), options)
    return {**document, "time": roles["time"], "dt": roles["dt"]}


def _require_roles(roles: Plain, unused: list[str]) -> None:
    matrices = (
        f"the file has {listed(unused) or 'nothing else'}. Name the variable, as in --use A=Ac "
        "--use B=Bc. For a MATLAB ss object, save the result of [A, B] = ssdata(sys)"
    )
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


def _partition(roles: Plain) -> object:
    partition: Any = roles["partition"]
    if isinstance(partition, Mapping):
        return partition
    with at("partition"):
        sizes = [values.whole(size) for size in values.as_list(values.unwrapped(partition))]
    if "agent_names" not in roles:
        return sizes
    return dict(zip(names_for(roles, "agent", len(sizes)), sizes, strict=True))


def _override_bounds(options: Plain, roles: Plain, bounds: Mapping[str, Interval]) -> None:
    model = read_model(roles["A"], roles["B"], None)
    states = names_for(options, "state", model["A"].rows)
    inputs = names_for(options, "input", model["B"].columns)
    intervals = bounds_for(options, "state", states) + bounds_for(options, "input", inputs)
    with at("--bound"):
        values.require_distinct(states + inputs, "name")
        positions = {name: index for index, name in enumerate(states + inputs)}
        for name, interval in bounds.items():
            intervals[index_of(name, positions, "state or input")] = interval
    options["state_bounds"] = intervals[: len(states)]
    options["input_bounds"] = intervals[len(states) :]
