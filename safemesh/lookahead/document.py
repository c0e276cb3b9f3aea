"""Reads an agent's part from a certificate's file. Whether it proves anything is not asked here."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from safemesh.certificate import document
from safemesh.lookahead.part import Part
from safemesh.network.network import Network
from safemesh.reading import values


def read_part(data: object, network: Network, agent: str) -> Part:
    is_column = agent in network.agents and len(network.agents[agent].inputs) > 1

    def by_agent(convert: Callable[[object], Any], table: object) -> dict[str, Any]:
        named = document.read_by_agent(table, network).items()
        return {name: document.read_entry(name, entry, convert) for name, entry in named}

    readers: dict[str, Callable[[object], Any]] = {
        "horizon": values.whole,
        "settling": values.whole,
        "noise": document.read_numbers,
        "scale": document.read_numbers,
        "promise": _promise,
        "terminal_box": partial(by_agent, document.read_numbers),
        "radius": lambda radius: None if values.is_absent(radius) else values.whole(radius),
        "F": partial(by_agent, partial(document.read_matrix, flat_is_column=is_column)),
        "input_error": document.read_numbers,
    }
    absent: dict[str, object] = {"F": {}, "input_error": []}
    required = [key for key in readers if key not in absent]
    fields = absent | document.read_fields(data, required, tuple(absent))
    return Part(**{key: document.read_entry(key, fields[key], readers[key]) for key in readers})


def _promise(data: object) -> object:
    bounds = data if isinstance(data, list) else [data]
    return np.array([math.inf if one is None else document.read_number(one) for one in bounds])
