"""The certificate's file format. Whether the numbers prove anything is the verifier's question."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar, cast, get_args

import numpy as np

from safemesh.errors import InputError
from safemesh.kinds import KINDS, SetKind
from safemesh.model import Array, Plain
from safemesh.network.network import Network
from safemesh.options import MAX_SETS, Links, Shape
from safemesh.reading import values
from safemesh.reading.tables import each, require_format
from safemesh.reading.wording import at, require_at_most, shown

FORMAT = 1
T = TypeVar("T")


def parse(data: object) -> tuple[Network, Shape, Links, list[dict[str, Any]], Plain]:
    """The fields of a `Certificate`, unverified. InputError gives the place of the first fault."""
    require_format(data, FORMAT)
    keys = {str(key).strip().lower() for key in _table(data)}
    if "agents" in keys and "sets" not in keys:
        raise InputError("this is a network file; `safemesh synth` makes a certificate from it")
    top = read_fields(data, ("shape", "links", "network", "sets"), ("format", "synthesis"))
    shape = values.one_of(top["shape"], KINDS, "shape")
    links = cast(Links, values.one_of(top["links"], get_args(Links), "kind of links"))
    network = Network.from_document(top["network"], source="network")
    entries = values.as_list(top["sets"])
    require_at_most(len(entries), MAX_SETS, "sets")
    sets = []
    for index, entry in enumerate(entries):
        with at(f"set {index}"):
            sets.append(_set(entry, network, KINDS[shape]))
    return network, shape, links, sets, top.get("synthesis", {})


def checked_synthesis(data: object) -> Plain:
    """A copy, with the entries that `verify` and the report show checked. Others are kept."""
    readers: dict[str, Callable[[object], object]] = {
        "iterations": values.whole,
        "reached": values.flag,
        "notes": str,
        "history": partial(each, convert=_history_row, what="row"),
    }
    with at("synthesis"):
        synthesis = _table(data)
        for key in readers.keys() & synthesis.keys():
            with at(key):
                synthesis[key] = each(synthesis[key], readers[key])
        try:
            return dict(json.loads(json.dumps(synthesis, allow_nan=False)))
        except (TypeError, ValueError):
            raise InputError("expected text, finite numbers, lists and tables only") from None


def as_json(document: Plain) -> str:
    """One line for each agent of the network and of each set, so that a person can find it."""
    encode = partial(json.dumps, allow_nan=False)

    def table(entries: Mapping[str, str], depth: int) -> str:
        return _lines("{}", [f"{encode(key)}: {text}" for key, text in entries.items()], depth)

    network = {key: encode(value) for key, value in document["network"].items()}
    network["agents"] = _lines("[]", list(map(encode, document["network"]["agents"])), 2)
    sets = [
        table({"agents": table({n: encode(part) for n, part in entry["agents"].items()}, 3)}, 2)
        for entry in document["sets"]
    ]
    spread = {"network": table(network, 1), "sets": _lines("[]", sets, 1)}
    return table({key: spread.get(key) or encode(document[key]) for key in document}, 0) + "\n"


def _lines(brackets: str, lines: Sequence[str], depth: int) -> str:
    indent = "\n" + "  " * depth
    return brackets[0] + ",".join(f"{indent}  {line}" for line in lines) + indent + brackets[1]


def _set(data: object, network: Network, kind: SetKind) -> dict[str, Any]:
    parts = {}
    for name, part in read_by_agent(read_fields(data, ("agents",))["agents"], network).items():
        with at(f"agent {name}"):
            parts[name] = kind.method.read_part(part, network, name)
    return parts


def read_entry(key: str, data: object, convert: Callable[[object], T]) -> T:
    try:  # as `at` does, but this runs for every matrix
        return convert(data)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _table(data: object) -> Plain:
    if isinstance(data, dict):
        return dict(data)
    if values.is_absent(data):
        return {}
    raise InputError(f"expected a table of keys and values, found {shown(data)}")


def read_fields(data: object, required: Sequence[str], optional: Sequence[str] = ()) -> Plain:
    """A table with known keys, in any letter case."""
    fields, known = _table(data), (*required, *optional)
    if fields.keys() - known:
        keys = [values.one_of(key, known, "key") for key in fields]
        values.require_distinct(keys, "key")
        fields = dict(zip(keys, fields.values(), strict=True))
    for key in required:
        if key not in fields:
            raise InputError(f"the key {shown(key)} is missing")
    return fields


def read_by_agent(data: object, network: Network) -> Plain:
    """A table of agents. One that the network lacks is the verifier's to refuse."""
    table = _table(data)
    if all(key in network.agents for key in table):
        return table
    names = [values.name(key) for key in table]
    values.require_distinct(names, "agent")
    return dict(zip(names, table.values(), strict=True))


def read_matrix(data: object, flat_is_column: bool = False) -> Array:
    items = values.as_list(data)
    if not any(isinstance(item, list) for item in items):
        return np.array(read_numbers(items), dtype=float).reshape(
            (-1, 1) if flat_is_column else (1, -1)
        )
    rows = [read_numbers(item) for item in items]
    if len(set(map(len, rows))) > 1:
        raise InputError("the rows differ in length")
    return np.array(rows, dtype=float)


def read_numbers(data: object) -> list[float]:
    return [read_number(item) for item in (data if isinstance(data, list) else [data])]


def read_number(data: object) -> float:
    """Floats pass untouched, even -0.0: agents compare certificates bit for bit."""
    return data if type(data) is float and math.isfinite(data) else values.finite(data)


def _history_row(data: object) -> list[float | None]:
    row = values.as_list(data)
    if len(row) != 3:
        raise InputError(f"expected [iteration, size, residual], found {shown(data)}")
    return [
        values.whole(row[0]),
        *(None if item is None else read_number(item) for item in row[1:]),
    ]
