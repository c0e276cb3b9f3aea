"""A network file from the roles that a file's variables play, and the options of `import`."""

from collections.abc import Mapping
from typing import Any

from safemesh.errors import InputError
from safemesh.model import Plain
from safemesh.network.entries import as_sparse
from safemesh.network.matrices import names_for, read_model, split
from safemesh.network.partition import index_of
from safemesh.network.polytopes import bounds_for
from safemesh.network.roles import EFFECTS, OPTIONS, POLYTOPES
from safemesh.reading import values
from safemesh.reading.shapes import Interval
from safemesh.reading.wording import at, listed

Overrides = Mapping[str, Mapping[str, Interval]]
"""For each of some flags, an interval for each of some names."""

_FLAGS = {
    "--bound": {"state": "state", "input": "input"},
    "--output-bound": {"output": "output"},
    "--noise": {"noise": "state"},
    "--rate": {"input_rate": "input"},
}
"""The bounds that each flag sets, and what those are bounds of."""


def document_from(roles: Plain, overrides: Overrides) -> Plain:
    """The keys of a network file."""
    options = {key: roles[key] for key in OPTIONS if not values.is_absent(roles.get(key))}
    for key, group in POLYTOPES.items():
        options[key] = [roles[role] for role in group if role in roles]
        if 0 < len(options[key]) < len(group):
            raise InputError(f"{listed(group)} go together; one of them is missing")
    options["uncertainty"] = {}
    for name in roles:
        if name[:3] in EFFECTS:
            options["uncertainty"].setdefault(name[3:], {})[EFFECTS[name[:3]]] = roles[name]
    if any(overrides.values()):
        _override_bounds(options, roles, overrides)
    document = split(roles["A"], roles["B"], _partition(roles), options)
    return {**document, "time": roles["time"], "dt": roles["dt"]}


def _partition(roles: Plain) -> object:
    partition: Any = roles["partition"]
    if isinstance(partition, Mapping):
        return partition
    with at("partition"):
        sizes = [values.whole(size) for size in values.as_list(values.unwrapped(partition))]
    if "agent_names" not in roles:
        return sizes
    return dict(zip(names_for(roles, "agent", len(sizes)), sizes, strict=True))


def _override_bounds(options: Plain, roles: Plain, overrides: Overrides) -> None:
    model = read_model(roles["A"], roles["B"], None)
    n = model["A"].rows
    with at("C"):
        outputs = as_sparse(options["C"], columns=n).shape[0] if "C" in options else 0
    names = {
        "state": names_for(options, "state", n),
        "input": names_for(options, "input", model["B"].columns),
        "output": [f"y{k + 1}" for k in range(outputs)],
    }
    for flag, given in overrides.items():
        if not given:
            continue
        if flag == "--noise":
            options.setdefault("noise_bounds", (0, 0))
        kinds = _FLAGS[flag]
        bounds = {key: bounds_for(options, key, names[what]) for key, what in kinds.items()}
        places = [(key, k, x) for key, what in kinds.items() for k, x in enumerate(names[what])]
        with at(flag):
            values.require_distinct((name for *_, name in places), "name")
            positions = {name: index for index, (*_, name) in enumerate(places)}
            for name, interval in given.items():
                key, k, _ = places[index_of(name, positions, " or ".join(kinds.values()))]
                bounds[key][k] = interval
        options |= {f"{key}_bounds": intervals for key, intervals in bounds.items()}
