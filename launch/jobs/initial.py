"""The value of `--initial`, as a flat state in absolute units."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.reading import values
from safemesh.reading.documents import DECIMAL_COMMA, read_document
from safemesh.reading.shapes import vector
from safemesh.reading.wording import at, shown

_SEPARATOR = re.compile(r"[\s,;\[\]()]+")
_DECIMAL_COMMA = re.compile(r"[0-9],[0-9]+(?:\s*;\s*|,?\s+)\S?[0-9]")
_ASSIGNMENT = re.compile(r"\s*(?P<name>[^=]+?)\s*=\s*(?P<value>[^\s,;]+)[\s,;]*")


def read_initial(text: str, network: Network) -> Array:
    """Read every state in order, AGENT.STATE=VALUE for some, or a file of AGENT = [states]."""
    with at("--initial"):
        if text.strip().lower().endswith((".toml", ".json")) and (
            "=" not in text or Path(text).is_file()
        ):
            document = read_document(Path(text.strip()).expanduser())
            with at(text):
                return _from_table(document, network)
        return _from_assignments(text, network) if "=" in text else _from_list(text, network)


def _from_list(text: str, network: Network) -> Array:
    if "." not in text and _DECIMAL_COMMA.search(text):
        raise InputError(f"{shown(text)} mixes separators; {DECIMAL_COMMA}")
    state = [values.finite(word) for word in _SEPARATOR.split(text) if word]
    if len(state) != len(network.operating_state):
        raise InputError(
            f"expected {len(network.operating_state)} numbers, one for each state in the agents' "
            f"order, found {len(state)}. To set only some, write {next(iter(_places(network)))}=0.1"
        )
    return np.array(state)


def _from_assignments(text: str, network: Network) -> Array:
    if re.search(r"=\s*\S?[0-9]+,[0-9]+\s*(?:[,;\s]|$)", text):
        raise InputError(f"expected one number after each =; {DECIMAL_COMMA}")
    if rest := _ASSIGNMENT.sub("", text):
        raise InputError(f"expected AGENT.STATE=VALUE, found {shown(rest)}")
    places, state = _places(network), network.operating_state.copy()
    given = [
        (values.one_of(match["name"], places, "state"), match["value"])
        for match in _ASSIGNMENT.finditer(text)
    ]
    values.require_distinct((name for name, _ in given), "state")
    for name, value in given:
        with at(name):
            state[places[name]] = values.finite(value)
    return state


def _from_table(table: Mapping[str, object], network: Network) -> Array:
    state = network.operating_state.copy()
    agents = [values.one_of(name, network.agents, "agent") for name in table]
    values.require_distinct(agents, "agent")
    for agent, given in zip(agents, table.values(), strict=True):
        with at(agent):
            states = network.agents[agent].states
            state[network.state_slices[agent]] = vector(given, len(states), ", ".join(states))
    return state


def _places(network: Network) -> dict[str, int]:
    return {
        f"{agent}.{state}": network.state_slices[agent].start + offset
        for agent, model in network.agents.items()
        for offset, state in enumerate(model.states)
    }
