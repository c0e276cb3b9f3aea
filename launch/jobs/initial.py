"""The value of `--initial`, as a flat state in absolute units."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from safemesh.errors import InputError
from safemesh.model import Array
from safemesh.network.network import Network
from safemesh.reading import literals, sheets, values
from safemesh.reading.documents import DECIMAL_COMMA, read_document
from safemesh.reading.shapes import vector
from safemesh.reading.wording import at, listed, shown

_SEPARATOR = re.compile(r"[\s,;\[\]()]+")
_DECIMAL_COMMA = re.compile(r"[0-9],[0-9]+(?:\s*;\s*|,?\s+)\S?[0-9]")
_ASSIGNMENT = re.compile(r"\s*(?P<name>[^=]+?)\s*=\s*(?P<value>[^\s,;]+)[\s,;]*")


def read_initial(text: str, network: Network) -> Array:
    """Read every state in order, AGENT.STATE=VALUE for some, or a file that holds either."""
    with at("--initial"):
        is_sheet = text.strip().lower().endswith(sheets.SUFFIXES)
        is_document = text.strip().lower().endswith((".toml", ".json"))
        if (is_sheet or is_document) and ("=" not in text or Path(text).is_file()):
            path = Path(text.strip()).expanduser()
            document = read_document(path) if is_document else None
            with at(text):
                return (
                    _from_sheet(path, network)
                    if document is None
                    else _from_table(document, network)
                )
        return _from_assignments(text, network) if "=" in text else _from_list(text, network)


def _from_list(text: str, network: Network) -> Array:
    if "." not in text and _DECIMAL_COMMA.search(text):
        raise InputError(f"{shown(text)} mixes separators; {DECIMAL_COMMA}")
    words = [word for word in _SEPARATOR.split(text) if word]
    if None in map(values.plain_number, words):  # expressions, whose brackets and spaces matter
        words = [word for row in text.strip(" []").split(";") for word in literals.entries(row)]
    return _whole([values.finite(word) for word in words], network)


def _whole(state: list[float], network: Network) -> Array:
    if len(state) != len(network.operating_state):
        raise InputError(
            f"expected {len(network.operating_state)} numbers, one for each state in the agents' "
            f"order, found {len(state)}. To set only some, write "
            f"{'.'.join(network.state_names[0])}=0.1"
        )
    return np.array(state)


def _from_assignments(text: str, network: Network) -> Array:
    if re.search(r"=\s*\S?[0-9]+,[0-9]+\s*(?:[,;\s]|$)", text):
        raise InputError(f"expected one number after each =; {DECIMAL_COMMA}")
    if rest := _ASSIGNMENT.sub("", text):
        raise InputError(f"expected AGENT.STATE=VALUE, found {shown(rest)}")
    return _from_pairs([match.groups() for match in _ASSIGNMENT.finditer(text)], network)


def _from_pairs(pairs: Iterable[Sequence[object]], network: Network) -> Array:
    places: dict[str, list[int]] = {}
    for index, pair in enumerate(network.state_names):
        places.setdefault(".".join(pair), []).append(index)
    given = [(values.one_of(name, places, "state"), value) for name, value in pairs]
    values.require_distinct((name for name, _ in given), "state")
    state = network.operating_state
    for name, value in given:
        with at(name):
            if len(places[name]) > 1:
                owners = listed(network.state_names[index][0] for index in places[name])
                raise InputError(
                    f"it names a state of each of {owners}; give every state in order, or a file "
                    "of AGENT = [states]"
                )
            state[places[name]] = values.finite(value)
    return state


def _from_sheet(path: Path, network: Network) -> Array:
    """One row or one column, with or without a name for each number."""
    table, above, beside = sheets.read_table(path)
    if min(table.shape) > 1:
        raise InputError(f"expected one row or one column, found {len(table)} x {table.shape[1]}")
    numbers = table.ravel().tolist()
    for labels in (beside, above):
        if len(labels) == len(numbers):
            return _from_pairs(zip(labels, numbers, strict=True), network)
    return _whole(numbers, network)


def _from_table(table: Mapping[str, object], network: Network) -> Array:
    state = network.operating_state.copy()
    agents = [values.one_of(name, network.agents, "agent") for name in table]
    values.require_distinct(agents, "agent")
    for agent, given in zip(agents, table.values(), strict=True):
        with at(agent):
            states = network.agents[agent].states
            state[network.state_slices[agent]] = vector(given, len(states), ", ".join(states))
    return state
