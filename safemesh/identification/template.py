"""What is known before any data: the agents, their names, limits and neighbours."""

from collections.abc import Mapping

import numpy as np

from safemesh.errors import InputError
from safemesh.files import StrPath
from safemesh.model import Array, Plain
from safemesh.network.file import name_after
from safemesh.network.network import Network
from safemesh.network.schema import FORMAT, AgentSpec, NetworkSpec
from safemesh.reading import limits, values
from safemesh.reading.documents import read_document
from safemesh.reading.tables import require_format
from safemesh.reading.wording import at, doubt, require_at_most, shown

Like = Network | StrPath | Mapping[str, object]

_MODEL_KEYS = ("A", "B", "G", "disturbance_bounds", "parameter_vertices")


def read_template(like: Like) -> Network:
    """The network that `like` describes, in discrete time and with every matrix zero."""
    source, name = "like", "network"
    if isinstance(like, Network):
        data: Mapping[str, object] = like.to_document()
    elif isinstance(like, Mapping):
        data = like
    else:
        data, source, name = read_document(like), str(like), name_after(like)
    with at(source):
        require_format(data, FORMAT)
        keys = NetworkSpec.known_keys(data)
        if str(keys.get("discretization")).strip().lower() == "exact":
            doubt(
                'discretization = "exact" is not kept: a log gives a discrete model, whose '
                "guarantee holds at the ticks only"
            )
        agents = []
        for index, entry in enumerate(values.as_list(keys.get("agents", [])), 1):
            with at(f"agent {index}"):
                agents.append(_blank(entry))
        # The couplings' entries play no part, but whom they name does.
        links: list[object] = [
            [a.get("name"), other] for a in agents for other in a.pop("coupling", ())
        ]
        given = values.as_list(keys.get("links", []))
        links += [given] if given and isinstance(given[0], str | int) else given
    keys |= {"time": "discrete", "agents": agents, "links": links}
    keys |= {"discretization": None, "shared_parameters": None}
    return Network.from_document(keys, source, name)


def _blank(entry: object) -> Plain:
    agent = {k: v for k, v in AgentSpec.known_keys(entry).items() if k not in _MODEL_KEYS}
    if not isinstance(agent.get("coupling", {}), Mapping):
        raise InputError(f"coupling: expected a table of agents, found {shown(agent['coupling'])}")
    n, m = (len(values.as_list(agent.get(key, []))) for key in ("states", "inputs"))
    require_at_most(max(n, m), limits.STATES, "names")
    return agent | {"A": np.zeros((n, n)), "B": np.zeros((n, m))}


def bounds_of(template: Network, what: str) -> Array:
    """Of shape (size, 2): each entry's own bounds in the flat state or input, absolute."""
    rows = []
    for agent in template.to_document()["agents"]:
        rows += agent.get(f"{what}_bounds", [[None, None]] * len(agent.get(f"{what}s", [])))
    bounds = np.array(rows, dtype=float).reshape(-1, 2)
    return np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)
