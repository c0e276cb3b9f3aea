"""Python's own ways to hold a model: numpy blocks, and state-space objects."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast, get_args

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Array, Plain
from safemesh.network.descriptor import is_identity
from safemesh.network.matrices import MatrixOptions, names_for
from safemesh.network.partition import index_of
from safemesh.network.schema import AgentSpec, Time
from safemesh.reading import literals, values
from safemesh.reading.wording import at, doubt, shown


def agent_entries(agents: object) -> list[Plain]:
    """Entries of a network file, with names made up for the states and inputs that have none."""
    if not isinstance(agents, Mapping) or not all(isinstance(a, Mapping) for a in agents.values()):
        raise InputError("expected a dict of dicts, such as {'m1': {'A': A1, 'B': B1}, ...}")
    entries = []
    for name, given in agents.items():
        with at(f"agent {shown(name)}"):
            entry = AgentSpec.known_keys(given)
            n = len(values.as_list(literals.parsed(entry.get("A"))))
            m = _width(values.as_list(literals.parsed(entry.get("B", []))), n)
        defaults = {"states": names_for({}, "state", n), "inputs": names_for({}, "input", m)}
        entries.append({**defaults, **entry, "name": name})
    return entries


def _width(rows: list[object], n: int) -> int:
    """The number of columns of B, which may be flat."""
    if not rows:
        return 0
    return len(values.as_list(rows[0])) if n > 1 or len(rows) == 1 else len(rows)


def time_base(system: Any, dt: float | None, stated: str | None) -> tuple[Time, float]:
    """A system's dt is 0 if it is continuous, and True if it is discrete with its period open."""
    if not all(hasattr(system, key) for key in ("A", "B", "dt")):
        raise InputError(
            f"expected a StateSpace, found {type(system).__name__}; limits are on states, so the "
            "model must have the plant's own"
        )
    time: Time = "discrete" if system.dt else "continuous"
    # For SciPy None means continuous. For python-control it means either, and steps as discrete.
    is_open = system.dt is None and not hasattr(system, "to_discrete")
    advice = "the system has dt=None; set its dt (0 if continuous), or pass time="
    if stated is not None:
        with at("time"):
            stated = values.one_of(stated, get_args(Time), "choice")
            if stated != time and not is_open:
                raise InputError(f"the system is {time}, with dt = {system.dt}")
        time = cast(Time, stated)
    elif is_open and hasattr(system, "isdtime"):
        raise InputError(f"it may be continuous or discrete, since {advice}")
    elif is_open:
        doubt(f"it is taken as continuous, but {advice}")
    if system.dt and system.dt is not True:
        if dt is not None and not math.isclose(values.number(dt), system.dt):
            raise InputError(f"dt is {dt}, but the system is discrete with dt = {system.dt}")
        return time, system.dt
    if dt is None:
        raise InputError(f"give dt, the sample time in seconds: this {time} system has none")
    return time, dt


def matrices_of(
    system: Any, disturbances: Sequence[int | str], given: MatrixOptions
) -> tuple[Array, Array, MatrixOptions]:
    """A and B, with G and the system's labels added to the options."""
    A, B = np.asarray(system.A), np.asarray(system.B)
    labels = getattr(system, "input_labels", None) or names_for({}, "input", B.shape[1])
    positions = {label: index for index, label in enumerate(labels)}
    with at("disturbances"):
        chosen = [index_of(each, positions, "input") for each in values.as_list(disturbances)]
        values.require_distinct((labels[index] for index in chosen), "input")
        if chosen and "G" in given:
            raise InputError("give these or G, not both")
    controls = [index for index in range(len(labels)) if index not in chosen]
    options: MatrixOptions = {
        "state_names": getattr(system, "state_labels", []),
        "input_names": [labels[index] for index in controls],
        "G": B[:, chosen],
    }
    E = getattr(system, "E", None)
    if "mass_matrix" not in given and not values.is_absent(E) and not is_identity(E):
        raise InputError(
            "the system has a matrix E; if E dx/dt = A x + B u, pass mass_matrix=system.E"
        )
    if (
        not values.is_absent(given.get("output_bounds"))
        and "C" not in given
        and hasattr(system, "C")
    ):
        D = np.asarray(system.D)
        if D[:, chosen].any():
            raise InputError(
                "output_bounds: D passes a disturbance straight to an output, and limits are on "
                "states and inputs; zero that entry, and narrow the bound by what it can add"
            )
        options |= {"C": system.C, "D": D[:, controls]}
    options.update(given)
    return A, B[:, controls], options
